"""Checks and small operations on label images that the scores share."""

import numpy as np
from numpy.typing import ArrayLike

from stc.arrays.labels import UNLABELLED
from stc.errors import InputError


def checked_pair(truth: ArrayLike, labels: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Returns both as 2D integer arrays of one shape. Only the truth may have unlabelled pixels."""
    first, second = _checked(truth, "truth", UNLABELLED), _checked(labels, "labels", 0)
    if first.shape != second.shape:
        raise InputError(
            f"The truth has shape {first.shape} and the labels {second.shape}. Give two of the same section."
        )
    return first, second


def _checked(image: ArrayLike, name: str, lowest: int) -> np.ndarray:
    ids = np.asarray(image)
    if ids.ndim != 2 or not ids.size:
        raise InputError(f"{name}: shape {ids.shape} is not a 2D image. Score one section at a time.")
    if ids.dtype.kind == "b" or (ids.dtype.kind == "f" and (np.isfinite(ids) & (ids == ids.round())).all()):
        ids = ids.astype(np.int64)
    if ids.dtype.kind not in "iu" or ids.min() < lowest:
        also = f" and {lowest} for unlabelled" if lowest else ""
        raise InputError(
            f"{name}: not a label image. Give whole numbers from 0 up, with 0 for membrane{also}."
        )
    return ids


def renumber(image: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the image with ids 1, 2, ... for its own, and the old id of each new one. 0 stays 0."""
    flat = image.ravel()
    # Ids come in long runs, so only the first pixel of each run is sorted.
    starts = np.flatnonzero(np.r_[True, flat[1:] != flat[:-1]])
    ids = np.union1d(flat[starts], np.zeros(1, flat.dtype))
    dense = np.repeat(np.searchsorted(ids, flat[starts]), np.diff(starts, append=flat.size))
    return dense.reshape(image.shape), ids
