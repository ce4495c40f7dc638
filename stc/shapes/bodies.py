"""Neurons on a coarse grid of cells that are about cubes, on which meshes and skeletons are made."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stc.arrays.compiled import compiled
from stc.shapes.runs import places_of
from stc.shapes.solids import Solid


@dataclass(frozen=True)
class Body:
    """A body is the cells that hold any of a solid. Its grid starts at the corner of the volume."""

    places: np.ndarray  # (cells, 3), counted in cells; sorted by z, y and x
    shares: np.ndarray  # of each, that the solid takes up
    cell: np.ndarray  # voxels along each axis
    voxel: Sequence[float]  # nm

    @classmethod
    def of(cls, solid: Solid, side: float) -> "Body":
        """Its cells measure about `side` nm, or else one voxel."""
        cell = np.array([max(round(side / each), 1) for each in solid.voxel])
        z, y, x = places_of(solid.runs[:, 0], solid.shape)
        runs = np.column_stack([z // cell[0], y // cell[1], x, x + np.diff(solid.runs)[:, 0]])
        runs = runs[np.argsort(runs[:, 0] * solid.shape[1] + runs[:, 1], stable=True)]
        # Pages that stay untouched take no memory.
        room = np.empty(((np.diff(solid.runs) // cell[2] + 2).sum(), 4), np.int32)
        found = room[: _count(runs, cell[2], np.zeros(solid.shape[2] // cell[2] + 1, np.int32), room)]
        return cls(found[:, :3], found[:, 3] / math.prod(cell), cell, solid.voxel)

    @property
    def spacing(self) -> np.ndarray:
        return np.multiply(self.cell, self.voxel, dtype=float)

    def in_nm(self, places: np.ndarray) -> np.ndarray:
        """From places on its grid to nm from the centre of the first voxel."""
        return (places * self.cell + (self.cell - 1) / 2) * self.voxel


@compiled
def _count(runs: np.ndarray, width: int, sums: np.ndarray, found: np.ndarray) -> int:
    """Lists each cell's place and count of voxels, from runs that are sorted by their row of cells."""
    count, low, high = 0, len(sums), 0
    for index in range(len(runs)):
        z, y, start, stop = runs[index, 0], runs[index, 1], runs[index, 2], runs[index, 3]
        for x in range(start // width, (stop - 1) // width + 1):
            sums[x] += min(stop, (x + 1) * width) - max(start, x * width)
        low, high = min(low, start // width), max(high, (stop - 1) // width)
        if index + 1 == len(runs) or runs[index + 1, 0] != z or runs[index + 1, 1] != y:
            for x in range(low, high + 1):
                if sums[x]:
                    found[count, 0], found[count, 1], found[count, 2], found[count, 3] = z, y, x, sums[x]
                    count, sums[x] = count + 1, 0
            low, high = len(sums), 0
    return count
