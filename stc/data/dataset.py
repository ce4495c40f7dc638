"""What every source of training data returns."""

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class LabelledSection:
    """One labelled section. It has an image, a map or both, and either strokes or dense truth."""

    name: str
    image: np.ndarray | None = None  # float32, standardised, membranes dark
    probabilities: np.ndarray | None = None  # float32 in 0-1, 1 = membrane
    strokes: np.ndarray | None = None  # uint8: 0 unlabelled, 1 membrane, 2 interior
    truth: np.ndarray | None = None  # one id per neuron, 0 = membrane


@dataclass(frozen=True)
class Dataset:
    name: str
    train: list[LabelledSection]
    test: list[LabelledSection]  # all with dense truth; may be empty
    pixel_size: float | None  # nm
    credit: str = ""  # who made the data, and on what terms
    notice: str = ""  # what a user of the trained model must know
