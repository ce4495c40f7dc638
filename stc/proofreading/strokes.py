"""Brush strokes, from the points that they pass."""

import itertools
from collections.abc import Sequence

import numpy as np
from skimage import draw, morphology

from stc.proofreading.corrections import INTERIOR, MEMBRANE, Correction, Point, of_kind
from stc.volume.boxes import Window, shape_of

BRUSHES = {MEMBRANE: (1, 1), INTERIOR: (2, 3)}  # the class, and the radius in px


def path_through(points: Sequence[Point]) -> np.ndarray:
    """(pixels, 2): an unbroken line through points of one section."""
    ends = itertools.pairwise([points[0], *points])
    return np.vstack([np.column_stack(draw.line(*a[1:], *b[1:])) for a, b in ends])


def painted(corrections: Sequence[Correction], z: int, window: Window) -> np.ndarray:
    """1 on membrane, 2 on interior and 0 elsewhere. A later stroke covers an earlier one."""
    picture = np.zeros(shape_of(window), np.uint8)
    for stroke in of_kind(corrections, *BRUSHES):
        if z in stroke.sections:
            value, radius = BRUSHES[stroke.kind]
            brush = np.argwhere(morphology.disk(radius)) - radius
            pixels = (path_through(stroke.a)[:, None] + brush).reshape(-1, 2) - [
                side.start for side in window
            ]
            picture[*pixels[((pixels >= 0) & (pixels < picture.shape)).all(1)].T] = value
    return picture
