"""The states of edges, nodes and faces, and what each costs."""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from stc.arrays.scip import relative_gap
from stc.methods.planar.graph import Graph

PAIRS = np.array(list(combinations(range(4), 2)))  # the two spokes of a node that may be active together
PAIR_OF_BITS = np.full(16, -1)  # from a bit for each active spoke to its row of PAIRS
PAIR_OF_BITS[(1 << PAIRS).sum(1)] = np.arange(len(PAIRS))


@dataclass(frozen=True)
class Costs:
    """The costs of Eqs. 9, 10 and 12, each as that of `on` minus that of `off`, which keeps the optimum.

    Both directions of an edge, and of a pair of edges, cost the same.
    """

    edges: np.ndarray  # (edges,): active
    nodes: np.ndarray  # (nodes, 6): the pair of spokes PAIRS[k] is active
    faces: np.ndarray  # (faces,): interior


@dataclass(frozen=True)
class Solution:
    """A solved labelling. `objective` and its proven lower `bound` count from that of all interior."""

    membrane: np.ndarray  # (faces,): True for membrane, as the frame always is
    edges: np.ndarray  # (edges,): 1 if active as stored, -1 if active in reverse, else 0
    nodes: np.ndarray  # (nodes,): the active row of PAIRS, or -1
    status: str  # "optimal", "within_gap" or "time_limit"
    objective: float
    bound: float

    @property
    def gap(self) -> float:
        return relative_gap(self.objective, self.bound)


def edge_states(graph: Graph, membrane: np.ndarray) -> np.ndarray:
    """Returns the edges' states by Eq. 6: an active one has membrane to its left, interior to its right."""
    left, right = membrane.astype(np.int8)[graph.sides.T]
    return left - right


def node_states(graph: Graph, edges: np.ndarray) -> np.ndarray:
    active = (edges[graph.spokes // 2] != 0) & (graph.spokes >= 0)
    return PAIR_OF_BITS[active @ (1 << np.arange(4))]
