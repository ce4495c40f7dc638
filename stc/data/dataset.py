"""What every source of training data returns."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from stc.arrays.spill import spilled
from stc.data.volumes import LabelledVolume

ARRAYS = ("image", "probabilities", "strokes", "truth")


@dataclass(frozen=True)
class LabelledSection:
    """It has an image, a map or both, and either strokes or dense truth."""

    name: str
    image: np.ndarray | None = None  # float32, standardised, membranes dark
    probabilities: np.ndarray | None = None  # float32 in 0-1, 1 = membrane
    strokes: np.ndarray | None = None  # uint8: 0 unlabelled, 1 membrane, 2 interior
    truth: np.ndarray | None = None  # one id per neuron, 0 = membrane, or UNLABELLED
    pixel_size: float | None = None  # nm, where it is not that of the data set
    stack: str = ""  # in a mix of stacks, the one that it comes from

    @property
    def shape(self) -> tuple[int, ...]:
        return np.asarray(self.strokes if self.truth is None else self.truth).shape

    def changed(self, change: Callable[[str, np.ndarray], np.ndarray]) -> "LabelledSection":
        """With `change(name, array)` in place of each array that it has, kept on disk."""
        held = {name: array for name in ARRAYS if (array := getattr(self, name)) is not None}
        return replace(self, **{name: spilled(change(name, array)) for name, array in held.items()})  # type: ignore[arg-type]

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
