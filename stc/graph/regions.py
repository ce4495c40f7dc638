"""The region graph: a node for each fragment or region, an edge for each contact, and statistics of both."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stc.arrays.compiled import compiled

# By name, a value or a row for each node or edge. The name says how two values merge: "min_..." and
# "max_..." as they read, and all others by adding up. So contracting needs no second look at the pixels.
Stats = dict[str, np.ndarray]

SECTION_BITS = 32  # the id of a stored fragment is its section's index, and then its number in that section
COORDINATE_BITS = 22  # of y and of x in "max_inner"; with 8 for the depth they fit a float


@dataclass(frozen=True)
class RegionGraph:
    ids: np.ndarray  # (nodes,), rising; a contracted node has the lowest of its members'
    edges: np.ndarray  # (edges, 2): the indices of two nodes, the lower first
    node_stats: Stats
    edge_stats: Stats

    def __len__(self) -> int:
        return len(self.ids)

    @classmethod
    def of_pairs(cls, pairs: np.ndarray, edge_stats: Stats) -> "RegionGraph":
        """Builds a graph from pairs of ids, which may repeat."""
        ids, ends = np.unique(pairs.astype(np.int64), return_inverse=True)
        return cls(ids, ends.reshape(-1, 2), {}, edge_stats).contract(np.arange(len(ids)))

    @classmethod
    def union(cls, graphs: Sequence["RegionGraph"]) -> "RegionGraph":
        """Unites graphs. Nodes of one id are one node, and a statistic that a graph lacks adds nothing."""
        firsts = np.cumsum([0, *map(len, graphs)])
        ids = np.concatenate([each.ids for each in graphs])
        return cls(
            ids,
            np.concatenate([each.edges + first for each, first in zip(graphs, firsts, strict=False)]),
            _stacked([(each.node_stats, len(each)) for each in graphs]),
            _stacked([(each.edge_stats, len(each.edges)) for each in graphs]),
        ).contract(np.unique(ids, return_inverse=True)[1])

    def contract(self, groups: np.ndarray) -> "RegionGraph":
        """Returns the graph of the nodes' groups, from 0 in order of their lowest ids; -1 drops a node."""
        count = int(groups.max(initial=-1)) + 1
        ends, members = groups[self.edges], np.flatnonzero(groups >= 0)
        kept = np.flatnonzero((ends[:, 0] != ends[:, 1]) & (ends.min(1, initial=0) >= 0))
        edges, edge = distinct_edges(ends[kept], max(count, 1))
        ids = np.full(count, np.iinfo(np.int64).max)
        np.minimum.at(ids, groups[members], self.ids[members])
        return RegionGraph(
            ids,
            edges,
            {name: _merged(name, v[members], groups[members], count) for name, v in self.node_stats.items()},
            {name: _merged(name, v[kept], edge, len(edges)) for name, v in self.edge_stats.items()},
        )

    def subgraph(self, kept: np.ndarray) -> "RegionGraph":
        """Returns the graph of the nodes at which `kept` is true."""
        edges = kept[self.edges].all(1)
        return RegionGraph(
            self.ids[kept],
            (kept.cumsum() - 1)[self.edges[edges]],
            {name: values[kept] for name, values in self.node_stats.items()},
            {name: values[edges] for name, values in self.edge_stats.items()},
        )

    def with_edge_stats(self, **more: np.ndarray) -> "RegionGraph":
        return replace(self, edge_stats=self.edge_stats | more)

    def edge_stat(self, name: str) -> np.ndarray:
        return self.edge_stats.get(name, np.zeros(len(self.edges)))

    def arrays(self) -> dict[str, np.ndarray]:
        arrays = {"graph/ids": self.ids, "graph/edges": self.edges.astype(np.int32)}
        arrays |= {f"graph/node/{name}": values for name, values in self.node_stats.items()}
        return arrays | {f"graph/edge/{name}": v.astype(np.float32) for name, v in self.edge_stats.items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "RegionGraph":
        nodes, edges = (
            {name.removeprefix(prefix): values for name, values in arrays.items() if name.startswith(prefix)}
            for prefix in ("graph/node/", "graph/edge/")
        )
        return cls(arrays["graph/ids"], arrays["graph/edges"].astype(np.int64), nodes, edges)


def node_ids(z: int, numbers: Any) -> Any:
    return (z << SECTION_BITS) + numbers.astype(np.int64)


def places_of(ids: Any) -> tuple[Any, Any]:
    """Returns the section of each id, and its number there."""
    return ids >> SECTION_BITS, ids & (2**SECTION_BITS - 1)


def packed_point(depth: np.ndarray, y: np.ndarray, x: np.ndarray) -> np.ndarray:
    """Packs points as the statistic "max_inner": of several, the deepest has the highest value."""
    return ((np.floor(depth) * 2**COORDINATE_BITS + y) * 2**COORDINATE_BITS + x).astype(float)


def unpacked_points(packed: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the y, x and depth of packed points."""
    rest, x = np.divmod(packed.clip(0).astype(np.int64), 2**COORDINATE_BITS)
    depth, y = np.divmod(rest, 2**COORDINATE_BITS)
    return y, x, depth


def inner_points(graph: RegionGraph) -> tuple[np.ndarray, np.ndarray]:
    """Returns for each node the (z, y, x) that lies furthest inside it, and how many px that is."""
    y, x, depth = unpacked_points(graph.node_stats["max_inner"])
    return np.column_stack([places_of(graph.ids)[0], y, x]), depth


def boxes_of(graph: RegionGraph) -> np.ndarray:
    """Returns for each node its first row and column, and its last."""
    return np.column_stack([graph.node_stats[name] for name in ("min_y", "min_x", "max_y", "max_x")])


def distinct_edges(pairs: np.ndarray, nodes: int) -> tuple[np.ndarray, np.ndarray]:
    """Returns each pair of nodes once, the lower first, and which of these each of `pairs` is."""
    first, second = pairs.astype(np.int64).T
    keys, edge = np.unique(np.minimum(first, second) * nodes + np.maximum(first, second), return_inverse=True)
    return np.column_stack(np.divmod(keys, nodes)), edge


def _neutral(name: str) -> float:
    return {"min_": np.inf, "max_": -np.inf}.get(name[:4], 0.0)


def _merged(name: str, values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    if values.ndim == 2:
        return _added_rows(values, groups, count)
    if not _neutral(name):
        return np.bincount(groups, values, count).astype(float, copy=False)
    merged = np.full(count, _neutral(name), values.dtype)
    (np.minimum if name.startswith("min_") else np.maximum).at(merged, groups, values)
    return merged


def _stacked(parts: list[tuple[Stats, int]]) -> Stats:
    known = {name: values for stats, _ in parts for name, values in stats.items()}
    return {
        name: np.concatenate(
            [
                stats[name]
                if name in stats
                else np.full((count, *like.shape[1:]), _neutral(name), np.float32)
                for stats, count in parts
            ]
        )
        for name, like in known.items()
    }


@compiled
def _added_rows(rows: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    sums = np.zeros((count, rows.shape[1]), rows.dtype)
    for row in range(len(rows)):
        for column in range(rows.shape[1]):
            sums[groups[row], column] += rows[row, column]
    return sums
