"""Sums over the pixels of each label, run by run. Labels come in long runs, on which `bincount` is slow."""

import numpy as np

from stc.arrays.compiled import compiled

NO_BOX = (2**62, 2**62, 0, 0)  # of a label without pixels; any box that joins it replaces it


def sums_by_label(labels: np.ndarray, picture: np.ndarray, count: int) -> np.ndarray:
    """Sums a picture over each of the labels from 0 to `count` - 1."""
    return _sums(*_flat(labels, picture), count)


def minima_by_label(labels: np.ndarray, picture: np.ndarray, count: int) -> np.ndarray:
    """Returns a picture's minimum over each label, which is infinite for a label without pixels."""
    return _minima(*_flat(labels, picture), count)


def moments_and_boxes(labels: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns for each label its area and its sums of y and x; and its first row and column, and its last."""
    boxes = np.tile(np.array(NO_BOX, np.int64), (count, 1))
    return _moments(np.ascontiguousarray(labels, np.int32), boxes), boxes


def _flat(labels: np.ndarray, picture: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    if labels.shape != picture.shape:
        raise ValueError(f"labels of shape {labels.shape} do not fit a picture of shape {picture.shape}")
    return np.asarray(labels, np.int32).ravel(), np.asarray(picture, np.float32).ravel()


@compiled
def _checked(label: int, count: int) -> int:
    if not 0 <= label < count:
        raise ValueError("a label is out of range")
    return label


@compiled
def _sums(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    sums, run = np.zeros(count), 0.0
    for pixel in range(len(labels)):
        run += values[pixel]
        if pixel + 1 == len(labels) or labels[pixel + 1] != labels[pixel]:
            sums[_checked(labels[pixel], count)] += run
            run = 0.0
    return sums


@compiled
def _minima(labels: np.ndarray, values: np.ndarray, count: int) -> np.ndarray:
    minima, run = np.full(count, np.inf, np.float32), np.float32(np.inf)
    for pixel in range(len(labels)):
        run = min(run, values[pixel])
        if pixel + 1 == len(labels) or labels[pixel + 1] != labels[pixel]:
            label = _checked(labels[pixel], count)
            minima[label], run = min(minima[label], run), np.float32(np.inf)
    return minima


@compiled
def _moments(labels: np.ndarray, boxes: np.ndarray) -> np.ndarray:
    moments = np.zeros((len(boxes), 3))
    for y in range(len(labels)):
        row, first = labels[y], 0
        for last in range(len(row)):
            if last + 1 == len(row) or row[last + 1] != row[last]:
                label, length = _checked(row[last], len(boxes)), last + 1 - first
                moments[label, 0] += length
                moments[label, 1] += length * y
                moments[label, 2] += length * (first + last) / 2
                boxes[label, 0], boxes[label, 1] = min(boxes[label, 0], y), min(boxes[label, 1], first)
                boxes[label, 2], boxes[label, 3] = y, max(boxes[label, 3], last)
                first = last + 1
    return moments
