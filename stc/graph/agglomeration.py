"""Merges regions across their least likely boundaries, and predicts the edges anew after each round."""

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stc.arrays.compiled import compiled
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph

Predictor = Callable[[RegionGraph], np.ndarray]  # for each edge, that it parts two neurons


def agglomerate(
    graph: RegionGraph, predict: Predictor, levels: Sequence[float]
) -> tuple[RegionGraph, np.ndarray, np.ndarray]:
    """Merges regions until no edge lies under the last of the rising `levels`.

    Returns the graph, each node's place in it, and its edges' probabilities. Doubtful boundaries wait for a
    later level: a membrane gap that fell early would make its whole boundary look weak.
    """
    nodes, probability = np.arange(len(graph)), predict(graph)
    for level in levels:
        while len(weak := np.flatnonzero(probability < level)):
            groups = components(
                len(graph), _matched(len(graph), graph.edges[weak[probability[weak].argsort(stable=True)]])
            )
            graph, nodes = graph.contract(groups), groups[nodes]
            probability = predict(graph)
    return graph, nodes, probability


@compiled
def _matched(size: int, edges: np.ndarray) -> np.ndarray:
    """Finds a greedy matching: the edges, in order, whose nodes are free. A node takes one merge a round."""
    taken, kept = np.zeros(size, np.bool_), np.zeros(len(edges), np.bool_)
    for edge, (a, b) in enumerate(edges):
        if not (taken[a] or taken[b]):
            taken[a] = taken[b] = kept[edge] = True
    return edges[kept]


def agglomerate_in_order(graph: RegionGraph, predict: Predictor, level: float) -> np.ndarray:
    """Returns each node's region, merging one edge at a time as GALA does (Nunez-Iglesias et al. 2013).

    `predict` sees only the changed edges.
    """
    along, within = (
        {name: sums.copy() for name, sums in stats.items()} for stats in (graph.edge_stats, graph.node_stats)
    )
    around: list[dict[int, int]] = [{} for _ in range(len(graph))]  # a node's neighbours, and their edges
    for edge, (a, b) in enumerate(graph.edges.tolist()):
        around[a][b] = around[b][a] = edge
    queue = sorted(
        zip(predict(graph).tolist(), itertools.count(), *graph.edges.T.tolist(), itertools.repeat(0))
    )
    joins: list[tuple[int, int]] = []
    changed_at = np.zeros(len(graph), int)
    while queue and queue[0][0] < level:
        _, _, a, b, judged_at = heapq.heappop(queue)
        if judged_at < max(changed_at[a], changed_at[b]):
            continue
        joins.append((a, b))
        changed_at[[a, b]] = len(joins)
        for name, sums in within.items():
            sums[a] = min(sums[a], sums[b]) if name.startswith("min_") else sums[a] + sums[b]
        del around[a][b], around[b][a]
        for other, edge in around[b].items():
            del around[other][b]
            kept = around[other][a] = around[a].setdefault(other, edge)
            for sums in along.values() if kept != edge else ():
                sums[kept] += sums[edge]
        others, edges = np.array([*around[a].items()], int).reshape(-1, 2).T
        ends = np.c_[np.full(len(others), a), others]
        sums_along = {name: along[name][edges] for name in along}
        probability = predict(replace(graph, edges=ends, edge_stats=sums_along, node_stats=within))
        for entry in zip(probability.tolist(), edges.tolist(), *ends.T.tolist(), strict=True):
            heapq.heappush(queue, (*entry, len(joins)))
    return components(len(graph), np.array(joins, int).reshape(-1, 2))
