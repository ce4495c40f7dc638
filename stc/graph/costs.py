"""What it costs to cut each edge of a region graph."""

import numpy as np
from scipy.special import logit

from stc.graph.agglomeration import agglomerate
from stc.graph.features import region_graph
from stc.graph.multicut import multicut
from stc.graph.regions import RegionGraph

# Edges under these likelihoods are contracted, one level after the other, before the multicut sees the rest.
SURE = (0.12, 0.36)
LEVEL = 0.6  # the likelihood from which an edge favours a cut
SUREST = 0.99  # no edge counts as surer than this, so that enough others can overrule it


def edge_costs(graph: RegionGraph, likelihood: np.ndarray, level: float) -> np.ndarray:
    """Negative where a boundary is likelier than `level`. A longer boundary is more evidence either way."""
    return (logit(level) - logit(likelihood.clip(1 - SUREST, SUREST))) * np.sqrt(graph.along["length"])


def mean_height(graph: RegionGraph) -> np.ndarray:
    """The likelihood of each edge by the map alone."""
    return graph.along["height"] / graph.along["length"]


def plain_multicut(probabilities: np.ndarray) -> np.ndarray:
    """Segments from 1, with no edge classifier: what a map is worth before anything is fitted to it."""
    graph, likelihood = agglomerate(region_graph(probabilities, None), mean_height, [0.1, 0.3])
    partition = multicut(len(graph), graph.edges, edge_costs(graph, likelihood, 0.5), time_limit=0)
    return partition.segments[graph.picture()] + 1
