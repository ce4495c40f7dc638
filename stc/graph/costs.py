"""From the statistics of a graph to what it costs to cut each edge.

A scored graph has these edge statistics: "contact", the length of a boundary or the area of an overlap;
"apart" and "height", its probability and the map, each times the contact; and the counts "sure" of contracted
boundaries, "seam" of cuts through one fragment, and "across" of overlaps between sections. One that was
scored in 3D also has the "weight" of each edge, which is its share in that of the whole boundary. In
a linked one, "firm" is the contact of a sure boundary times its extra weight.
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
ACROSS_LEVEL = 0.3  # the same across sections; under a half, as a merge spreads far
LEVEL_IN_3D = 0.55  # and for boundaries that were scored whole
# Between sections, a wide cell has far more overlaps that may speak against it than it has inner boundaries
# that speak for it. So in a linked run, a sure boundary weighs so many times as much as another.
FIRMNESS = 2.0
SUREST = 0.999  # no edge counts as surer than this, so that enough others can overrule it
SEAM_CONTACT = 10.0  # a seam is no boundary to measure, but counts as a clear one of this length


def mean_height(graph: RegionGraph) -> np.ndarray:
    """Returns the probability of each edge by the map alone."""
    return graph.edge_stats["height"] / graph.edge_stats["length"]


def probabilities_of(graph: RegionGraph) -> np.ndarray:
    """Returns the cut probability of each edge of a scored graph."""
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


def made_firm(graph: RegionGraph) -> RegionGraph:
    """Returns a section's scored graph with the extra weight of its sure boundaries in a linked run."""
    is_firm = (graph.edge_stat("sure") > 0) & (graph.edge_stat("seam") == 0)
    return graph.with_edge_stats(firm=np.where(is_firm, (FIRMNESS - 1) * graph.edge_stat("contact"), 0))


def judged_in_3d(graph: RegionGraph, unit: float) -> RegionGraph:
    """Scores a section of a block, whose edges have their "apart" and "weight" from the whole block."""
    seam = graph.edge_stat("seam")
    stats = {name: graph.edge_stat(name) * unit for name in ("apart", "height")}
    stats["contact"] = graph.edge_stat("length") * unit + seam * SEAM_CONTACT
    return replace(
        graph, edge_stats=stats | {"weight": graph.edge_stat("weight"), "sure": seam, "seam": seam}
    )


def with_costs(graph: RegionGraph, bias: float, linked: bool) -> tuple[RegionGraph, np.ndarray]:
    """Returns the multicut's graph, with a "cost" and a "weight" per edge, and each node's place in it.

    Linked, only seams are contracted: a region that spans a gap would tie two neurons through the stack.
    """
    nodes = components(len(graph), graph.edges[graph.edge_stat("seam" if linked else "sure") > 0])
    graph = graph.contract(nodes)
    weight, odds = evidence_of(graph, bias)
    return replace(graph, edge_stats={"cost": -odds * weight, "weight": weight}), nodes


def evidence_of(graph: RegionGraph, bias: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns how much each edge of a scored graph counts, and its log odds beyond the level of a cut."""
    if "weight" in graph.edge_stats:
        weight, levels = graph.edge_stats["weight"], np.full(len(graph.edges), LEVEL_IN_3D)
    else:
        contact = graph.edge_stat("contact")
        weight = np.sqrt(contact) * (1 + graph.edge_stat("firm") / contact)
        levels = np.where(graph.edge_stat("across") > 0, ACROSS_LEVEL, LEVEL)
    return weight, logit(probabilities_of(graph)) - logit(biased(levels, -bias))
