"""The named features by which the edge classifier knows a boundary."""

import numpy as np
from scipy.special import logit

from stc.arrays.compiled import compiled
from stc.graph.regions import RegionGraph

Features = dict[str, np.ndarray]  # a value for each edge, by name

LARGE = 4000  # px; larger regions count as this large, so that a tile predicts as the whole section does
QUANTILES = {"lowest_height": 0, "low_height": 0.25, "median_height": 0.5, "high_height": 0.9}
LARGEST_ODDS = float(logit(0.99))  # a map says no more by being surer than this
BINS = 32  # of the map's log odds along a boundary, in the statistic "heights"
CHANNELS = ("ridge", "line", "membrane")


def edge_features(graph: RegionGraph) -> Features:
    """Returns the features of each edge. None depends on which of its two nodes comes first."""
    features = _of_the_map(graph) | _of_shape(graph)
    for channel in CHANNELS:
        features |= _of_a_channel(graph, channel)
    return features


def grey_features(graph: RegionGraph) -> Features:
    """Returns features of the image. They tell an organelle from a neuron, but only in their own stack."""
    area = graph.node_stats["area"].clip(1)
    grey, squared = (graph.node_stats[name] / area for name in ("grey", "grey_squared"))
    rim = np.bincount(graph.edges.ravel(), graph.edge_stats["length"].repeat(2), len(graph))
    inner = graph.node_stats["inner_grey"] / graph.node_stats["interior"].clip(1e-3)
    of_nodes = {"grey": grey, "inner_grey": inner, "grain": np.sqrt((squared - grey**2).clip(0))}
    of_nodes |= {"log_area": np.log(area), "raggedness": np.log(rim.clip(1) / np.sqrt(area))}
    features = {"boundary_grey": graph.edge_stats["grey"] / graph.edge_stats["length"]}
    for name, values in of_nodes.items():
        features[f"lower_{name}"], features[f"higher_{name}"] = _both(graph, values)
    return features


def _of_the_map(graph: RegionGraph) -> Features:
    """Measures in log odds how high the boundary is, how clear its two regions are, and how far it rises."""
    mean = _log_odds(graph.edge_stats["height"] / graph.edge_stats["length"])
    quantiles = {name: _height_quantile(graph, share) for name, share in QUANTILES.items()}
    murkier, clearer = _both(graph, _log_odds(graph.node_stats["interior"] / graph.node_stats["area"]))
    lower_floor, higher_floor = _both(graph, _log_odds(graph.node_stats["min_height"]))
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
    length = graph.edge_stats["length"]
    smaller, larger = _both(graph, np.log1p(graph.node_stats["interior"].clip(max=LARGE)))
    width = _both(graph, np.sqrt(graph.node_stats["area"].clip(max=LARGE)))[0]
    rim = _both(graph, np.bincount(graph.edges.ravel(), length.repeat(2), len(graph)))[0]
    return {
        "log_length": np.log(length),
        "smaller_size": smaller,
        "larger_size": larger,
        "length_to_width": np.log(length / width),
        "share_of_rim": length / rim,
    }


def _of_a_channel(graph: RegionGraph, channel: str) -> Features:
    """Measures a channel's mean on the boundary, its contrast to the regions, and how these differ."""
    on_boundary = graph.edge_stats[channel] / graph.edge_stats["length"]
    low, high = _both(graph, graph.node_stats[channel] / graph.node_stats["interior"].clip(1e-3))
    return {
        channel: on_boundary,
        f"{channel}_contrast": on_boundary - low,
        f"{channel}_difference": high - low,
    }


def _both(graph: RegionGraph, of_nodes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns for each edge the lower and the higher value of its two nodes."""
    first, second = of_nodes[graph.edges.T]
    return np.minimum(first, second), np.maximum(first, second)


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return logit(probabilities.clip(0.01, 0.99))


def _height_quantile(graph: RegionGraph, share: float) -> np.ndarray:
    """Returns for each boundary the log odds of the map that this share of its length lies under."""
    position = _bins_up_to(graph.edge_stats["heights"], np.floor(graph.edge_stats["length"] * share) + 0.5)
    return (2 * position / BINS - 1) * LARGEST_ODDS


@compiled
def _bins_up_to(histograms: np.ndarray, ranks: np.ndarray) -> np.ndarray:
    """Returns how many bins of each histogram it takes to count to its rank, the last one in part."""
    positions = np.zeros(len(ranks))
    for row, left in enumerate(ranks):
        for count in histograms[row]:
            if count >= left:
                positions[row] += left / count
                break
            positions[row] += 1
            left -= count
    return positions
