"""Draws the membranes of a partition of fragments."""

import numpy as np

from stc.arrays.labels import lines_between, without_specks
from stc.arrays.smoothing import blur

LEAST_INTERIOR = 25  # px that the map must call interior in a neuron
REACH_SIGMA, REACH_LEVEL = 4, 0.005  # a blur of the interior falls to this level about 10 px from it


def membranes_of(segments: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """The lines between segments, the map's broad patches of membrane, and segments without an interior."""
    interior = probabilities < 0.5
    near = blur(interior, REACH_SIGMA) > REACH_LEVEL
    lines = feasible(~near | lines_between((segments + 1) * near))
    return feasible(without_specks(lines, LEAST_INTERIOR, interior))


def feasible(membranes: np.ndarray) -> np.ndarray:
    """A nearby mask that satisfies Eqs. 1-7 on the graph whose faces are the pixels. It joins no neurons."""
    m = membranes.copy()
    a, b, c, d = m[:-1, :-1], m[:-1, 1:], m[1:, :-1], m[1:, 1:]
    while (chequered := (a == d) & (b == c) & (a != b)).any():  # Eq. 4
        a |= chequered
        b |= chequered
    # Eq. 7. The frame is membrane, and a pixel in a corner shares one edge with it, not two.
    need = np.full(m.shape, 2, np.int8)
    if min(m.shape) > 1:
        need[[0, 0, -1, -1], [0, -1, 0, -1]] = 3
    while True:
        framed = np.pad(m, 1, constant_values=True).view(np.int8)
        loose = m & (framed[:-2, 1:-1] + framed[2:, 1:-1] + framed[1:-1, :-2] + framed[1:-1, 2:] < need)
        if not loose.any():
            return m
        m &= ~loose
