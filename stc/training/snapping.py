"""Moves brush strokes to where the user meant them. A hand is often a few pixels off."""

import numpy as np
from scipy import ndimage, sparse
from scipy.spatial import KDTree

from stc.arrays.smoothing import blur
from stc.data.strokes import INTERIOR, MEMBRANE

REACH = 8  # px of the model by which a stroke may move
STIFFNESS = 20.0  # px along a stroke within which its pixels move alike
RELUCTANCE = 0.15  # of the evidence, for a move of the full reach; so a stroke that fits stays
DARKNESS = 0.5  # the weight of a dark line beside that of the map, which may have missed the membrane
CELL = 3  # px; the pixels of a stroke within such a square move as one


def snapped(strokes: np.ndarray, probabilities: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Shifts membrane strokes onto the nearest membrane, and interior strokes off any that they graze.

    A stroke moves nearly as a whole, so one that crosses the rim of an organelle still crosses it.
    """
    line = (blur(image, 4) - blur(image, 1)).clip(0, 1)
    moved = np.zeros_like(strokes)
    for kind, evidence in ((INTERIOR, -3 * probabilities), (MEMBRANE, probabilities + DARKNESS * line)):
        numbers = ndimage.label(strokes == kind, np.ones((3, 3)))[0]
        for pixels in ndimage.value_indices(numbers, ignore_value=0).values():
            moved[*_fitted(np.column_stack(pixels), evidence).T] = kind
    return moved


def _fitted(pixels: np.ndarray, evidence: np.ndarray) -> np.ndarray:
    """Returns the pixels of one stroke, each moved by the shift that gives its stretch the most evidence."""
    shifts = np.argwhere(np.ones((2 * REACH + 1,) * 2)) - REACH
    shifts = shifts[np.hypot(*shifts.T) <= REACH]
    last = np.subtract(evidence.shape, 1)
    cells, cell = np.unique(pixels // CELL, axis=0, return_inverse=True)
    cell = cell.ravel()
    sums = np.column_stack([np.bincount(cell, evidence[*(pixels + s).clip(0, last).T]) for s in shifts])
    pairs = KDTree(cells).query_pairs(STIFFNESS / CELL, output_type="ndarray")
    near = sparse.csr_array((np.ones(len(pairs)), pairs.T), (len(cells),) * 2)
    near = near + near.T + sparse.eye_array(len(cells))
    scores = near @ sums / (near @ np.bincount(cell))[:, None] - RELUCTANCE * np.hypot(*shifts.T) / REACH
    return (pixels + shifts[scores.argmax(1)][cell]).clip(0, last)
