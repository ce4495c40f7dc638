"""Small operations on label images, in which 0 is membrane."""

import math

import numpy as np
from scipy import ndimage, sparse

UNLABELLED = -1  # in a truth: pixels that nobody traced. No loss, fit or score counts them


def neurons_of(membranes: np.ndarray) -> np.ndarray:
    """Labels from 1 the 4-connected pieces between the membranes."""
    return ndimage.label(~membranes)[0]


def touching(ids: np.ndarray) -> np.ndarray:
    """Returns the pixels of neurons that lie right beside another neuron."""
    faces, found = faces_between(ids), np.zeros(ids.shape, bool)
    found.flat[faces[:, (ids.flat[faces] > 0).all(axis=0)]] = True
    return found


def slices_of(ids: np.ndarray) -> np.ndarray:
    """Returns the neurons of a section of ids, with a membrane also where two of them touch."""
    return neurons_of((ids == 0) | touching(ids))


def without_specks(membranes: np.ndarray, least: float, weights: np.ndarray | None = None) -> np.ndarray:
    """Turns to membrane each piece that has fewer than `least` pixels, or less than that of `weights`.

    A quarter of a tiny image is enough.
    """
    labels = neurons_of(membranes)
    sizes = np.bincount(labels.ravel(), None if weights is None else weights.ravel())
    return membranes | (sizes < min(least, membranes.size / 4))[labels]


def nearest_labels(labels: np.ndarray) -> np.ndarray:
    """Gives each pixel of membrane the label of the nearest neuron, if there is one."""
    membranes = labels == 0
    if membranes.all() or not membranes.any():
        return labels
    return labels[*ndimage.distance_transform_edt(membranes, return_distances=False, return_indices=True)]


def main_neurons(pieces: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Finds the neuron that has most of each piece of the image, or is nearest to a piece without any.

    It is UNLABELLED for a piece that mostly is.
    """
    votes = np.where(truth == 0, 1, 100).ravel()
    columns = nearest_labels(truth).ravel() - UNLABELLED
    return sparse.csr_array((votes, (pieces.ravel(), columns))).argmax(1) + UNLABELLED


def faces_between(ids: np.ndarray) -> np.ndarray:
    """Returns, as (2, faces), the flat indices of all pixels or voxels that share a face and differ in id."""
    faces = []
    for axis in reversed(range(ids.ndim)):
        differs, along = np.zeros(ids.shape, bool), np.moveaxis(ids, axis, 0)
        np.not_equal(along[1:], along[:-1], out=np.moveaxis(differs, axis, 0)[:-1])
        first = np.flatnonzero(differs)
        faces.append([first, first + math.prod(ids.shape[axis + 1 :])])
    return np.hstack(faces)


def lines_between(ids: np.ndarray) -> np.ndarray:
    """Draws thin 4-connected lines between unequal ids: the first pixel of each 2x2 block that holds two."""
    padded = np.pad(ids, (0, 1), mode="edge")
    return (ids != padded[1:, :-1]) | (ids != padded[:-1, 1:]) | (ids != padded[1:, 1:])


def overlaps_of(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Returns, as (3, pairs), the labels above 0 that share pixels in two pictures, and how many."""
    a, b = first.ravel(), second.ravel()
    starts = np.flatnonzero(np.r_[True, (a[1:] != a[:-1]) | (b[1:] != b[:-1])])  # only runs are sorted
    a, b, lengths = a[starts].astype(np.int64), b[starts].astype(np.int64), np.diff(starts, append=len(a))
    kept, base = (a > 0) & (b > 0), b.max(initial=0) + 1
    keys, pair = np.unique(a[kept] * base + b[kept], return_inverse=True)
    return np.array([*np.divmod(keys, base), np.bincount(pair, lengths[kept])], np.int64)
