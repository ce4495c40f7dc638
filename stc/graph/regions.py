"""The region graph: a node for each region of a section, and an edge for each boundary between two."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from stc.arrays.compiled import compiled
from stc.arrays.labels import faces_between
from stc.arrays.sums import minima_by_label, moments_and_boxes, sums_by_label

Cues = dict[str, np.ndarray]  # pictures of a section, or their sums, by name

LARGEST_ODDS = float(logit(0.99))  # a map says no more by being surer than this
BINS = 32  # of the map's log odds along a boundary


@dataclass(frozen=True)
class RegionGraph:
    """Nearly all that it knows is a sum over pixels, so merging regions needs no second look at them."""

    fragments: np.ndarray  # (height, width): each pixel's fragment, from 0
    nodes: np.ndarray  # (fragments,): the node that holds each
    edges: np.ndarray  # (edges, 2): two nodes, the lower first
    along: Cues  # (edges,): sums along each boundary, among them its "length" and the map's "height"
    within: Cues  # (nodes,): sums over each region, among them its "area"
    heights: np.ndarray  # (edges, BINS): a histogram of the map along each boundary
    floors: np.ndarray  # (nodes,): the lowest value of the map in each region

    def __len__(self) -> int:
        return len(self.floors)

    @classmethod
    def of(cls, fragments: np.ndarray, probabilities: np.ndarray, along: Cues, within: Cues) -> "RegionGraph":
        """A node for each fragment. The pictures `along` and `within` are summed on edges and in nodes."""
        flat, cracks = fragments.ravel(), faces_between(fragments)
        count = int(flat.max()) + 1
        edges, edge = distinct_edges(flat[cracks].T, count)
        height = probabilities.ravel()[cracks].max(0)
        on_cracks = {name: picture.ravel()[cracks].mean(0) for name, picture in along.items()}
        on_cracks = {"length": np.ones(len(edge)), "height": height} | on_cracks
        in_regions = {name: sums_by_label(fragments, picture, count) for name, picture in within.items()}
        bins = ((logit(height) / LARGEST_ODDS + 1) * BINS / 2).clip(0, BINS - 1).astype(int)
        return cls(
            fragments,
            np.arange(count),
            edges,
            {name: np.bincount(edge, values, len(edges)).astype(float) for name, values in on_cracks.items()},
            {"area": moments_and_boxes(fragments, count)[0][:, 0].copy()} | in_regions,
            np.bincount(edge * BINS + bins, minlength=len(edges) * BINS).reshape(-1, BINS).astype(np.float32),
            minima_by_label(fragments, probabilities, count).clip(max=1),
        )

    def merged(self, groups: np.ndarray) -> "RegionGraph":
        """The graph in which the nodes that have one number in `groups` are one node."""
        numbers, node = np.unique(groups, return_inverse=True)
        ends = node[self.edges]
        kept = np.flatnonzero(ends[:, 0] != ends[:, 1])
        edges, edge = distinct_edges(ends[kept], len(numbers))
        floors = np.ones(len(numbers), np.float32)
        np.minimum.at(floors, node, self.floors)
        return RegionGraph(
            self.fragments,
            node[self.nodes],
            edges,
            {name: np.bincount(edge, sums[kept], len(edges)) for name, sums in self.along.items()},
            {name: np.bincount(node, sums) for name, sums in self.within.items()},
            _added_rows(self.heights[kept], edge, len(edges)),
            floors,
        )

    def picture(self) -> np.ndarray:
        """Each pixel's node."""
        return self.nodes[self.fragments]

    def paint_edges(self, values: np.ndarray) -> np.ndarray:
        """A picture with each edge's value on both sides of its boundary, and NaN elsewhere."""
        nodes = self.picture()
        cracks, painted = faces_between(nodes), np.full(nodes.shape, np.nan, np.float32)
        painted.flat[cracks] = values[distinct_edges(nodes.ravel()[cracks].T, len(self))[1]]
        return painted

    def height_quantile(self, share: float) -> np.ndarray:
        """For each boundary, the log odds of the map that this share of its length lies under."""
        position = _bins_up_to(self.heights, np.floor(self.along["length"] * share) + 0.5)
        return (2 * position / BINS - 1) * LARGEST_ODDS


@compiled
def _added_rows(rows: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, rows.shape[1]), rows.dtype)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            sums[groups[row], column] += rows[row, column]
    return sums


@compiled
def _bins_up_to(histograms: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """For each histogram, how many bins it takes to count to its rank, the last one in part."""
    positions = np.zeros(len(ranks))
    for row, left in enumerate(ranks):
        for count in histograms[row]:
            if count >= left:
                positions[row] += left / count
                break
            positions[row] += 1
            left -= count
    return positions


def distinct_edges(pairs: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Each pair of nodes once, the lower first, and which of these each of `pairs` is."""
    first, second = pairs.astype(np.int64).T
    keys, edge = np.unique(np.minimum(first, second) * nodes + np.maximum(first, second), return_inverse=True)
    return np.column_stack(np.divmod(keys, nodes)), edge
