"""Turns the matches of sections into a transform for each, which neither drifts nor straightens."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.spatial.distance import cdist

from stc.registration.pairs import BLOCK, Match, moved, turn_about
from stc.volume.boxes import Window

NODE = BLOCK // 2  # px of the matches between two nodes of the grid of bends
DEPTH = 3.0  # sections; a bend that lasts longer is the course of the neurites themselves
STEEPEST = 3.0  # px of the matches in a section; a steady shift up to this is the slant of the tissue
NOISE = 0.75  # px of the matches; a section that need not move further is copied as it is


@dataclass(frozen=True)
class Transform:
    """A map from points (y, x) of the aligned section to those of the stored one: first bent, then moved."""

    motion: np.ndarray  # a 3 x 3 matrix
    bends: np.ndarray  # (2, rows, columns), on a grid whose first node is the first pixel
    spacing: float  # px between its nodes

    def places(self, window: Window) -> np.ndarray:
        """Returns (2, height, width): where in the stored section each pixel of a window comes from."""
        rows, columns = (np.arange(side.start, side.stop) for side in window)
        down, across = map(self._shares, (rows, columns), self.bends.shape[1:])
        y, x = down @ self.bends @ across.T
        y, x = y + rows[:, None], x + columns
        return np.stack([by_y * y + by_x * x + shift for by_y, by_x, shift in self.motion[:2]])

    def _shares(self, pixels: np.ndarray, nodes: int) -> np.ndarray:
        """Returns (pixels, nodes): the weights of a linear interpolation along one axis."""
        return (1 - abs((pixels / self.spacing).clip(max=nodes - 1)[:, None] - np.arange(nodes))).clip(0)


def transforms_of(
    matches: Sequence[tuple[int, Match] | None], shapes: Sequence[Sequence[int]], factor: int
) -> tuple[list[Transform], tuple[int, int]]:
    """Returns each section's transform, and the shape that holds them all.

    Each section has the index of an earlier one and its match with that, or None. The matches are of sections
    that were made smaller by `factor`, and all else is of the stored ones.
    """
    to_stored = np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])
    chain: list[np.ndarray] = []
    for found in matches:
        step = to_stored @ found[1].motion @ np.linalg.inv(to_stored) if found else None
        chain.append(
            step @ chain[found[0]] if found and step is not None else chain[-1] if chain else np.eye(3)
        )
    motions = _centred(np.array(chain), np.array(shapes[0]) / 2, STEEPEST * factor)
    corners = [np.array([[0, 0], [0, 1], [1, 0], [1, 1]]) * shape for shape in shapes]
    for motion, own in zip(motions, corners, strict=True):
        if abs(moved(own, motion) - own).max() < NOISE * factor:
            motion[:] = np.eye(3)
    reached = np.vstack(
        [moved(own, np.linalg.inv(motion)) for motion, own in zip(motions, corners, strict=True)]
    )
    low, high = np.floor(reached.min(0) + 1e-6), np.ceil(reached.max(0) - 1e-6)
    motions[:, :2, 2] += motions[:, :2, :2] @ low
    spacing, (height, width) = NODE * factor, (high - low).astype(int).tolist()
    nodes = np.moveaxis(np.mgrid[: height + spacing : spacing, : width + spacing : spacing], 0, -1)
    bends = np.zeros((len(matches), *nodes.shape))
    for z, found in enumerate(matches):
        bends[z] = bends[found[0] if found else max(z - 1, 0)]
        if found and len(found[1].points):
            back = np.linalg.inv(motions[found[0]])
            points, steps = moved(found[1].points, back @ to_stored), factor * found[1].bends @ back[:2, :2].T
            weights = np.exp(-cdist(nodes.reshape(-1, 2), points, "sqeuclidean") / (spacing**2 / 2)) + 1e-9
            bends[z] += (weights @ steps / (weights.sum(1, keepdims=True) + 0.02)).reshape(nodes.shape)
    bends -= _trend(bends)
    bends[np.sqrt((bends**2).sum(-1).mean((1, 2))) < NOISE * factor] = 0
    return [Transform(m, np.moveaxis(b, -1, 0), spacing) for m, b in zip(motions, bends, strict=True)], (
        height,
        width,
    )


def _centred(motions: np.ndarray, middle: np.ndarray, steepest: float) -> np.ndarray:
    """Returns the motions from a frame that lies amid the sections, and follows the tissue's own slant."""
    turns = np.unwrap(np.arctan2(motions[:, 1, 0], motions[:, 0, 0]))
    motions = motions @ turn_about(middle, -np.degrees(np.median(turns)))
    middles, z = np.array([moved(middle, np.linalg.inv(each)) for each in motions]), np.arange(len(motions))
    slope, start = np.polyfit(z, middles, 1) if len(z) > 2 else np.zeros((2, 2))
    # Where the sections jump about, a slope through them is chance.
    chance = 3 * np.hypot(*(middles - start - np.outer(z, slope)).std(0)) / np.sqrt(len(z) * z.var())
    slant = np.outer(z, slope if chance < np.hypot(*slope) <= steepest else 0 * slope)
    shifts = slant + np.median(middles - slant, axis=0) - middle
    motions[:, :2, 2] += np.einsum("zij,zj->zi", motions[:, :2, :2], shifts)
    return motions


def _trend(values: np.ndarray) -> np.ndarray:
    """Returns a local straight line along the first axis, which unlike a blur also holds at the ends."""
    trend, count = np.empty_like(values), len(values)
    for z in range(count):
        near = np.arange(max(z - round(3 * DEPTH), 0), min(z + round(3 * DEPTH) + 1, count))
        weights = np.exp(-(((near - z) / DEPTH) ** 2) / 4)
        line = np.polyfit(near - z, values[near].reshape(len(near), -1), 1 if count > 2 else 0, w=weights)
        trend[z] = line[-1].reshape(values.shape[1:])
    return trend
