"""Where two neurons touch, directly or across a membrane, and over what area.

Along each axis, the lines that pass from one neuron into another count the contact's projection on that axis.
Within a patch that is small enough to be flat, the area is the norm of its three projections. Adding up the
faces of voxels instead would make a slanted contact up to 73% too large.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stc.arrays.compiled import compiled

WIDEST_GAP = 60.0  # nm along an axis, and at least one voxel
PATCH = 120.0  # nm; and at least two voxels, so that it spans the terraces between sections


@dataclass(frozen=True)
class Contacts:
    """A row for each pair of labels."""

    pairs: np.ndarray  # the lower first
    areas: np.ndarray  # nm²
    points: np.ndarray  # (z, y, x) in voxels: one on the largest patch
    largest: np.ndarray  # the area of that patch

    @classmethod
    def pooled(cls, parts: Sequence["Contacts"]) -> "Contacts":
        pairs, areas, points, largest = map(
            np.concatenate, zip(*(vars(e).values() for e in parts), strict=True)
        )
        order = np.lexsort([-largest, *pairs.T[::-1]])
        is_first = np.ones(len(order), bool)
        is_first[1:] = (pairs[order[1:]] != pairs[order[:-1]]).any(1)
        first = order[is_first]
        return cls(
            pairs[first], np.bincount(is_first.cumsum() - 1, areas[order]), points[first], largest[first]
        )


def reach_for(voxel: Sequence[float]) -> list[int]:
    """How many voxels beyond a block its contacts look, along each axis."""
    return [max(math.floor(WIDEST_GAP / side), 1) + 1 for side in voxel]


def contacts_in(labels: np.ndarray, inner: Sequence[int], voxel: Sequence[float]) -> Contacts:
    """Those that start within the first `inner` voxels. So the contacts of abutting blocks add up."""
    patch = [max(round(PATCH / side), 2) for side in voxel]
    sizes = (np.array(each) for each in (inner, patch, reach_for(voxel)))
    rows = _patches(np.ascontiguousarray(labels, np.int32), *sizes)
    areas = np.linalg.norm(rows[:, 2:5] * (math.prod(voxel) / np.array(voxel)), axis=1)
    return Contacts.pooled([Contacts(rows[:, :2], areas, rows[:, 5:] / 2, areas)])


@compiled
def _patches(labels: np.ndarray, inner: np.ndarray, patch: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """A row for each patch and pair: the labels, their crossings along each axis, and twice a point."""
    most = 3 * patch[0] * patch[1] * patch[2]
    rows, count = np.zeros((2 * most, 8), np.int32), 0
    for z in range(0, inner[0], patch[0]):
        for y in range(0, inner[1], patch[1]):
            for x in range(0, inner[2], patch[2]):
                if len(rows) < count + most:
                    rows = np.concatenate((rows, np.zeros_like(rows)))
                stops = min(z + patch[0], inner[0]), min(y + patch[1], inner[1]), min(x + patch[2], inner[2])
                count += _crossings(labels.ravel(), labels.shape, (z, y, x), stops, reach, rows[count:])
    return rows[:count]


@compiled
def _crossings(
    flat: np.ndarray, shape: tuple, starts: tuple, stops: tuple, reach: np.ndarray, rows: np.ndarray
) -> int:
    """Fills the rows of one patch, and returns their count."""
    count, strides = 0, (shape[1] * shape[2], shape[2], 1)
    for axis in range(3):
        stride, length, furthest = strides[axis], shape[axis], reach[axis]
        for z in range(starts[0], stops[0]):
            for y in range(starts[1], stops[1]):
                for x in range(starts[2], stops[2]):
                    at = z * strides[0] + y * strides[1] + x
                    room = min(length - 1 - (z if axis == 0 else y if axis == 1 else x), furthest)
                    if not flat[at] or not room or flat[at + stride] == flat[at]:
                        continue
                    step = 1
                    while step < room and not flat[at + step * stride]:
                        step += 1
                    low, high = (
                        min(flat[at], flat[at + step * stride]),
                        max(flat[at], flat[at + step * stride]),
                    )
                    if not low or low == high:
                        continue
                    row = 0
                    while row < count and (rows[row, 0] != low or rows[row, 1] != high):
                        row += 1
                    if row == count:
                        rows[row, 0], rows[row, 1] = low, high
                        rows[row, 5], rows[row, 6], rows[row, 7] = 2 * z, 2 * y, 2 * x
                        rows[row, 5 + axis] += step
                        count += 1
                    rows[row, 2 + axis] += 1
    return count
