"""This module draws brush strokes from the points that they pass."""

import itertools
from collections.abc import Sequence

import numpy as np
from skimage import draw, morphology

from stc.proofreading.corrections import (
    CLEFT,
    INTERIOR,
    MEMBRANE,
    MITOCHONDRION,
    NO_ORGANELLE,
    Correction,
    Point,
    of_kind,
)
from stc.volume.boxes import Window, corner_of, shape_of

# For each kind of stroke its value in a picture, and its radius in px.
BRUSHES = {MEMBRANE: (1, 1), INTERIOR: (2, 3), MITOCHONDRION: (3, 3), CLEFT: (4, 2), NO_ORGANELLE: (5, 3)}


def path_through(points: Sequence[Point]) -> np.ndarray:
    """Returns (pixels, 2): an unbroken line through points of one section."""
    ends = itertools.pairwise([points[0], *points])
    return np.vstack([np.column_stack(draw.line(*a[1:], *b[1:])) for a, b in ends])


def painted(corrections: Sequence[Correction], z: int, window: Window) -> np.ndarray:
    """Returns the strokes of a section in the values of `BRUSHES`. A later stroke covers an earlier one."""
    picture = np.zeros(shape_of(window), np.uint8)
    for stroke in of_kind(corrections, *BRUSHES):
        if z in stroke.sections:
            value, radius = BRUSHES[stroke.kind]
            picture[*brushed(stroke.a, radius, window)] = value
    return picture


def brushed(points: Sequence[Point], radius: int, window: Window) -> np.ndarray:
    """Returns (2, pixels): an index into the window, of all within `radius` of a line through the points."""
    brush = np.argwhere(morphology.disk(radius)) - radius
    pixels = (path_through(points)[:, None] + brush).reshape(-1, 2) - corner_of(window)
    return pixels[((pixels >= 0) & (pixels < shape_of(window))).all(1)].T
