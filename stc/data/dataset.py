"""What every source of training data returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stc.arrays.spill import spilled
from stc.data.volumes import LabelledVolume

ARRAYS = ("image", "probabilities", "strokes", "truth")


@dataclass(frozen=True)
class LabelledSection:
    """A section to learn from. It has an image, a map or both; and strokes or dense truth, or masks."""

    name: str
    image: np.ndarray | None = None  # float32, standardised, membranes dark
    probabilities: np.ndarray | None = None  # float32 in 0-1, 1 = membrane
    strokes: np.ndarray | None = None  # uint8: 0 unlabelled, 1 membrane, 2 interior
    truth: np.ndarray | None = None  # one id per neuron, 0 = membrane, or UNLABELLED
    masks: Mapping[str, np.ndarray] = field(default_factory=dict)  # by channel, int8: 1, 0 or UNLABELLED
    pixel_size: float | None = None  # nm, where it is not that of the data set
    stack: str = ""  # in a mix of stacks, the one that it comes from
    lab: str = ""  # and the lab that made that stack
    share: float = 1.0  # of the crops, for its whole stack

    @property
    def arrays(self) -> dict[str, np.ndarray]:
        """All arrays that it has, by the name of the field or of the mask's channel."""
        return {name: array for name in ARRAYS if (array := getattr(self, name)) is not None} | {**self.masks}

    @property
    def shape(self) -> tuple[int, ...]:
        return next(iter(self.arrays.values())).shape

    @property
    def is_labelled(self) -> bool:
        of_neurons = (array.max() > 0 for array in (self.strokes, self.truth) if array is not None)
        return any(of_neurons) or any(mask.max() >= 0 for mask in self.masks.values())

    def changed(self, change: Callable[[str, np.ndarray], np.ndarray]) -> "LabelledSection":
        """Returns a copy with `change(name, array)` in place of each array that it has, kept on disk."""
        arrays: dict[str, Any] = {name: spilled(change(name, array)) for name, array in self.arrays.items()}
        return replace(self, masks={name: arrays.pop(name) for name in self.masks}, **arrays)

    def on_disk(self) -> "LabelledSection":
        return self.changed(lambda _, array: array)


@dataclass(frozen=True)
class Dataset:
    name: str
    train: list[LabelledSection]
    test: list[LabelledSection]  # all with dense truth; may be empty
    pixel_size: float | None  # nm
    credit: str = ""  # who made the data, and on what terms
    notice: str = ""  # what a user of the trained model must know
    native_size: float | None = None  # nm, of the files, once the sections are rescaled
    validation: list[LabelledSection] = field(default_factory=list)  # dense; no pixel classifier learns them
    volumes: list[LabelledVolume] = field(default_factory=list)  # with data.link=true
