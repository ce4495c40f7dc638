"""Draws labels from fragments and a lookup table.

In a stored picture of fragments, each is connected and touches no other. Between them run `LINE` pixels,
which a drawing fills wherever the fragments on both sides have one label. 0 is membrane for good.
"""

import numpy as np

from stc.arrays.compiled import compiled
from stc.arrays.smoothing import blur

LINE = -1
ROUNDS = 4  # px by which labels grow into lines
MARGIN = 2 * ROUNDS  # px beyond a window on which its drawing depends
LEAST_INTERIOR = 25  # px of the model that the map must call interior in a profile
REACH_SIGMA, REACH_LEVEL = 4, 0.005  # a blur of the interior falls to this level about 10 px from it


def broad_membranes(probabilities: np.ndarray) -> np.ndarray:
    """What lies too far from any interior to belong to a neuron."""
    return blur(probabilities < 0.5, REACH_SIGMA) <= REACH_LEVEL


def draw(fragments: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """`labels` has an entry for each fragment's number, and 0 for 0. Two labels never come to touch."""
    framed = np.pad(fragments, 1)
    picture = np.append(labels, 0).astype(np.int32)[framed]
    _fill(picture.ravel(), np.flatnonzero(framed == LINE), framed.shape[1])
    return picture[1:-1, 1:-1]


def without_lines(picture: np.ndarray, fragments: np.ndarray) -> np.ndarray:
    """A drawing in which the lines are given back to the labels, so that neighbours meet.

    A line lies on the last pixels of a fragment, so the pixel above it or to its left says whose it was.
    """
    framed, width = np.pad(picture, 1), picture.shape[1] + 2
    flat, lines = framed.ravel(), np.flatnonzero(np.pad((fragments == LINE) & (picture == 0), 1))
    for sides in ((-width, -1, -width - 1), *[(-width, -1, 1, width)] * (ROUNDS // 2)):
        offers = np.zeros(len(lines), flat.dtype)
        for side in sides:
            offers = np.where(offers, offers, flat[lines + side])
        flat[lines] = offers
        lines = lines[offers == 0]
    return framed[1:-1, 1:-1]


@compiled
def _fill(labels: np.ndarray, lines: np.ndarray, width: int) -> None:
    # All pixels of a round decide at once, so that a window is drawn as the whole section is.
    sides = (-width, -1, 1, width)
    ring = (-width - 1, -width, -width + 1, -1, 1, width - 1, width, width + 1)
    for _ in range(ROUNDS):
        offers = np.zeros(len(lines), np.int32)
        for index, pixel in enumerate(lines):
            for side in sides:
                offers[index] = max(offers[index], labels[pixel + side])
        for _ in range(2):  # an offer must agree with the labels round it, and then with the other offers
            for index, pixel in enumerate(lines):
                for side in ring:
                    if labels[pixel + side] != 0 and labels[pixel + side] != offers[index]:
                        offers[index] = 0
            labels[lines] = offers
        lines = lines[offers == 0]
