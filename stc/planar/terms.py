"""The objective as `features @ weights`, which is what lets structured learning fit it."""

from dataclasses import dataclass

import numpy as np

from stc.planar.edge_features import statistics
from stc.planar.graph import Graph
from stc.planar.states import PAIRS, Costs, edge_states, node_states

SPREAD = np.pi / 4
PIXEL_WEIGHTS = ("edge", "length", "contrast", "node", "face", "mean", "odds", "area", "mass")


@dataclass(frozen=True)
class Terms:
    """`Costs` with a last axis of features. The weights are those of edges, then nodes, then faces."""

    edges: np.ndarray
    nodes: np.ndarray
    faces: np.ndarray

    @property
    def size(self) -> int:
        return self.edges.shape[-1] + self.nodes.shape[-1] + self.faces.shape[-1]

    def costs(self, weights: np.ndarray) -> Costs:
        edges, nodes, faces = np.split(weights, np.cumsum([self.edges.shape[-1], self.nodes.shape[-1]]))
        return Costs(self.edges @ edges, self.nodes @ nodes, self.faces @ faces)

    def total(self, graph: Graph, membrane: np.ndarray) -> np.ndarray:
        """The features summed over a labelling: times the weights, its objective."""
        edges = edge_states(graph, membrane)
        nodes = node_states(graph, edges)
        return np.r_[
            (edges != 0) @ self.edges,
            self.nodes[nodes >= 0, nodes[nodes >= 0]].sum(0),
            ~membrane @ self.faces,
        ]


def smoothness(graph: Graph) -> np.ndarray:
    """Eq. 11 for each node and pair of spokes: a Gaussian of their angle, largest where they run straight."""
    headings = graph.headings.ravel()[graph.spokes]
    angle = abs(headings[:, PAIRS[:, 0]] - headings[:, PAIRS[:, 1]]).astype(np.float64)
    return np.exp(-((angle - np.pi) ** 2) / (2 * SPREAD**2)) / (SPREAD * np.sqrt(2 * np.pi))


def paper_terms(graph: Graph, edge_prior: np.ndarray, region_prior: np.ndarray) -> Terms:
    """Eqs. 9, 10 and 12, each with a weight for on and one for off. `region_prior` is that of interior."""
    smooth = smoothness(graph)
    return Terms(
        edges=np.c_[edge_prior, edge_prior - 1].astype(np.float64),
        nodes=np.stack([smooth, -np.ones_like(smooth)], -1),
        faces=np.c_[region_prior, region_prior - 1],
    )


def pixel_terms(graph: Graph, probabilities: np.ndarray) -> Terms:
    """Terms that grow with an edge's length and a face's area, read straight from a good map.

    The divisors bring all features near 1.
    """
    lengths = graph.lengths / 5
    contrast = 5 * statistics(probabilities.ravel(), graph.cracks, graph.offsets)[:, 3]
    areas = np.minimum(graph.areas, 200) / 30
    means, clipped = graph.face_means(probabilities), probabilities.clip(0.01, 0.99)
    odds = graph.face_means(np.log(clipped / (1 - clipped))) / 3
    # A calm interior can be one huge face. It counts as many, or the cost of its rim would outweigh it.
    copies = np.maximum(graph.areas / 200, 1)[:, None]
    inner = (graph.sides > 0).all(1, keepdims=True)  # the image's border is no evidence of an outline
    return Terms(
        edges=np.c_[np.ones(len(lengths)), lengths, lengths * contrast] * inner,
        nodes=smoothness(graph)[..., None],
        faces=np.c_[np.ones(len(areas)), means, odds, areas, areas * means] * copies,
    )
