"""What the methods are fitted and scored on, and how to take a bounded part of it."""

from typing import NamedTuple

import numpy as np
from skimage import measure

from stc.arrays.windows import Window, even_blocks
from stc.errors import InputError

SIDE = 512  # px


class Sample(NamedTuple):
    probabilities: np.ndarray
    image: np.ndarray | None
    truth: np.ndarray


def cut_truth(truth: np.ndarray, window: Window) -> np.ndarray:
    """A neuron that leaves the window and comes back counts as two."""
    return measure.label(truth[window], connectivity=1)


def crop(sample: Sample, window: Window) -> Sample:
    probabilities, image, truth = sample
    return Sample(
        np.asarray(probabilities[window], np.float32),
        None if image is None else image[window],
        cut_truth(truth, window),
    )


def spread_crops(samples: list[Sample], count: int, side: int = SIDE) -> list[Sample]:
    """Crops of at most `side` px from all over the samples, with about the pixels of `count` full ones."""
    found = [
        (s, window) for s in samples for window in even_blocks(s.truth.shape, side) if s.truth[window].any()
    ]
    if not found:
        raise InputError("The labels hold no neuron to learn from. Give a fully labelled section.")
    mean_area = np.mean([sample.truth[window].size for sample, window in found])
    count = min(len(found), round(count * side**2 / mean_area))
    return [crop(*found[i]) for i in np.linspace(0, len(found) - 1, count).round().astype(int)]
