"""Where two neurons touch, directly or across a membrane, and over what area.

Along each axis, the lines that pass from one neuron into another count the contact's projection on that axis.
Each line is weighted by the cosine of the contact's slant there, so the three projections add up to its area.
Adding up the faces of voxels instead would make a slanted contact up to 73% too large.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stc.arrays.compiled import compiled

WIDEST_GAP = 60.0  # nm along an axis, and at least one voxel
PATCH = 120.0  # nm, and at least two voxels: the parts of a contact, of which the largest gives its point
BASE = 2.5  # voxels of height, over whose length to either side a slope is measured
SAMPLED = 7  # the slant is measured at one line in so many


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
    bases = np.rint(BASE * np.divide.outer(voxel, voxel)).clip(1).astype(int)
    sizes = *map(np.array, (inner, patch, reach_for(voxel))), bases, np.array(voxel, float)
    rows = _patches(np.ascontiguousarray(labels, np.int32), *sizes)
    areas = rows[:, 5]
    return Contacts.pooled([Contacts(rows[:, :2].astype(np.int32), areas, rows[:, 2:5], areas)])


@compiled
def _patches(
    labels: np.ndarray,
    inner: np.ndarray,
    patch: np.ndarray,
    reach: np.ndarray,
    bases: np.ndarray,
    voxel: np.ndarray,
) -> np.ndarray:
    """A row for each patch and pair: the labels, a point, and the area."""
    most = 3 * patch[0] * patch[1] * patch[2]
    rows, count, sums = np.zeros((2 * most, 6)), 0, np.zeros((most, 3, 3))
    for z in range(0, inner[0], patch[0]):
        for y in range(0, inner[1], patch[1]):
            for x in range(0, inner[2], patch[2]):
                if len(rows) < count + most:
                    rows = np.concatenate((rows, np.zeros_like(rows)))
                stops = min(z + patch[0], inner[0]), min(y + patch[1], inner[1]), min(x + patch[2], inner[2])
                count += _crossings(labels, (z, y, x), stops, reach, bases, voxel, rows[count:], sums)
    return rows[:count]


@compiled
def _crossings(
    labels: np.ndarray,
    starts: tuple,
    stops: tuple,
    reach: np.ndarray,
    bases: np.ndarray,
    voxel: np.ndarray,
    rows: np.ndarray,
    sums: np.ndarray,
) -> int:
    """Fills the rows of one patch, and returns their count.

    For each row and axis, `sums` gets the count of lines, that of the sampled ones, and their cosines.
    """
    flat, shape = labels.ravel(), labels.shape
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
                    ours, theirs = flat[at], flat[at + step * stride]
                    if not theirs or ours == theirs:
                        continue
                    row, low, high = 0, min(ours, theirs), max(ours, theirs)
                    while row < count and (rows[row, 0] != low or rows[row, 1] != high):
                        row += 1
                    if row == count:
                        rows[row, 0], rows[row, 1], rows[row, 2], rows[row, 3], rows[row, 4] = (
                            low,
                            high,
                            z,
                            y,
                            x,
                        )
                        rows[row, 2 + axis] += step / 2
                        sums[row], count = 0, count + 1
                    is_sampled = (z + 2 * y + 3 * x) % SAMPLED == 0
                    if is_sampled or not sums[row, axis, 0]:
                        weight = 1.0 if is_sampled else 1e-3  # the first line counts only if none is sampled
                        cosine = _cosine(flat, shape, (z, y, x), axis, step, furthest, bases[axis], voxel)
                        sums[row, axis, 1] += weight
                        sums[row, axis, 2] += weight * cosine
                    sums[row, axis, 0] += 1
    for row in range(count):
        for axis in range(3):
            if sums[row, axis, 0]:
                face = voxel[0] * voxel[1] * voxel[2] / voxel[axis]
                rows[row, 5] += face * sums[row, axis, 0] * sums[row, axis, 2] / sums[row, axis, 1]
    return count


@compiled
def _cosine(
    flat: np.ndarray,
    shape: tuple,
    place: tuple,
    axis: int,
    step: int,
    reach: int,
    bases: np.ndarray,
    voxel: np.ndarray,
) -> float:
    """The cosine between a line and the contact's normal, from where the lines beside it cross the contact.

    A face at a right angle crosses none of them, so an edge stays sharp.
    """
    strides, squares = (shape[1] * shape[2], shape[2], 1), 1.0
    at = place[0] * strides[0] + place[1] * strides[1] + place[2]
    pair, first = (flat[at], flat[at + step * strides[axis]]), at - place[axis] * strides[axis]
    for other in ((axis + 1) % 3, (axis + 2) % 3):
        rise, run, is_narrow = 0.0, 0, True
        for sign in (-1, 1):
            base, height = bases[other], -1.0
            while base > 0 and height < 0:
                if 0 <= place[other] + sign * base < shape[other]:
                    line = first + sign * base * strides[other], strides[axis], shape[axis]
                    height = _crossing(flat, line, place[axis], pair, reach)
                if height < 0:
                    base //= 2
            if base > 0:
                rise, run = rise + sign * (height - place[axis] - step / 2), run + base
            is_narrow = is_narrow and base < bases[other]
        if is_narrow and voxel[axis] > voxel[other]:  # a ledge of a steep wall, which is one section high
            rise, run = max(abs(rise), 1.0), run + 1
        squares += (rise * voxel[axis] / (max(run, 1) * voxel[other])) ** 2
    return 1 / np.sqrt(squares)


@compiled
def _crossing(flat: np.ndarray, line: tuple, start: int, pair: tuple, reach: int) -> float:
    """Where a line passes from the first label into the second, near `start`; else -1."""
    (first, stride, length), at = line, start
    while at > max(start - 4 * reach, 0) and flat[first + at * stride] != pair[0]:
        at -= 1
    if flat[first + at * stride] != pair[0]:
        return -1.0
    while at < min(start + 4 * reach, length - 1) and flat[first + (at + 1) * stride] == pair[0]:
        at += 1
    for beyond in range(at + 1, min(at + reach + 1, length)):
        if flat[first + beyond * stride]:
            return (at + beyond) / 2 if flat[first + beyond * stride] == pair[1] else -1.0
    return -1.0
