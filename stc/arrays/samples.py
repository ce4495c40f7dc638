"""What the methods are fitted and scored on, and how to take a bounded part of it."""

from typing import NamedTuple

import numpy as np
from skimage import measure

from stc.errors import InputError
from stc.volume.blocking import even_blocks
from stc.volume.boxes import Window

SIDE = 512  # px


class Sample(NamedTuple):
    probabilities: np.ndarray
    image: np.ndarray | None
    truth: np.ndarray


def cut_truth(truth: np.ndarray, window: Window) -> np.ndarray:
    """Crops a truth to a window. A neuron that leaves the window and comes back counts as two."""
    part = truth[window]
    return np.where(part < 0, part, measure.label(part.clip(0), connectivity=1)).astype(np.int32)


def crop(sample: Sample, window: Window) -> Sample:
    probabilities, image, truth = sample
    return Sample(
        np.asarray(probabilities[window], np.float32),
        None if image is None else image[window],
        cut_truth(truth, window),
    )


def spread_crops(samples: list[Sample], count: int, side: int = SIDE) -> list[Sample]:
    """Takes crops of at most `side` px all over the samples, with the labels of about `count` full ones."""
    found = [(s, w) for s in samples for w in even_blocks(s.truth.shape, side) if s.truth[w].max() > 0]
    if not found:
        raise InputError("The labels hold no neuron to learn from. Give a fully labelled section.")
    mean_area = np.mean([np.count_nonzero(sample.truth[window] >= 0) for sample, window in found])
    count = min(len(found), round(count * side**2 / mean_area))
    return [crop(*found[i]) for i in np.linspace(0, len(found) - 1, count).round().astype(int)]
