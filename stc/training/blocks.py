"""Cuts and rescales labelled sections, so that no step of a training meets one that is too large."""

from dataclasses import replace

import numpy as np

from stc.arrays.labels import UNLABELLED, neurons_of
from stc.arrays.samples import cut_truth
from stc.data.dataset import LabelledSection
from stc.preprocess.scale import membranes_to_grid, nearest, resample
from stc.volume.blocking import even_blocks
from stc.volume.boxes import Window

SIDE = 1024  # px


def cut(section: LabelledSection, window: Window) -> LabelledSection:
    return section.changed(lambda name, array: cut_truth(array, window) if name == "truth" else array[window])


def blocks(sections: list[LabelledSection], side: int = SIDE) -> list[LabelledSection]:
    """The sections in even blocks of at most `side` px, without those that hold no label."""
    parts = (
        section if max(section.shape) <= side else cut(section, window)
        for section in sections
        for window in even_blocks(section.shape, side)
    )
    return [part for part in parts if part.is_labelled]


def rescaled(section: LabelledSection, zoom: float) -> LabelledSection:
    height, width = (max(1, round(n * zoom)) for n in section.shape)
    shape = height, width

    def on_grid(name: str, array: np.ndarray) -> np.ndarray:
        if name == "truth":
            neurons = neurons_of(membranes_to_grid(array <= 0, shape))
            return np.where(nearest(array, shape) == UNLABELLED, UNLABELLED, neurons)
        return resample(array, shape) if name in ("image", "probabilities") else nearest(array, shape)

    return replace(section.changed(on_grid), pixel_size=None)
