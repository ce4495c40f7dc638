"""Merges regions across their least likely boundaries, judging the grown regions anew after each round."""

import heapq
import itertools
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from stc.graph.multicut import components
from stc.graph.regions import RegionGraph

Predictor = Callable[[RegionGraph], np.ndarray]  # for each edge, that it parts two neurons


def agglomerate(
    graph: RegionGraph, judge: Predictor, levels: Sequence[float], pinned: Sequence[int] = ()
) -> tuple[RegionGraph, np.ndarray]:
    """The graph in which no edge is less likely than the last of the rising `levels`, and its likelihoods.

    Doubtful boundaries wait for a later level: a membrane gap that fell early would make its whole boundary
    look weak. Two regions that both hold a fragment of `pinned` are not merged.
    """
    likelihood = judge(graph)
    for level in levels:
        while True:
            held = np.isin(graph.edges, graph.nodes[list(pinned)]).all(1)
            weak = np.flatnonzero((likelihood < level) & ~held)
            if not len(weak):
                break
            graph = graph.merged(
                _matched(len(graph), graph.edges[weak[likelihood[weak].argsort(stable=True)]])
            )
            likelihood = judge(graph)
    return graph, likelihood


def _matched(size: int, edges: np.ndarray) -> np.ndarray:
    """Pairs nodes along the edges, in their order. A node takes one merge a round."""
    groups, taken = np.arange(size), set()
    for a, b in edges.tolist():
        if a not in taken and b not in taken:
            groups[b] = a
            taken |= {a, b}
    return groups


def agglomerate_in_order(graph: RegionGraph, judge: Predictor, level: float) -> RegionGraph:
    """Merges strictly one edge at a time, as GALA does. `judge` sees only the edges that a merge changed."""
    along, within = (
        {name: sums.copy() for name, sums in cues.items()} for cues in (graph.along, graph.within)
    )
    around: list[dict[int, int]] = [{} for _ in range(len(graph))]  # a node's neighbours, and their edges
    for edge, (a, b) in enumerate(graph.edges.tolist()):
        around[a][b] = around[b][a] = edge
    queue = sorted(
        zip(judge(graph).tolist(), itertools.count(), *graph.edges.T.tolist(), itertools.repeat(0))
    )
    joins: list[tuple[int, int]] = []
    changed_at = np.zeros(len(graph), int)
    while queue and queue[0][0] < level:
        _, _, a, b, judged_at = heapq.heappop(queue)
        if judged_at < max(changed_at[a], changed_at[b]):
            continue
        joins.append((a, b))
        changed_at[[a, b]] = len(joins)
        for sums in within.values():
            sums[a] += sums[b]
        del around[a][b], around[b][a]
        for other, edge in around[b].items():
            del around[other][b]
            kept = around[other][a] = around[a].setdefault(other, edge)
            for sums in along.values() if kept != edge else ():
                sums[kept] += sums[edge]
        others, edges = np.array([*around[a].items()], int).reshape(-1, 2).T
        ends, sums_along = (
            np.c_[np.full(len(others), a), others],
            {name: along[name][edges] for name in along},
        )
        likelihood = judge(replace(graph, edges=ends, along=sums_along, within=within))
        for entry in zip(likelihood.tolist(), edges.tolist(), *ends.T.tolist(), strict=True):
            heapq.heappush(queue, (*entry, len(joins)))
    return graph.merged(components(len(graph), np.array(joins, int).reshape(-1, 2)))
