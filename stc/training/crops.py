"""Labelled sections as a Lightning data module of random crops."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property

import lightning
import numpy as np
from joblib import cpu_count
from scipy import ndimage
from skimage.segmentation import expand_labels, find_boundaries
from torch.utils.data import DataLoader, Dataset

from stc.training import augment, variety
from stc.volume.blocking import Blocking

VALIDATION_CROPS, VALIDATION_SIDES = 16, {2: 512, 3: 64}  # px, by the count of dimensions
MOST_CROPPERS = 8


@dataclass(frozen=True)
class Schedule:
    """How a U-Net is built and trained. A checkpoint is named after these fields, so they must stay."""

    widths: Sequence[int]
    steps: int
    finish: float = 0.25  # the last share of the steps, which also sees the held-out sections
    batch: int = 6
    crop: int = 160
    rate: float = 4e-3
    stress: float = 0.0  # extra loss weight on the middle of membranes and on small profiles
    augment: bool = True  # beyond flips and quarter turns
    recalibrate: float = 0.0  # the share of crops whose map is made to look like another classifier's
    general: bool = field(default=False, repr=False)  # whether the crops are made to look like other tissues

    @property
    def epoch_steps(self) -> int:
        """A larger batch is for a GPU, on which a short epoch would take no longer than its validation."""
        return min(250 * max(self.batch // Schedule.batch, 1), max(1, self.steps // 8))

    @property
    def epochs(self) -> int:
        return max(1, round(self.steps / self.epoch_steps))

    @property
    def held_out_epochs(self) -> int:
        return max(1, round(self.epochs * (1 - self.finish)))


def targets(strokes: np.ndarray | None, truth: np.ndarray | None, extra: float = 0.0) -> np.ndarray:
    """Each pixel's loss weight if it is membrane, and if it is interior; both are 0 where unlabelled.

    `extra` is added on the middle of membranes and on small profiles.
    """
    if truth is None:
        assert strokes is not None
        return np.stack([strokes == 1, strokes == 2]).astype(np.float32)
    weights = np.stack([truth == 0, truth > 0]).astype(np.float32)
    if extra:
        neurons = truth.clip(0)
        between = find_boundaries(expand_labels(neurons, 4), mode="inner")
        weights[0] *= 1 + extra / 2 * np.exp(-(ndimage.distance_transform_edt(~between) ** 2) / 4)
        weights[1] *= 1 + extra * np.minimum(1, 150 / np.bincount(neurons.ravel()).clip(1))[neurons]
    return weights


@dataclass(frozen=True)
class Layers:
    """A section or a volume, as a net learns from it."""

    pixels: np.ndarray  # (inputs + 2, ...): a channel for each kind of input, then the `targets`
    stack: str = ""  # each stack gets an equal share of the crops
    strokes: np.ndarray | None = None  # if given, only they count as labelled

    @cached_property
    def labelled_rows(self) -> np.ndarray:
        """The running count of labelled pixels, row by row."""
        return self._marks.any(0).sum(-1).cumsum()

    @property
    def _marks(self) -> np.ndarray:
        return self.pixels[-2:] if self.strokes is None else self.strokes[None]

    def labelled_pixel(self, rng: np.random.Generator) -> np.ndarray:
        """One at random. A list of them all would take more memory than the section."""
        rank = rng.integers(self.labelled_rows[-1])
        row = np.searchsorted(self.labelled_rows, rank, side="right")
        place = np.unravel_index(row, self.pixels.shape[1:-1])
        columns = np.flatnonzero(self._marks[:, *place].any(0))
        return np.array([*place, columns[rank - self.labelled_rows[row]]])


class Crops(Dataset):
    """Crop `index` depends on the seed and the epoch alone, so a resumed run sees what a whole one does."""

    def __init__(
        self, sections: list[Layers], kinds: Sequence[str], schedule: Schedule, seed: tuple[int, int]
    ) -> None:
        self.kinds, self.schedule, self.seed = kinds, schedule, seed
        names = dict.fromkeys(section.stack for section in sections)
        self.stacks = [[section for section in sections if section.stack == name] for name in names]

    def __len__(self) -> int:
        return self.schedule.epoch_steps * self.schedule.batch

    def __getitem__(self, index: int) -> np.ndarray:
        rng = np.random.default_rng([*self.seed, index])
        stack, size = self.stacks[index % len(self.stacks)], self.schedule.crop
        section = stack[rng.integers(len(stack))]
        layers, centre = section.pixels, section.labelled_pixel(rng)
        shape = np.array(layers.shape[1:])
        margin = np.minimum(size * 3 // 8, shape // 2)
        centre = centre.clip(margin, shape - margin)
        zoom = variety.random_zoom(rng) if self.schedule.general else 1.0
        crop = augment.warped_crop(layers, centre, size, rng, self.schedule.augment, zoom)
        if self.schedule.general:
            crop[0] = variety.as_other_tissue(crop[0], crop[-1], rng)
        for channel, kind in enumerate(self.kinds if self.schedule.augment else []):
            if kind == "image":
                # Beside a map the image is sometimes withheld, so that the net also works without one.
                withheld = len(self.kinds) > 1 and (rng.random() < 0.1 or not crop[channel].any())
                crop[channel] = 0 if withheld else augment.restain(crop[channel], rng)
            elif kind == "map" and rng.random() < self.schedule.recalibrate:
                crop[channel] = augment.recalibrate(crop[channel], rng)
        return crop


def croppers(device: str, devices: int) -> int:
    """How many processes cut crops for each device. One core cuts about 50 batches a second.

    Only where they can be forked: started anew, each would get its own copy of all sections.
    """
    if device == "cpu" or sys.platform != "linux":
        return 0
    return min(max(cpu_count() // devices - 1, 0), MOST_CROPPERS)


class Sections(lightning.LightningDataModule):
    """The held-out sections validate, and join the training only for the schedule's finish."""

    def __init__(
        self,
        seen: list[Layers],
        held_out: list[Layers],
        kinds: Sequence[str],
        schedule: Schedule,
        seed: int,
        is_dense: bool = True,
    ) -> None:
        super().__init__()
        self.is_dense = is_dense  # whether the held-out sections outline their neurons
        self.seen, self.held_out, self.kinds, self.schedule, self.seed = seen, held_out, kinds, schedule, seed

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        epoch = self.trainer.current_epoch
        sections = self.seen if epoch < self.schedule.held_out_epochs else self.seen + self.held_out
        crops = Crops(sections, self.kinds, self.schedule, (self.seed, epoch))
        helpers = croppers(self.trainer.strategy.root_device.type, self.trainer.num_devices)
        context = "fork" if helpers else None
        return DataLoader(crops, self.schedule.batch, num_workers=helpers, multiprocessing_context=context)

    def val_dataloader(self) -> DataLoader:
        parts = (
            section.pixels[:, *window]
            for section in self.held_out or self.seen[:1]
            for shape in [section.pixels.shape[1:]]
            for window in Blocking.even(shape, [VALIDATION_SIDES[len(shape)]] * len(shape))
        )
        crops = [part for part in parts if part[-2:].any()]
        spread = np.linspace(0, len(crops) - 1, min(len(crops), VALIDATION_CROPS)).round().astype(int)
        return DataLoader([crops[index] for index in spread])  # type: ignore[arg-type]
