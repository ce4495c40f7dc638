"""Measures the region graph of a picture of fragments."""

from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from stc.arrays.labels import faces_between
from stc.arrays.smoothing import blur
from stc.arrays.sums import minima_by_label, moments_and_boxes, sums_by_label
from stc.fragments.drawing import LEAST_INTERIOR
from stc.fragments.watershed import fragments
from stc.graph.costs import SURE
from stc.graph.features import BINS, LARGEST_ODDS
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph, distinct_edges

Channels = dict[str, np.ndarray]  # pictures of a section, by name

LOST_TO_LINES = 1.5  # px of interior for each of a fragment's rim; a thinner one would not survive drawing


@dataclass(frozen=True)
class Regions:
    """A map, its fragments and their graph."""

    probabilities: np.ndarray
    fragments: np.ndarray  # each pixel's node
    graph: RegionGraph
    views: np.ndarray | None = None  # the refiner's, whose mean the map is

    @classmethod
    def of(
        cls, fragments: np.ndarray, probabilities: np.ndarray, along: Channels, within: Channels
    ) -> "Regions":
        """Measures fragments. The pictures `along` are summed on the edges, those `within` in the nodes."""
        flat, faces = fragments.ravel(), faces_between(fragments)
        count = int(flat.max()) + 1
        edges, edge = distinct_edges(flat[faces].T, count)
        height = probabilities.ravel()[faces].max(0)
        on_faces = {name: picture.ravel()[faces].mean(0) for name, picture in along.items()}
        on_faces = {"length": np.ones(len(edge)), "height": height} | on_faces
        edge_stats = {name: np.bincount(edge, v, len(edges)).astype(float) for name, v in on_faces.items()}
        bins = ((logit(height) / LARGEST_ODDS + 1) * BINS / 2).clip(0, BINS - 1).astype(int)
        histograms = np.bincount(edge * BINS + bins, minlength=len(edges) * BINS).reshape(-1, BINS)
        rows = fragments.reshape(-1, fragments.shape[-1])  # of a volume, the "area" is that in voxels
        node_stats = {"area": moments_and_boxes(rows, count)[0][:, 0].copy()}
        node_stats |= {name: sums_by_label(fragments, picture, count) for name, picture in within.items()}
        node_stats["min_height"] = minima_by_label(fragments, probabilities, count).clip(max=1)
        graph = RegionGraph(
            np.arange(count), edges, node_stats, edge_stats | {"heights": histograms.astype("f4")}
        )
        return cls(probabilities, fragments, graph)

    def faces(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the flat indices on both sides of the boundaries, as (2, faces); and each face's edge."""
        faces = faces_between(self.fragments)
        return faces, distinct_edges(self.fragments.ravel()[faces].T, len(self.graph))[1]

    def without_slivers(self, probabilities: np.ndarray) -> "Regions":
        """Joins each sliver to its likeliest neighbour, if that is sure by the edges' `probabilities`."""
        graph = self.graph
        rims = np.bincount(graph.edges.ravel(), graph.edge_stats["length"].repeat(2), len(graph))
        is_sliver = graph.node_stats["interior"] - LOST_TO_LINES * rims < LEAST_INTERIOR
        edges = graph.edges[probabilities.argsort(stable=True)[: np.count_nonzero(probabilities < SURE[-1])]]
        nodes, first = np.unique(edges.ravel(), return_index=True)
        groups = components(len(graph), edges[first[is_sliver[nodes]] // 2])
        return Regions(
            self.probabilities, groups.astype("i4")[self.fragments], graph.contract(groups), self.views
        )


def regions_of(probabilities: np.ndarray, image: np.ndarray | None, linked: bool = False) -> Regions:
    """Cuts a map into fragments, with all the statistics that `edge_features` reads. No image counts as 0."""
    sure = probabilities.clip(0.005, 0.995)
    odds = np.log(sure / (1 - sure))  # several times faster than SciPy's logit
    channels = {
        "ridge": blur(odds, 1) - blur(odds, 3),
        "line": np.zeros_like(odds) if image is None else blur(image, 1.2) - blur(image, 4),
        "membrane": probabilities >= 0.5,
    }
    # Half of each membrane lies in the region beside it, and must not count toward its looks.
    interior = 1 - probabilities
    within = {"interior": interior} | {name: channel * interior for name, channel in channels.items()}
    grey = np.zeros_like(odds) if image is None else image
    within |= {"grey": grey, "grey_squared": grey**2, "inner_grey": grey * interior}
    return Regions.of(fragments(probabilities, linked), probabilities, channels | {"grey": grey}, within)
