"""Brush strokes: how their two kinds balance, and some drawn from dense truth in place of a person's."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from skimage.feature import structure_tensor

MEMBRANE, INTERIOR = 1, 2
FAIR_ODDS = 0.5  # of membrane to interior, in strokes that teach a map as bold as dense labels do
LENGTH, LONG = 16, 60  # px
WIDEST_MEMBRANE = 12  # px from a neuron; what lies further out is padding or empty space


def membrane_weight(strokes: Sequence[np.ndarray]) -> float:
    """Returns what a pixel of membrane must weigh, so that thin strokes on it do not teach a timid map."""
    return max(FAIR_ODDS / max(odds_of(strokes), 1e-3), 1.0)


def odds_of(strokes: Sequence[np.ndarray]) -> float:
    membrane, interior = (sum(np.count_nonzero(s == kind) for s in strokes) for kind in (MEMBRANE, INTERIOR))
    return membrane / max(interior, 1)


def simulate_strokes(truth: np.ndarray, rng: np.random.Generator, fraction: float = 0.02) -> np.ndarray:
    """Paints at most `fraction` of the pixels, half of them 1 (membrane) and half 2 (interior).

    Membrane strokes follow the membrane. Half of the interior strokes run alongside the nearest membrane;
    the others go straight in any direction, and so cross whatever organelles lie there. Unlabelled
    pixels stay unpainted.
    """
    interior = truth > 0
    outside, tangent = _outside_and_tangent(interior)
    budget = int(fraction * truth.size) // 2
    strokes = np.zeros(truth.shape, np.uint8)
    membrane = (truth == 0) & (outside <= WIDEST_MEMBRANE)
    for value, allowed, straight in ((MEMBRANE, membrane, 0.0), (INTERIOR, interior, 0.5)):
        if budget and allowed.any():
            # Strokes end early at the edge of their class, so start more than the budget has room for.
            starts = _spread(allowed, 2 * budget // LENGTH + 2, rng)
            pixels = _drag(starts, allowed, tangent, rng.random(len(starts)) < straight, rng, LENGTH)
            pixels = pixels[pixels >= 0]
            first_visits = np.sort(np.unique(pixels, return_index=True)[1])
            strokes.flat[pixels[first_visits[:budget]]] = value
    return strokes


def stroke_paths(truth: np.ndarray, rng: np.random.Generator, count: int) -> list[list[np.ndarray]]:
    """Draws `count` long strokes as a user would. Returns the pixels of those on membrane, and the others."""
    outside, tangent = _outside_and_tangent(truth > 0)
    kinds = (truth == 0) & (outside <= WIDEST_MEMBRANE), ndimage.distance_transform_edt(truth > 0) > 4
    found = []
    for is_straight, allowed in enumerate(kinds):
        starts = _spread(allowed, count // 2, rng)
        paths = _drag(starts, allowed, tangent, np.full(len(starts), bool(is_straight)), rng, LONG)
        found.append([np.column_stack(np.unravel_index(path[path >= 0], truth.shape)) for path in paths])
    return found


def _outside_and_tangent(interior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each pixel's distance from a neuron, and the angle at which the nearest membrane runs."""
    outside = ndimage.distance_transform_edt(~interior)
    rr, rc, cc = structure_tensor(ndimage.distance_transform_edt(interior) - outside, sigma=2, order="rc")
    return outside, 0.5 * np.arctan2(2 * rc, cc - rr) + np.pi / 2


def _spread(allowed: np.ndarray, count: int, rng: np.random.Generator) -> np.ndarray:
    """Picks pixels in random order, from each 64 px square as many as its share."""
    pixels = rng.permutation(np.argwhere(allowed))
    by_square = pixels[np.lexsort((pixels // 64).T)]
    return rng.permutation(by_square[np.linspace(0, len(pixels) - 1, count).astype(int)])


def _drag(
    starts: np.ndarray,
    allowed: np.ndarray,
    tangent: np.ndarray,
    straight: np.ndarray,
    rng: np.random.Generator,
    length: int,
) -> np.ndarray:
    """Moves all brushes at once. Returns a row of flat indices for each stroke, with -1 after its end."""
    position = starts.astype(float)
    heading = rng.uniform(0, 2 * np.pi, len(starts))
    down = np.ones(len(starts), bool)
    painted = np.full((len(starts), length), -1)
    for step in range(length):
        pixel = np.ravel_multi_index(tuple(np.rint(position).astype(int).T), allowed.shape, mode="clip")
        down &= allowed.flat[pixel]
        painted[down, step] = pixel[down]
        # A tangent has no sign: take the sense that turns the brush least.
        turn = (tangent.flat[pixel] - heading + np.pi / 2) % np.pi - np.pi / 2
        heading += np.where(straight, 0, turn)
        position += np.c_[np.sin(heading), np.cos(heading)]
    return painted
