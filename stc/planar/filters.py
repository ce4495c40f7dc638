"""The bank of 36 oriented step filters."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cache

import numpy as np
import torch
from torch.nn import functional as F

from stc.arrays.smoothing import smooth

ORIENTATIONS = 36
FLOOR = 0.002  # weaker responses are noise; zeroing them makes a calm interior one face


@dataclass(frozen=True)
class Bank:
    """A step `length` px long that reaches `reach` px to each side, and the smoothing of its response."""

    length: int
    reach: int
    sigma: float


PAPER = Bank(13, 4, 1.4)
FINE = Bank(7, 2, 1.0)


@cache
def kernels(bank: Bank) -> torch.Tensor:
    """The filters for 0 to 170 degrees; the other 18 are their negatives.

    Angles run clockwise from the x axis. A filter gives the mean of the map on its left minus that on its
    right, so it answers to an edge with membrane on the left and interior on the right.
    """
    radius = int(np.hypot(bank.length / 2, bank.reach + 0.5))
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    angles = np.arange(ORIENTATIONS // 2)[:, None, None] * 2 * np.pi / ORIENTATIONS
    along, left = x * np.cos(angles) + y * np.sin(angles), x * np.sin(angles) - y * np.cos(angles)
    # Soft sides, so that all angles are drawn alike on the pixel grid.
    inside = (bank.length / 2 + 0.5 - abs(along)).clip(0, 1) * (bank.reach + 1 - abs(left)).clip(0, 1)
    steps = left.clip(-1, 1) * inside
    return torch.tensor(2 * steps / abs(steps).sum((1, 2), keepdims=True), dtype=torch.float32)[:, None]


def _responses(probabilities: torch.Tensor, bank: Bank) -> Iterator[torch.Tensor]:
    """(18, rows, width) for one band of rows after another. On a CPU a band is small enough for the cache."""
    weights = kernels(bank).to(probabilities.device)
    radius, rows = weights.shape[-1] // 2, 32 if probabilities.is_cpu else len(probabilities)
    padded = F.pad(probabilities[None, None], [radius] * 4, mode="replicate")
    for top in range(0, len(probabilities), rows):
        yield F.conv2d(padded[:, :, top : top + rows + 2 * radius], weights)[0]


def edge_response(probabilities: torch.Tensor, bank: Bank) -> np.ndarray:
    """Each pixel's largest response, smoothed. Computed on the map's device."""
    response = torch.cat([band.abs_().amax(0) for band in _responses(probabilities, bank)])
    return smooth(F.threshold(response, FLOOR, 0.0), bank.sigma).cpu().numpy()


def orientation(probabilities: torch.Tensor, bank: Bank) -> np.ndarray:
    """The angle in radians of the filter with the largest response."""
    best = torch.cat([torch.cat([band, -band]).max(0).indices for band in _responses(probabilities, bank)])
    return (best * (2 * np.pi / ORIENTATIONS)).cpu().numpy()


