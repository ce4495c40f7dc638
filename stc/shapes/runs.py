"""Sets of voxels as runs along x, so that their cost follows their outline and not their box.

A run is the key of its first voxel and the key after its last. Keys count through the volume row by row, with
one more voxel at the end of each row, which keeps the rows apart.
"""

from collections.abc import Sequence

import numpy as np

NO_RUNS = np.zeros((0, 2), np.int64)


def strides_of(shape: Sequence[int]) -> np.ndarray:
    """The steps from one key to the next along z, y and x."""
    return np.array([shape[1] * (shape[2] + 1), shape[2] + 1, 1])


def places_of(keys: np.ndarray, shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    rows, x = np.divmod(keys, shape[2] + 1)
    return *np.divmod(rows, shape[1]), x


def runs_of(labels: np.ndarray, corner: Sequence[int], shape: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """The runs of all labels but 0 in a block at that corner of a volume, and the label of each."""
    is_first = np.ones(labels.shape, bool)
    np.not_equal(labels[..., 1:], labels[..., :-1], out=is_first[..., 1:])
    firsts = np.flatnonzero(is_first)
    places = np.unravel_index(firsts, labels.shape)
    ids, starts = labels[places], strides_of(shape) @ (places + np.array(corner)[:, None])
    return ids[ids != 0], np.column_stack([starts, starts + np.diff(firsts, append=labels.size)])[ids != 0]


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
