"""The bank of 36 oriented step filters."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch
from torch.nn import functional as F

from stc.arrays.smoothing import smooth

ORIENTATIONS = 36
FLOOR = 0.002  # weaker responses are noise; zeroing them makes a calm interior one face
LENGTH, REACH = 13, 4  # px: a step runs this long, and reaches this far to each side
SIGMA = 1.4  # px, of the smoothing of the response


@cache
def kernels() -> torch.Tensor:
    """Returns the filters for 0 to 170 degrees; the other 18 are their negatives.

    Angles run clockwise from the x axis. A filter gives the mean of the map on its left minus that on its
    right, so it answers to an edge with membrane on the left and interior on the right.
    """
    radius = int(np.hypot(LENGTH / 2, REACH + 0.5))
    y, x = np.mgrid[-radius : radius + 1, -radius : radius + 1]
    angles = np.arange(ORIENTATIONS // 2)[:, None, None] * 2 * np.pi / ORIENTATIONS
    along, left = x * np.cos(angles) + y * np.sin(angles), x * np.sin(angles) - y * np.cos(angles)
    # Soft sides, so that all angles are drawn alike on the pixel grid.
    inside = (LENGTH / 2 + 0.5 - abs(along)).clip(0, 1) * (REACH + 1 - abs(left)).clip(0, 1)
    steps = left.clip(-1, 1) * inside
    return torch.tensor(2 * steps / abs(steps).sum((1, 2), keepdims=True), dtype=torch.float32)[:, None]


def _responses(probabilities: torch.Tensor) -> Iterator[torch.Tensor]:
    """Yields the responses as (18, rows, width), band by band. On a CPU a band fits in the cache."""
    weights = kernels().to(probabilities.device)
    radius, rows = weights.shape[-1] // 2, 32 if probabilities.is_cpu else len(probabilities)
    padded = F.pad(probabilities[None, None], [radius] * 4, mode="replicate")
    for top in range(0, len(probabilities), rows):
        yield F.conv2d(padded[:, :, top : top + rows + 2 * radius], weights)[0]


def edge_response(probabilities: torch.Tensor) -> np.ndarray:
    """Returns each pixel's largest response, smoothed. It is computed on the map's device."""
    response = torch.cat([band.abs_().amax(0) for band in _responses(probabilities)])
    return smooth(F.threshold(response, FLOOR, 0.0), SIGMA).cpu().numpy()


def orientation(probabilities: torch.Tensor) -> np.ndarray:
    """Returns the angle in radians of the filter with the largest response."""
    best = torch.cat([torch.cat([band, -band]).max(0).indices for band in _responses(probabilities)])
    return (best * (2 * np.pi / ORIENTATIONS)).cpu().numpy()
