"""Judges each wall between two segments as a whole, which the local constraints of the ILP cannot."""

import numba
import numpy as np
from scipy.special import expit, logit

from stc.graph.planar import Graph
from stc.ilp.compact import Layout
from stc.ilp.dual import repair
from stc.outlines import grow, pieces


class Walls:
    """The segments of a labelling, flooded until they meet, and the map along the lines where they do.

    `clusters` arguments give each segment the segment that it has been merged into.
    """

    def __init__(self, graph: Graph, membrane: np.ndarray, probabilities: np.ndarray) -> None:
        self.graph, self.segments = graph, pieces(~membrane[graph.faces], 0)
        self.cells = cells = grow(self.segments, probabilities)
        self.count = int(cells.max()) + 1
        width = cells.shape[1]
        across = np.flatnonzero(np.diff(cells, axis=1, append=cells[:, -1:]))
        down = np.flatnonzero(cells[1:] != cells[:-1])
        cracks = np.array([np.r_[across, down], np.r_[across + 1, down + width]])
        heights = probabilities.ravel()[cracks].max(0)
        order = np.argsort(heights, kind="stable")
        self.cracks, self.heights = cracks[:, order], heights[order]
        self.sides = cells.ravel()[self.cracks]
        self.areas = np.bincount(self.segments.ravel())
        self.masses = np.bincount(self.segments.ravel(), probabilities.ravel())

    def features(self, clusters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of clusters that share a wall, and a row of features for each."""
        u, v = clusters[self.sides]
        standing = np.flatnonzero(u != v)
        keys = (np.minimum(u, v) * self.count + np.maximum(u, v))[standing]
        order = np.argsort(keys, kind="stable")  # within a wall, the heights stay sorted
        keys, starts, lengths = np.unique(keys[order], return_index=True, return_counts=True)
        heights, pairs = self.heights[standing[order]], np.c_[keys // self.count, keys % self.count]
        areas = np.bincount(clusters, self.areas)
        inside = np.sort((np.bincount(clusters, self.masses) / areas.clip(1))[pairs])
        perimeters = np.bincount(pairs.ravel(), lengths.repeat(2))
        mean = np.bincount(np.arange(len(keys)).repeat(lengths), heights) / lengths
        quantiles = [heights[starts + (lengths * share).astype(int)] for share in (0, 0.25, 0.5)]
        levels = logit(np.c_[mean, *quantiles, inside].clip(0.01, 0.99))
        sizes = np.log(np.c_[lengths, np.sort(areas[pairs])])
        return pairs, np.c_[levels, sizes, lengths / perimeters[pairs].min(1), np.ones(len(keys))]

    def merge(self, weights: np.ndarray, level: float) -> np.ndarray:
        """Removes the walls that are less likely than `level` by a logistic model, the weakest first.

        A cluster takes one merge a round, so that each wall is judged again once it has grown.
        """
        clusters = np.arange(self.count)
        while True:
            pairs, features = self.features(clusters)
            likelihood = expit(features @ weights)
            weak = np.flatnonzero(likelihood < level)
            if not len(weak):
                return clusters
            target, busy = np.arange(self.count), np.zeros(self.count, bool)
            for a, b in pairs[weak[np.argsort(likelihood[weak], kind="stable")]]:
                if not (busy[a] or busy[b]):
                    target[b] = a
                busy[a] = busy[b] = True
            clusters = target[clusters]

    def dissolve(self, layout: Layout, clusters: np.ndarray) -> np.ndarray:
        """The labelling without the walls inside clusters. It is feasible again, and keeps clusters apart."""
        graph = self.graph
        doomed = np.zeros(len(graph.areas), bool)
        doomed[graph.faces.ravel()[self.cracks[:, np.equal(*clusters[self.sides])]]] = True
        doomed[graph.sides[doomed[graph.sides].any(1)]] = True  # a wall may be several faces thick
        doomed[0] = False
        owners = np.zeros(len(doomed), np.int64)
        owners[graph.faces] = clusters[self.segments]
        _wear_away(layout, owners, np.flatnonzero(doomed & (owners == 0)))
        return repair(layout, owners == 0)  # Eq. 7 takes the loose ends that are left


@numba.njit(cache=True, nogil=True)
def _wear_away(layout: Layout, owners: np.ndarray, doomed: np.ndarray) -> None:
    """Gives each doomed face to the cluster beside it, unless it would touch another or break Eq. 4."""
    changed = True
    while changed:
        changed = False
        for face in doomed[owners[doomed] == 0]:
            around = owners[layout.other[layout.first[face] : layout.first[face + 1]]]
            owner = around.max()
            if owner and ((around == 0) | (around == owner)).all():
                owners[face] = owner
                for spokes in layout.crossings:
                    active = 0
                    for half in spokes:
                        active += (owners[layout.own[half]] > 0) != (owners[layout.other[half]] > 0)
                    if active == 4:
                        owners[face] = 0
                changed |= owners[face] > 0
