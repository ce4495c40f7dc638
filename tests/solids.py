"""Drawn solids, in nm."""

import numpy as np


def points_of(extent, voxel):
    """The centres of the voxels along z, y and x, shaped to broadcast."""
    return np.ix_(
        *(np.arange(0, side, step, dtype=np.float32) for side, step in zip(extent, voxel, strict=True))
    )


def capsule(points, a, b, radius):
    """All within `radius` of the line from a to b."""
    offsets, line = [p - start for p, start in zip(points, a, strict=True)], np.subtract(b, a)
    along = (sum(o * step for o, step in zip(offsets, line, strict=True)) / max(line @ line, 1)).clip(0, 1)
    return sum((o - along * step) ** 2 for o, step in zip(offsets, line, strict=True)) <= radius**2


def tube(points, middle, direction, radius, length):
    """A cylinder with flat ends, along a `direction` of length 1."""
    offsets = [p - np.float32(start) for p, start in zip(points, middle, strict=True)]
    along = sum(o * np.float32(step) for o, step in zip(offsets, direction, strict=True))
    return (sum(o**2 for o in offsets) - along**2 < radius**2) & (abs(along) < length / 2)


def is_closed(faces):
    """Whether each edge borders just two faces, which run along it in opposite directions."""
    starts, ends = faces.ravel().astype(np.int64), np.roll(faces, 1, axis=1).ravel().astype(np.int64)
    forward, backward = np.sort(starts << 32 | ends), np.sort(ends << 32 | starts)
    return np.array_equal(forward, backward) and bool(np.diff(forward).all())
