"""Hands out the ids of a stack: from 1, section after section. Only linked sections share any."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike

Ids = range | np.ndarray  # of a section's own labels 1, 2, ...


def id_ranges(counts: Iterable[int]) -> list[range]:
    """The ids of each section, from how many neurons each has."""
    ends = np.cumsum([1, *counts]).tolist()
    return list(map(range, ends, ends[1:]))


def linked_ids(segments: np.ndarray) -> np.ndarray:
    """The id of each piece of a volume: neurons are numbered in the order in which they first appear."""
    _, first, neuron = np.unique(segments, return_index=True, return_inverse=True)
    return first.argsort().argsort()[neuron] + 1


def id_type(largest: int) -> np.dtype:
    return np.promote_types(np.uint16, np.min_scalar_type(largest))


def with_ids(labels: np.ndarray, ids: Ids, dtype: DTypeLike) -> np.ndarray:
    """A section's own labels as those of the stack."""
    return np.r_[0, np.asarray(ids, np.int64)].astype(dtype)[labels]
