"""Labelled sections as a Lightning data module of random crops."""

from collections.abc import Sequence
from dataclasses import dataclass

import lightning
import numpy as np
from scipy import ndimage
from skimage.segmentation import expand_labels, find_boundaries
from torch.utils.data import DataLoader, Dataset

from stc.training import augment


@dataclass(frozen=True)
class Schedule:
    """How a U-Net is built and trained."""

    widths: Sequence[int]
    steps: int
    finish: float = 0.25  # the last share of the steps, which also sees the held-out sections
    batch: int = 6
    crop: int = 160
    rate: float = 4e-3
    stress: float = 3.0  # extra loss on the middle of membranes and on small profiles
    augment: bool = True  # beyond flips and quarter turns
    recalibrate: float = 0.0  # the share of crops whose map is made to look like another classifier's

    @property
    def epoch_steps(self) -> int:
        return min(250, max(1, self.steps // 8))

    @property
    def epochs(self) -> int:
        return max(1, round(self.steps / self.epoch_steps))

    @property
    def honest_epochs(self) -> int:
        return max(1, round(self.epochs * (1 - self.finish)))


def targets(strokes: np.ndarray | None, truth: np.ndarray | None, stress: float) -> np.ndarray:
    """Each pixel's loss weight if it is membrane, and if it is interior; both are 0 where unlabelled."""
    if truth is None:
        assert strokes is not None
        return np.stack([strokes == 1, strokes == 2]).astype(np.float32)
    # One lost pixel on the line between two neurons merges them; a lost small profile is a whole error.
    between = find_boundaries(expand_labels(truth, 4), mode="inner")
    middle = np.exp(-(ndimage.distance_transform_edt(~between) ** 2) / 4)
    small = np.minimum(1, 150 / np.bincount(truth.ravel()).clip(1))[truth]
    weights = np.stack([(truth == 0) * (1 + stress / 2 * middle), (truth > 0) * (1 + stress * small)])
    return weights.astype(np.float32)


class Crops(Dataset):
    """Crop `index` depends on the seed and the epoch alone, so a resumed run sees what a whole one does."""

    def __init__(
        self, sections: list[np.ndarray], kinds: Sequence[str], schedule: Schedule, seed: tuple[int, int]
    ) -> None:
        self.sections, self.kinds, self.schedule, self.seed = sections, kinds, schedule, seed
        self.labelled = [np.flatnonzero(layers[-2:].any(0)) for layers in sections]

    def __len__(self) -> int:
        return self.schedule.epoch_steps * self.schedule.batch

    def __getitem__(self, index: int) -> np.ndarray:
        rng = np.random.default_rng([*self.seed, index])
        which, size = rng.integers(len(self.sections)), self.schedule.crop
        layers = self.sections[which]
        shape = np.array(layers.shape[1:])
        centre = np.array(np.unravel_index(rng.choice(self.labelled[which]), layers.shape[1:]))
        margin = np.minimum(size * 3 // 8, shape // 2)
        centre = centre.clip(margin, shape - margin)
        crop = augment.warped_crop(layers, centre, size, rng, self.schedule.augment)
        for channel, kind in enumerate(self.kinds if self.schedule.augment else []):
            if kind == "image":
                # Beside a map the image is sometimes withheld, so that the net also works without one.
                withheld = len(self.kinds) > 1 and (rng.random() < 0.1 or not crop[channel].any())
                crop[channel] = 0 if withheld else augment.restain(crop[channel], rng)
            elif rng.random() < self.schedule.recalibrate:
                crop[channel] = augment.recalibrate(crop[channel], rng)
        return crop


class Sections(lightning.LightningDataModule):
    """Each section is (inputs + 2, height, width): a channel for each of `kinds`, then its `targets`.

    The held-out sections validate, and join the training only for the schedule's finish.
    """

    def __init__(
        self,
        seen: list[np.ndarray],
        held_out: list[np.ndarray],
        kinds: Sequence[str],
        schedule: Schedule,
        seed: int,
    ) -> None:
        super().__init__()
        self.seen, self.held_out, self.kinds, self.schedule, self.seed = seen, held_out, kinds, schedule, seed

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        epoch = self.trainer.current_epoch
        sections = self.seen if epoch < self.schedule.honest_epochs else self.seen + self.held_out
        return DataLoader(Crops(sections, self.kinds, self.schedule, (self.seed, epoch)), self.schedule.batch)

    def val_dataloader(self) -> DataLoader:
        return DataLoader([layers[:, :1024, :1024] for layers in (self.held_out or self.seen)[:4]])  # type: ignore[arg-type]
