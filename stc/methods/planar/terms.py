"""The objective as `features @ weights`, which is what lets structured learning fit it."""

from dataclasses import dataclass

import numpy as np

from stc.methods.planar.graph import Graph
from stc.methods.planar.states import PAIRS, Costs, edge_states, node_states

SPREAD = np.pi / 4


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
        """Sums the features over a labelling. Times the weights, that is its objective."""
        edges = edge_states(graph, membrane)
        nodes = node_states(graph, edges)
        return np.r_[
            (edges != 0) @ self.edges,
            self.nodes[nodes >= 0, nodes[nodes >= 0]].sum(0),
            ~membrane @ self.faces,
        ]


def smoothness(graph: Graph) -> np.ndarray:
    """Returns Eq. 11 for each node and pair of spokes: a Gaussian of their angle, largest where straight."""
    headings = graph.headings.ravel()[graph.spokes]
    angle = abs(headings[:, PAIRS[:, 0]] - headings[:, PAIRS[:, 1]]).astype(np.float64)
    return np.exp(-((angle - np.pi) ** 2) / (2 * SPREAD**2)) / (SPREAD * np.sqrt(2 * np.pi))


def paper_terms(graph: Graph, edge_prior: np.ndarray, region_prior: np.ndarray) -> Terms:
    """Returns Eqs. 9, 10 and 12, each with a weight for on and off. `region_prior` is that of interior."""
    smooth = smoothness(graph)
    return Terms(
        edges=np.c_[edge_prior, edge_prior - 1].astype(np.float64),
        nodes=np.stack([smooth, -np.ones_like(smooth)], -1),
        faces=np.c_[region_prior, region_prior - 1],
    )
