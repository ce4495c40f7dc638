"""A section as fragments, and the named features by which the edge classifier knows their boundaries."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from stc.arrays.smoothing import blur
from stc.fragments.watershed import fragments
from stc.graph.regions import RegionGraph

Features = dict[str, np.ndarray]  # a value for each edge, by name

LARGE = 4000  # px; larger regions count as this large, so that a tile judges as the whole section does
QUANTILES = {"lowest_height": 0, "low_height": 0.25, "median_height": 0.5, "high_height": 0.9}
CUES = ("ridge", "line", "membrane")


@dataclass(frozen=True)
class Regions:
    """A map, and the graph of its fragments."""

    probabilities: np.ndarray
    graph: RegionGraph
    views: np.ndarray | None = None  # the refiner's, whose mean the map is


def region_graph(probabilities: np.ndarray, image: np.ndarray | None) -> RegionGraph:
    """The graph of a map's fragments, with all that `edge_features` reads. A missing image counts as 0."""
    sure = probabilities.clip(0.005, 0.995)
    odds = np.log(sure / (1 - sure))  # several times faster than SciPy's logit
    cues = {
        "ridge": blur(odds, 1) - blur(odds, 3),
        "line": np.zeros_like(odds) if image is None else blur(image, 1.2) - blur(image, 4),
        "membrane": probabilities >= 0.5,
    }
    # Half of each membrane lies in the region beside it, and must not count toward its looks.
    interior = 1 - probabilities
    within = {"interior": interior} | {name: cue * interior for name, cue in cues.items()}
    return RegionGraph.of(fragments(probabilities), probabilities, cues, within)


def edge_features(graph: RegionGraph) -> Features:
    """None depends on which of an edge's two nodes comes first."""
    features = _of_the_map(graph) | _of_shape(graph)
    for cue in CUES:
        features |= _of_a_cue(graph, cue)
    return features


def _of_the_map(graph: RegionGraph) -> Features:
    """In log odds: how high the boundary is, how clear its two regions are, and how far it rises."""
    mean = _log_odds(graph.along["height"] / graph.along["length"])
    quantiles = {name: graph.height_quantile(share) for name, share in QUANTILES.items()}
    murkier, clearer = _both(graph, _log_odds(graph.within["interior"] / graph.within["area"]))
    lower_floor, higher_floor = _both(graph, _log_odds(graph.floors))
    return {
        "mean_height": mean,
        **quantiles,
        "murkier_interior": murkier,
        "clearer_interior": clearer,
        "lower_floor": lower_floor,
        "higher_floor": higher_floor,
        "mean_rise": mean - higher_floor,
        "lowest_rise": quantiles["lowest_height"] - higher_floor,
    }


def _of_shape(graph: RegionGraph) -> Features:
    length = graph.along["length"]
    smaller, larger = _both(graph, np.log1p(graph.within["interior"].clip(max=LARGE)))
    width = _both(graph, np.sqrt(graph.within["area"].clip(max=LARGE)))[0]
    rim = _both(graph, np.bincount(graph.edges.ravel(), length.repeat(2), len(graph)))[0]
    return {
        "log_length": np.log(length),
        "smaller_size": smaller,
        "larger_size": larger,
        "length_to_width": np.log(length / width),
        "share_of_rim": length / rim,
    }


def _of_a_cue(graph: RegionGraph, cue: str) -> Features:
    """Its mean on the boundary, how that stands out from the regions, and how these differ."""
    on_boundary = graph.along[cue] / graph.along["length"]
    low, high = _both(graph, graph.within[cue] / graph.within["interior"].clip(1e-3))
    return {cue: on_boundary, f"{cue}_contrast": on_boundary - low, f"{cue}_difference": high - low}


def _both(graph: RegionGraph, of_nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each edge, the lower and the higher value of its two nodes."""
    first, second = of_nodes[graph.edges.T]
    return np.minimum(first, second), np.maximum(first, second)


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return logit(probabilities.clip(0.01, 0.99))
