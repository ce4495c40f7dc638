"""Neurons on a coarse grid of cells that are about cubes, where they are small enough to be held whole."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stc.arrays.compiled import compiled

# The side of a cell is this share of the voxel's longest, within these nm. Finer cells would only show the
# terraces between sections.
SIDE_SHARE, SIDES = 0.6, (10.0, 20.0)


def cell_for(voxel: Sequence[float]) -> tuple[int, ...]:
    """How many voxels of that size in nm a cell has along each axis."""
    side = float(np.clip(SIDE_SHARE * max(voxel), *SIDES))
    return tuple(max(round(side / each), 1) for each in voxel)


@dataclass(frozen=True)
class Body:
    """One neuron, as the cells that hold any of it."""

    places: np.ndarray  # (cells, 3), counted in cells
    counts: np.ndarray  # its voxels in each
    cell: Sequence[int]  # voxels along each axis
    voxel: Sequence[float]  # nm

    @classmethod
    def of(
        cls, parts: Sequence[tuple[np.ndarray, np.ndarray]], cell: Sequence[int], voxel: Sequence[float]
    ) -> "Body":
        """From the places and counts of its parts, which may have cells in common."""
        places, counts = map(np.concatenate, zip(*parts, strict=True))
        keys = np.ravel_multi_index((places - places.min(0)).T, np.ptp(places, axis=0) + 1)
        _, first, index = np.unique(keys, return_index=True, return_inverse=True)
        return cls(places[first], np.bincount(index, counts), cell, voxel)

    @property
    def shares(self) -> np.ndarray:
        return self.counts / math.prod(self.cell)

    @property
    def spacing(self) -> np.ndarray:
        return np.multiply(self.cell, self.voxel, dtype=float)

    @property
    def volume(self) -> float:
        return float(self.counts.sum(dtype=float)) * math.prod(self.voxel)

    def in_nm(self, places: np.ndarray) -> np.ndarray:
        """From places on its grid to nm from the centre of the first voxel."""
        return (places * np.array(self.cell) + (np.array(self.cell) - 1) / 2) * self.voxel

    def coarser(self, factors: Sequence[int]) -> "Body":
        cell = np.multiply(self.cell, factors).tolist()
        return Body.of([(self.places // factors, self.counts)], cell, self.voxel)


def count_cells(labels: np.ndarray, cell: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each label but 0 and each cell that holds some of it: the label, the cell and the count of voxels.

    They come by rising label. Cells are numbered row by row through a grid of the shape `grid_of`.
    """
    room = int(np.count_nonzero(labels))  # pages that stay untouched take no memory
    found = np.empty(room, labels.dtype), np.empty(room, np.uint32), np.empty(room, np.uint16)
    count = _count(np.ascontiguousarray(labels), tuple(cell), *found)
    order = found[0][:count].argsort(stable=True)
    return found[0][order], found[1][order], found[2][order]


def grid_of(shape: Sequence[int], cell: Sequence[int]) -> tuple[int, ...]:
    return tuple(-(-side // each) for side, each in zip(shape, cell, strict=True))


@compiled
def _count(
    labels: np.ndarray,
    sides: tuple,
    ids: np.ndarray,
    cells: np.ndarray,
    counts: np.ndarray,
) -> int:
    (depth, height, width), count, cell = sides, 0, 0
    for z in range(0, labels.shape[0], depth):
        for y in range(0, labels.shape[1], height):
            for x in range(0, labels.shape[2], width):
                first = count
                for w in range(z, min(z + depth, labels.shape[0])):
                    for v in range(y, min(y + height, labels.shape[1])):
                        for u in range(x, min(x + width, labels.shape[2])):
                            label = labels[w, v, u]
                            if label:
                                row = first
                                while row < count and ids[row] != label:
                                    row += 1
                                if row == count:
                                    ids[row], cells[row], counts[row] = label, cell, 0
                                    count += 1
                                counts[row] += 1
                cell += 1
    return count
