"""Merges regions across their least likely boundaries, judging the grown regions anew after each round."""

from collections.abc import Callable, Sequence

import numpy as np

from stc.regions.graph import RegionGraph

Likelihood = Callable[[RegionGraph], np.ndarray]  # for each edge, that it parts two neurons


def agglomerate(
    graph: RegionGraph, judge: Likelihood, levels: Sequence[float], pinned: Sequence[int] = ()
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
