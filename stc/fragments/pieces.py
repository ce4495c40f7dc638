"""What a section offers to linking: its fragments, with the contraction's verdict on their boundaries.

The contracted regions would not do. One that spans a gap ties two neurons together through the stack.
"""

import numpy as np

from stc.fragments.drawing import LEAST_INTERIOR
from stc.graph.agglomeration import Predictor
from stc.graph.costs import SURE
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph, distinct_edges

LOST_TO_LINES = 1.5  # px of interior for each of a fragment's rim; a thinner one would not survive drawing


def pieces(
    fine: RegionGraph, contracted: RegionGraph, likelihood: np.ndarray, judge: Predictor
) -> tuple[RegionGraph, np.ndarray]:
    """`likelihood` is that of the edges of `contracted`, which says more than that of their parts."""
    graph = fine.merged(_without_slivers(fine, contracted.nodes, judge(fine)))
    ends = contracted.nodes[np.unique(graph.nodes, return_index=True)[1]][graph.edges]
    between, verdicts = ends[:, 0] != ends[:, 1], judge(graph).clip(max=SURE[0])
    verdicts[between] = likelihood[distinct_edges(ends[between], len(contracted))[1]]
    return graph, verdicts


def _without_slivers(graph: RegionGraph, regions: np.ndarray, likelihood: np.ndarray) -> np.ndarray:
    """Groups in which each sliver has joined its likeliest neighbour in the same region."""
    rims = np.bincount(graph.edges.ravel(), graph.along["length"].repeat(2), len(graph))
    is_sliver = graph.within["interior"] - LOST_TO_LINES * rims < LEAST_INTERIOR
    edges = graph.edges[likelihood.argsort(stable=True)]
    edges = edges[regions[edges[:, 0]] == regions[edges[:, 1]]]
    nodes, first = np.unique(edges.ravel(), return_index=True)
    return components(len(graph), edges[first[is_sliver[nodes]] // 2])
