"""A distance transform that stops at a given depth, which makes it several times faster than SciPy's."""

import numpy as np

from stc.arrays.compiled import compiled


def depth_inside(mask: np.ndarray, deepest: int) -> np.ndarray:
    """Returns each pixel's or voxel's distance to the nearest one outside `mask`, at most `deepest`."""
    if mask.ndim == 2:
        return _in_section(mask, deepest)
    squares = np.stack([np.rint(_in_section(each, deepest) ** 2).astype(np.int32) for each in mask])
    least = squares.copy()
    for step in range(1, min(deepest, len(mask))):
        _lower(least[step:].ravel(), squares[:-step].ravel(), np.int32(step**2))
        _lower(least[:-step].ravel(), squares[step:].ravel(), np.int32(step**2))
    return np.sqrt(least, dtype=np.float32)


@compiled
def _in_section(mask: np.ndarray, deepest: int) -> np.ndarray:
    height, width = mask.shape
    upright = np.empty((height, width), np.int32)  # the distance along its column alone
    above = np.full(width, deepest, np.int32)
    for y in range(height):
        row, inside = upright[y], mask[y]
        for x in range(width):
            row[x] = min(above[x] + 1, deepest) * inside[x]
        above = row
    for y in range(height - 2, -1, -1):
        _lower(upright[y], upright[y + 1], np.int32(1))
    depth = np.empty((height, width), np.float32)
    squares, least = np.full(width + 2 * deepest, deepest**2, np.int32), np.empty(width, np.int32)
    for y in range(height):
        for x in range(width):
            squares[deepest + x] = least[x] = upright[y, x] ** 2
        for step in range(-deepest, deepest + 1):
            _lower(least, squares[deepest + step :], np.int32(step**2))
        for x in range(width):
            depth[y, x] = np.sqrt(np.float32(least[x]))
    return depth


@compiled
def _lower(least: np.ndarray, others: np.ndarray, more: np.int32) -> None:
    for x in range(len(least)):
        least[x] = min(least[x], np.int32(others[x] + more))
