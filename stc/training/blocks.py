"""Cuts and rescales labelled sections, so that no step of a training meets one that is too large."""

from collections.abc import Callable
from itertools import pairwise, product

import numpy as np
from skimage import measure
from skimage.transform import resize

from stc.data.dataset import Section
from stc.prepare.scale import membranes_to_grid, resample

SIDE = 1024
ARRAYS = ("image", "probabilities", "strokes", "truth")


def shape_of(section: Section) -> tuple[int, ...]:
    return np.asarray(section.strokes if section.truth is None else section.truth).shape


def cut(section: Section, window: tuple[slice, slice]) -> Section:
    """A neuron that leaves the window and comes back counts as two."""
    part = {name: array[window] for name in ARRAYS if (array := getattr(section, name)) is not None}
    if "truth" in part:
        part["truth"] = measure.label(part["truth"], connectivity=1)
    return Section(section.name, **{name: np.ascontiguousarray(array) for name, array in part.items()})


def blocks(sections: list[Section], side: int = SIDE) -> list[Section]:
    """The sections in even blocks of at most `side` px, without those that hold no label."""
    found = []
    for section in sections:
        rows, columns = (np.linspace(0, n, -(-n // side) + 1).astype(int) for n in shape_of(section))
        for y, x in product(pairwise(rows), pairwise(columns)):
            block = cut(section, (slice(*y), slice(*x)))
            if np.any(block.strokes if block.truth is None else block.truth):
                found.append(block)
    return found


def rescaled(section: Section, zoom: float) -> Section:
    height, width = (max(1, round(n * zoom)) for n in shape_of(section))
    shape = height, width

    def neurons(truth: np.ndarray) -> np.ndarray:
        return measure.label(~membranes_to_grid(truth == 0, shape), connectivity=1)

    ways: dict[str, Callable[[np.ndarray], np.ndarray]] = {
        "image": lambda image: resample(image, shape),
        "probabilities": lambda probabilities: resample(probabilities, shape),
        "strokes": lambda strokes: resize(strokes, shape, order=0, anti_aliasing=False),
        "truth": neurons,
    }
    arrays = {name: way(array) for name, way in ways.items() if (array := getattr(section, name)) is not None}
    return Section(section.name, **arrays)
