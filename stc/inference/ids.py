"""Hands out the ids of a stack: from 1, section after section, so that no two sections share one."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import DTypeLike


def id_ranges(counts: Iterable[int]) -> list[range]:
    """The ids of each section, from how many neurons each has."""
    ends = np.cumsum([1, *counts]).tolist()
    return list(map(range, ends, ends[1:]))


def id_type(ranges: list[range]) -> np.dtype:
    return np.promote_types(np.uint16, np.min_scalar_type(ranges[-1].stop - 1))


def with_ids(labels: np.ndarray, ids: range, dtype: DTypeLike) -> np.ndarray:
    """A section's own labels, which count from 1, as those of the stack."""
    return (labels.astype(dtype) + (ids.start - 1)) * (labels > 0)
