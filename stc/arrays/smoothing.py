"""Gaussian blurs, as sums of shifted copies. These beat a convolution of one channel."""

from typing import TYPE_CHECKING

import numpy as np

from stc.arrays.compiled import compiled

if TYPE_CHECKING:  # the process that only hands out tasks does without it
    import torch


def smooth(picture: "torch.Tensor", sigma: float) -> "torch.Tensor":
    """Blurs a picture with a Gaussian of `sigma` px, on the tensor's device."""
    from torch.nn import functional as F

    taps = _taps(sigma)
    radius = len(taps) // 2
    picture = F.pad(picture[None], [radius] * 4, mode="replicate")[0]
    for axis in (0, 1):
        size = picture.shape[axis] - 2 * radius
        total = picture.new_zeros(picture.narrow(axis, 0, size).shape)
        for start, tap in enumerate(taps):
            total.add_(picture.narrow(axis, start, size), alpha=tap)
        picture = total
    return picture


def blur(picture: np.ndarray, sigma: float) -> np.ndarray:
    """Blurs an array with a Gaussian of `sigma` px. It may be a section or a volume."""
    picture, taps = np.ascontiguousarray(picture, np.float32), _taps(sigma).astype(np.float32)
    if picture.ndim == 2:
        return _blur(picture, taps)
    blurred = np.zeros_like(picture)
    for z, section in enumerate(blurred):
        for other, tap in enumerate(taps, z - len(taps) // 2):
            _add(section.ravel(), picture[min(max(other, 0), len(picture) - 1)].ravel(), tap)
        section[:] = _blur(section, taps)
    return blurred


def _taps(sigma: float) -> np.ndarray:
    radius = int(3 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    return taps / taps.sum()


@compiled
def _blur(picture: np.ndarray, taps: np.ndarray) -> np.ndarray:
    # Row by row, so that all sums stay in the cache.
    (height, width), radius = picture.shape, len(taps) // 2
    blurred, line = np.zeros((height, width), np.float32), np.empty(width + 2 * radius, np.float32)
    middle = line[radius : radius + width]
    for y in range(height):
        middle[:] = 0
        for start in range(len(taps)):
            _add(middle, picture[min(max(y + start - radius, 0), height - 1)], taps[start])
        line[:radius], line[radius + width :] = middle[0], middle[-1]
        for start in range(len(taps)):
            _add(blurred[y], line[start:], taps[start])
    return blurred


@compiled
def _add(total: np.ndarray, values: np.ndarray, factor: np.float32) -> None:
    for x in range(len(total)):
        total[x] += factor * values[x]
