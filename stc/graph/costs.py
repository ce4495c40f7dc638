"""From the statistics of a graph to what it costs to cut each edge.

A judged graph has these edge statistics: "contact", the length of a boundary or the area of an overlap;
"apart" and "height", its probability and the map, each times the contact; and the counts "sure" of contracted
boundaries, "seam" of cuts through one fragment, and "across" of overlaps between sections.
"""

from dataclasses import replace

import numpy as np
from scipy.special import logit

from stc.arrays.bias import biased
from stc.graph.agglomeration import Predictor, agglomerate
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph, distinct_edges

# Edges under these probabilities are contracted, level by level, before the multicut sees the rest.
SURE = (0.12, 0.36)
LEVEL = 0.6  # the probability from which an edge favours a cut
ACROSS_LEVEL, ACROSS_WEIGHT = 0.42, 0.5  # the same across sections; under a half, as a merge spreads far
SUREST = 0.999  # no edge counts as surer than this, so that enough others can overrule it
SEAM_CONTACT = 10.0  # a seam is no boundary to measure, but counts as a clear one of this length


def mean_height(graph: RegionGraph) -> np.ndarray:
    """The probability of each edge by the map alone."""
    return graph.edge_stats["height"] / graph.edge_stats["length"]


def probabilities_of(graph: RegionGraph) -> np.ndarray:
    """For each edge of a judged graph, that it parts two neurons."""
    return (graph.edge_stat("apart") / graph.edge_stat("contact")).clip(1 - SUREST, SUREST)


def judged(graph: RegionGraph, predict: Predictor, bias: float = 0.0, unit: float = 1.0) -> RegionGraph:
    """Gives each edge the probability of its whole boundary, once sure edges are contracted.

    `unit` is the contact that a pixel of boundary counts for.
    """
    length, seam = graph.edge_stat("length"), graph.edge_stat("seam")
    whole = components(len(graph), graph.edges[seam > 0])
    fine, probabilities = graph.contract(whole), np.zeros(len(seam))
    coarse, regions, of_regions = agglomerate(fine, predict, [biased(level, -max(bias, 0)) for level in SURE])
    probabilities[seam == 0] = predict(fine).clip(max=SURE[0])
    ends = regions[whole][graph.edges]
    between = ends[:, 0] != ends[:, 1]
    probabilities[between] = of_regions[distinct_edges(ends[between], len(coarse))[1]]
    contact = length * unit + seam * SEAM_CONTACT
    stats = {"contact": contact, "apart": contact * probabilities, "height": graph.edge_stat("height") * unit}
    return replace(graph, edge_stats=stats | {"sure": 1.0 * ~between, "seam": seam})


def with_costs(graph: RegionGraph, bias: float, linked: bool) -> tuple[RegionGraph, np.ndarray]:
    """The multicut's graph, with a "cost" and a "weight" for each edge, and each node's place in it.

    Linked, only seams are contracted: a region that spans a gap would tie two neurons through the stack.
    """
    nodes = components(len(graph), graph.edges[graph.edge_stat("seam" if linked else "sure") > 0])
    graph = graph.contract(nodes)
    across = graph.edge_stat("across") > 0
    levels = np.where(across, biased(ACROSS_LEVEL, -bias), biased(LEVEL, -bias))
    weight = np.sqrt(graph.edge_stat("contact")) * np.where(across, ACROSS_WEIGHT, 1)  # evidence either way
    cost = (logit(levels) - logit(probabilities_of(graph))) * weight
    return replace(graph, edge_stats={"cost": cost, "weight": weight}), nodes
