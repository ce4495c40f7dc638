"""Sets of voxels as runs along x, so that their cost follows their outline and not their box.

A run is the key of its first voxel and the key after its last. Keys count through the volume row by row, with
one more voxel at the end of each row, which keeps the rows apart.
"""

from collections.abc import Sequence

import numpy as np

from stc.arrays.compiled import compiled

NO_RUNS = np.zeros((0, 2), np.int64)


def strides_of(shape: Sequence[int]) -> np.ndarray:
    """The steps from one key to the next along z, y and x."""
    return np.array([shape[1] * (shape[2] + 1), shape[2] + 1, 1])


def places_of(keys: np.ndarray, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, x = np.divmod(keys, shape[2] + 1)
    return *np.divmod(rows, shape[1]), x


def runs_of(labels: np.ndarray, corner: Sequence[int], shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The runs of all labels but 0 in a block at that corner of a volume, and the label of each."""
    strides = strides_of(shape)
    found = _runs(np.ascontiguousarray(labels, np.int32), strides)
    return found[:, 0], found[:, 1:] + strides @ corner


def united(*parts: np.ndarray) -> np.ndarray:
    """All their voxels, as sorted runs that neither overlap nor abut. The functions below need that form."""
    runs = np.concatenate([NO_RUNS, *parts])
    starts, stops = np.sort(runs[:, 0], stable=True), np.sort(runs[:, 1], stable=True)
    is_apart = starts[1:] > stops[:-1]
    return np.column_stack([np.r_[starts[:1], starts[1:][is_apart]], np.r_[stops[:-1][is_apart], stops[-1:]]])


def overlapped(runs: np.ndarray, starts: np.ndarray, stops: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each span of keys, the index of the first run that it overlaps, and how many it does."""
    first = np.searchsorted(runs[:, 1], starts, "right")
    return first, np.searchsorted(runs[:, 0], stops) - first


def holds(runs: np.ndarray, keys: np.ndarray) -> np.ndarray:
    return np.searchsorted(runs.ravel(), keys, "right") % 2 == 1


@compiled
def _runs(labels: np.ndarray, strides: np.ndarray) -> np.ndarray:
    found, count, width = np.empty((0, 3), np.int64), 0, labels.shape[2]
    for z in range(labels.shape[0]):
        for y in range(labels.shape[1]):
            if len(found) < count + width:
                found = np.concatenate((found, np.empty((count + width, 3), np.int64)))
            count += _in_row(labels[z, y], z * strides[0] + y * strides[1], found[count:])
    return found[:count]


@compiled
def _in_row(row: np.ndarray, key: int, found: np.ndarray) -> int:
    count = start = 0
    for x in range(1, len(row) + 1):
        if x == len(row) or row[x] != row[start]:
            if row[start]:
                found[count, 0], found[count, 1], found[count, 2] = row[start], key + start, key + x
                count += 1
            start = x
    return count
