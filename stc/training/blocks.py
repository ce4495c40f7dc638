"""Cuts and rescales labelled sections, so that no step of a training meets one that is too large."""

from collections.abc import Callable

import numpy as np

from stc.arrays.labels import neurons_of
from stc.arrays.samples import cut_truth
from stc.arrays.windows import Window, even_blocks
from stc.data.dataset import LabelledSection
from stc.preprocess.scale import membranes_to_grid, nearest, resample

SIDE = 1024
ARRAYS = ("image", "probabilities", "strokes", "truth")


def shape_of(section: LabelledSection) -> tuple[int, ...]:
    return np.asarray(section.strokes if section.truth is None else section.truth).shape


def cut(section: LabelledSection, window: Window) -> LabelledSection:
    part = {name: array[window] for name in ARRAYS if (array := getattr(section, name)) is not None}
    if section.truth is not None:
        part["truth"] = cut_truth(section.truth, window)
    return LabelledSection(
        section.name, **{name: np.ascontiguousarray(array) for name, array in part.items()}
    )


def blocks(sections: list[LabelledSection], side: int = SIDE) -> list[LabelledSection]:
    """The sections in even blocks of at most `side` px, without those that hold no label."""
    parts = (cut(section, window) for section in sections for window in even_blocks(shape_of(section), side))
    return [part for part in parts if np.any(part.strokes if part.truth is None else part.truth)]


def rescaled(section: LabelledSection, zoom: float) -> LabelledSection:
    height, width = (max(1, round(n * zoom)) for n in shape_of(section))
    shape = height, width

    def neurons(truth: np.ndarray) -> np.ndarray:
        return neurons_of(membranes_to_grid(truth == 0, shape))

    ways: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "image": lambda image: resample(image, shape),
        "probabilities": lambda probabilities: resample(probabilities, shape),
        "strokes": lambda strokes: nearest(strokes, shape),
        "truth": neurons,
    }
    arrays = {name: way(array) for name, way in ways.items() if (array := getattr(section, name)) is not None}
    return LabelledSection(section.name, **arrays)
