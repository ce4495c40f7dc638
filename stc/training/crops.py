"""Labelled sections as a Lightning data module of random crops."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import lightning
import numpy as np
import torch
from joblib import cpu_count
from torch.utils.data import DataLoader, Dataset

from stc.arrays.channels import CHANNELS, MEMBRANE
from stc.training import augment, variety
from stc.training.replay import Replay
from stc.volume.blocking import Blocking

VALIDATION_CROPS, VALIDATION_SIDES = 16, {2: 512, 3: 64}  # px, by the count of dimensions
MOST_CROPPERS = 16
PLAIN = 0.4  # the share of a general net's crops that keep their own tissue's look
GOLDEN_RATIO = (5**0.5 - 1) / 2


@dataclass(frozen=True)
class Schedule:
    """How a U-Net is built and trained."""

    widths: Sequence[int]
    steps: int  # in a fine-tuning, 0 leaves them to the kind of its labels
    finish: float = 0.25  # the last share of the steps, which also sees the held-out sections
    batch: int = 6
    reuse: int = 1  # how often a crop is learnt from; it makes a batch so many times larger
    crop: int = 160
    rate: float = 4e-3  # 0 as for the steps
    stress: float = 0.0  # extra loss weight on the middle of membranes and on small profiles
    augment: bool = True  # beyond flips and quarter turns
    recalibrate: float = 0.0  # the share of crops whose map is made to look like another classifier's
    general: bool = False  # whether the crops are made to look like other tissues
    lines: bool = False  # whether the loss also asks which short lines cross a membrane
    # In a fine-tuning, the net is held to its pretrained self where nothing is labelled, and BatchNorm keeps
    # its statistics, which few crops would skew.
    fine_tunes: bool = False
    strokes: bool = False  # whether such a net learns its membranes from strokes alone

    @property
    def epoch_steps(self) -> int:
        """A larger batch is for a GPU, on which a short epoch would take no longer than its validation."""
        return min(250 * max(self.batch * self.reuse // Schedule.batch, 1), max(1, self.steps // 8))

    @property
    def epochs(self) -> int:
        return max(1, round(self.steps / self.epoch_steps))

    @property
    def held_out_epochs(self) -> int:
        return max(1, round(self.epochs * (1 - self.finish)))


@dataclass(frozen=True)
class Example:
    """A section or a volume, as a net learns from it."""

    pixels: np.ndarray  # a channel for each kind of input, and then two targets for each output in `taught`
    taught: Sequence[str] = (MEMBRANE,)
    stack: str = ""
    share: float = 1.0  # of the crops, for its whole stack
    foci: np.ndarray | None = None  # the flat indices of pixels that random crops would seldom meet
    focus: float = 1.0  # the share of its crops that lie about those

    @property
    def inputs(self) -> int:
        return len(self.pixels) - 2 * len(self.taught)

    @cached_property
    def labelled_rows(self) -> np.ndarray:
        """The running count of labelled pixels, row by row."""
        return self.pixels[self.inputs :].any(0).sum(-1).cumsum()

    def centre(self, rng: np.random.Generator, size: int) -> np.ndarray:
        """Draws the centre of a crop of that size."""
        shape = self.pixels.shape[1:]
        if self.foci is not None and len(self.foci) and rng.random() < self.focus:
            place = np.unravel_index(rng.choice(self.foci), shape)
            return place + rng.integers(-size // 4, size // 4, len(shape))
        rank = rng.integers(self.labelled_rows[-1])  # a list of all would take more memory than the section
        row = np.searchsorted(self.labelled_rows, rank, side="right")
        place = np.unravel_index(row, shape[:-1])
        columns = np.flatnonzero(self.pixels[self.inputs :, *place].any(0))
        return np.array([*place, columns[rank - self.labelled_rows[row]]])

    def for_outputs(self, part: np.ndarray, outputs: Sequence[str]) -> np.ndarray:
        """Gives a part of its pixels two targets for each of a net's outputs; 0 where it teaches none."""
        full = np.zeros((self.inputs + 2 * len(outputs), *part.shape[1:]), np.float32)
        rows = [self.inputs + 2 * outputs.index(name) + row for name in self.taught for row in (0, 1)]
        full[[*range(self.inputs), *rows]] = part
        return full


class Crops(Dataset):
    """Crop `index` depends on the seed and the epoch alone, so a resumed run sees what a whole one does."""

    def __init__(self, sections: list[Example], data: "CropModule", epoch: int) -> None:
        self.data, self.epoch = data, epoch
        names = dict.fromkeys(section.stack for section in sections)
        self.stacks = [[section for section in sections if section.stack == name] for name in names]
        self.ends = np.cumsum([stack[0].share for stack in self.stacks])

    def __len__(self) -> int:
        return self.data.schedule.epoch_steps * self.data.schedule.batch

    def __getitem__(self, index: int) -> np.ndarray:
        data, schedule = self.data, self.data.schedule
        rng = np.random.default_rng([data.seed, self.epoch, index])
        # Steps of the golden ratio give each stack its share of even a few crops.
        turn = (self.epoch * len(self) + index) * GOLDEN_RATIO % 1
        stack = self.stacks[np.searchsorted(self.ends, turn * self.ends[-1], side="right")]
        section = stack[rng.integers(len(stack))]
        shape = np.array(section.pixels.shape[1:])
        margin = np.minimum(schedule.crop * 3 // 8, shape // 2)
        centre = section.centre(rng, schedule.crop).clip(margin, shape - margin)
        zoom = variety.random_zoom(rng) if schedule.general else 1.0
        crop = augment.warped_crop(section.pixels, centre, schedule.crop, rng, schedule.augment, zoom)
        crop = section.for_outputs(crop, data.outputs)
        if is_varied := schedule.general and rng.random() >= PLAIN:
            targets = dict(zip(data.outputs, np.split(crop[1:], len(data.outputs)), strict=True))
            crop[0] = variety.as_other_tissue(crop[0], targets, data.mitochondria, rng)
        for channel, kind in enumerate(data.kinds if schedule.augment else []):
            if kind == "image":
                # Beside a map the image is sometimes withheld, so that the net also works without one.
                withheld = len(data.kinds) > 1 and (rng.random() < 0.1 or not crop[channel].any())
                crop[channel] = 0 if withheld else augment.restain(crop[channel], rng)
            elif kind == "map" and rng.random() < schedule.recalibrate:
                crop[channel] = augment.recalibrate(crop[channel], rng)
        if is_varied:
            crop[0] = augment.with_artefacts(crop[0], rng)
        return crop


def croppers(device: str, devices: int) -> int:
    """How many processes cut crops for each device. One core cuts about 50 batches a second.

    Only where they can be forked: started anew, each would get its own copy of all sections.
    """
    if device == "cpu" or sys.platform != "linux":
        return 0
    return min(max(cpu_count() // devices - 1, 0), MOST_CROPPERS)


class CropModule(lightning.LightningDataModule):
    """The held-out sections validate, and join the training only for the schedule's finish."""

    def __init__(
        self,
        seen: list[Example],
        held_out: list[Example],
        kinds: Sequence[str],
        schedule: Schedule,
        seed: int,
        is_dense: bool = True,
        mitochondria: variety.Mitochondria = (),
    ) -> None:
        super().__init__()
        self.is_dense = is_dense  # whether the held-out sections outline their neurons
        self.seen, self.held_out, self.kinds, self.schedule, self.seed = seen, held_out, kinds, schedule, seed
        self.mitochondria = mitochondria  # to paste into cells
        taught = {MEMBRANE, *(name for section in (*seen, *held_out) for name in section.taught)}
        self.outputs: Sequence[str] = [name for name in CHANNELS if name in taught]
        self._replay = Replay()

    def train_dataloader(self) -> DataLoader:
        assert self.trainer is not None
        epoch = self.trainer.current_epoch
        sections = self.seen if epoch < self.schedule.held_out_epochs else self.seen + self.held_out
        crops = Crops(sections, self, epoch)
        helpers = croppers(self.trainer.strategy.root_device.type, self.trainer.num_devices)
        context = "fork" if helpers else None
        return DataLoader(
            crops,
            self.schedule.batch,
            num_workers=helpers,
            multiprocessing_context=context,
            pin_memory=bool(helpers) and torch.cuda.is_available(),
        )

    def on_after_batch_transfer(self, batch: torch.Tensor, dataloader_idx: int) -> torch.Tensor:
        assert self.trainer is not None
        if self.schedule.reuse == 1 or not self.trainer.training:
            return batch
        return self._replay.batch(batch, self.schedule.batch * self.schedule.reuse)

    def val_dataloader(self) -> DataLoader:
        parts = [
            (section, window)
            for section in self.held_out or self.seen[:1]
            for shape in [section.pixels.shape[1:]]
            for window in Blocking.even(shape, [VALIDATION_SIDES[len(shape)]] * len(shape))
            if section.pixels[section.inputs :, *window].any()
        ]
        spread = np.linspace(0, len(parts) - 1, min(len(parts), VALIDATION_CROPS)).round().astype(int)
        chosen = (parts[index] for index in spread)
        crops = [section.for_outputs(section.pixels[:, *window], self.outputs) for section, window in chosen]
        return DataLoader(crops)  # type: ignore[arg-type]
