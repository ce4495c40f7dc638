"""A neuron as one solid, from which its volume, mesh and skeleton all come."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stc.shapes.runs import NO_RUNS, holds, overlapped, places_of, strides_of, united


@dataclass(frozen=True)
class Solid:
    """A neuron's voxels, with the edge of the imaged tissue, where it is cut and has no membrane."""

    runs: np.ndarray  # united
    shape: Sequence[int]  # of the volume
    voxel: Sequence[float]  # nm
    outside: np.ndarray = field(default_factory=NO_RUNS.copy)  # united runs of the volume without tissue

    @property
    def volume(self) -> float:
        return float(np.diff(self.runs).sum()) * math.prod(self.voxel)

    @functools.cached_property
    def is_cut(self) -> bool:
        return any(self._meet_edge(self.runs, axis).any() for axis in range(3))

    def holds(self, points: np.ndarray) -> np.ndarray:
        """Whether it holds each of these points, in nm from the centre of the first voxel."""
        keys, is_within = self._keys(points)
        return is_within & holds(self.runs, keys)

    def is_imaged(self, points: np.ndarray) -> np.ndarray:
        keys, is_within = self._keys(points)
        return is_within & ~holds(self.outside, keys) if len(self.outside) else is_within

    def filled(self) -> "Solid":
        """The solid with its cavities, such as a nucleus or a mitochondrion that has another label.

        The tissue's edge may have opened a cavity. It still counts if the neuron bounds it on both sides
        along one axis, which is not so for a corner of the volume that the neuron merely cuts off.
        """
        first, count = overlapped(self.outside, self.runs[0, 0] - 1, self.runs[-1, 1] + 1)
        walls = united(self.runs, self.outside[first : first + count], self._row_ends())
        gaps = np.r_[-1, walls.ravel(), self.shape[0] * strides_of(self.shape)[0] + 1].reshape(-1, 2)
        is_short = np.equal(*(gaps // (self.shape[2] + 1)).T)  # the others leave their row, and so are open
        short, links = np.flatnonzero(is_short), []
        if not len(short):
            return self
        for axis, place in enumerate(places_of(gaps[short, 0], self.shape)[:2]):
            for step in (-1, 1):
                own = short[(place + step >= 0) & (place + step < self.shape[axis])]
                first, count = overlapped(gaps, *(gaps[own] + step * strides_of(self.shape)[axis]).T)
                others = np.arange(count.sum()) + (first + count - count.cumsum()).repeat(count)
                links.append([own.repeat(count), others])
        ends = np.hstack(links)
        graph = sparse.csr_array((np.ones(ends.shape[1], bool), ends), (len(gaps),) * 2)
        spaces = csgraph.connected_components(graph, directed=False)[1]
        short = short[~np.isin(spaces[short], spaces[~is_short])]
        is_bounded = [
            ~np.isin(spaces[short], spaces[short[self._meet_edge(gaps[short], axis)]]) for axis in range(3)
        ]
        return replace(self, runs=united(self.runs, gaps[short[np.any(is_bounded, 0)]]))

    def _row_ends(self) -> np.ndarray:
        """The voxels before and after each row in which a cavity could open onto the first or last column."""
        z, y, x = places_of(self.runs.ravel(), self.shape)
        if not (at_end := (x == 0) | (x == self.shape[2])).any():
            return NO_RUNS
        sections, rows = (np.arange(each[at_end].min(), each[at_end].max() + 1) for each in (z, y))
        firsts = np.add.outer(sections * self.shape[1], rows).ravel() * (self.shape[2] + 1)
        return np.r_[firsts - 1, firsts + self.shape[2]][:, None] + [0, 1]

    def _meet_edge(self, runs: np.ndarray, axis: int) -> np.ndarray:
        """Whether each run has a neighbour along that axis that was not imaged."""
        stride = strides_of(self.shape)[axis]
        first, last = (places_of(keys, self.shape)[axis] for keys in (runs[:, 0], runs[:, 1] - 1))
        before, after = (overlapped(self.outside, *(runs + step).T)[1] > 0 for step in (-stride, stride))
        return (first == 0) | (last == self.shape[axis] - 1) | before | after

    def _keys(self, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        z, y, x = np.moveaxis(np.rint(points / self.voxel).astype(np.int64), -1, 0)
        depth, height, width = self.shape
        is_within = (z >= 0) & (z < depth) & (y >= 0) & (y < height) & (x >= 0) & (x < width)
        return (z * height + y) * (width + 1) + x, is_within
