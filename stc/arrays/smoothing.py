"""Gaussian blurs."""

import numpy as np
import torch
from torch.nn import functional as F


def smooth(picture: torch.Tensor, sigma: float) -> torch.Tensor:
    """A Gaussian blur as sums of shifted copies, which beats a convolution of one channel."""
    radius = int(3 * sigma + 0.5)
    taps = np.exp(-0.5 * (np.arange(-radius, radius + 1) / sigma) ** 2)
    picture = F.pad(picture[None], [radius] * 4, mode="replicate")[0]
    for axis in (0, 1):
        size = picture.shape[axis] - 2 * radius
        total = torch.zeros_like(picture.narrow(axis, 0, size))
        for start, tap in enumerate(taps / taps.sum()):
            total.add_(picture.narrow(axis, start, size), alpha=tap)
        picture = total
    return picture


def blur(picture: np.ndarray, sigma: float) -> np.ndarray:
    return smooth(torch.as_tensor(picture, dtype=torch.float32), sigma).numpy()
