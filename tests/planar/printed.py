"""The ILP as the paper prints it. It is the reference for small graphs; `solve` is the one for sections."""

import time
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from stc.arrays.scip import Program, Rows, optimise, rows
from stc.methods.planar.graph import Graph
from stc.methods.planar.states import PAIRS, Costs, Solution, edge_states, node_states


@dataclass(frozen=True)
class Variables:
    """The index of each binary variable; -1 for the states that a node of low degree lacks."""

    directed: np.ndarray  # (edges, 2): e_ij as stored, and e_ji
    edge_off: np.ndarray
    node_on: np.ndarray  # (nodes, 6, 2): the pair of spokes, and which of the two is the outgoing one
    node_off: np.ndarray
    interior: np.ndarray
    membrane: np.ndarray
    size: int


def number_variables(graph: Graph) -> Variables:
    edges, nodes, faces = len(graph.sides), len(graph.spokes), len(graph.areas)
    exists = np.repeat((graph.spokes[:, PAIRS] >= 0).all(2, keepdims=True), 2, 2)
    sizes = [2 * edges, edges, exists.sum(), nodes, faces, faces]
    blocks = np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])
    node_on = np.full(exists.shape, -1)
    node_on[exists] = blocks[2]
    return Variables(
        blocks[0].reshape(-1, 2), blocks[1], node_on, blocks[3], blocks[4], blocks[5], sum(sizes)
    )


def one_state_each(graph: Graph, v: Variables) -> list[Rows]:
    """Eqs. 1-3: an edge, a node and a face are each in exactly one state. The frame is membrane."""
    return [
        rows([(1, v.directed), (1, v.edge_off)], 1, 1, v.size),
        rows([(1, v.node_on.reshape(len(graph.spokes), -1)), (1, v.node_off)], 1, 1, v.size),
        rows([(1, v.interior), (1, v.membrane)], 1, 1, v.size),
        rows([(1, v.membrane[:1])], 1, 1, v.size),
    ]


def closed_loops(graph: Graph, v: Variables) -> list[Rows]:
    """Eq. 4: 2 n0 + the sum of the node's incoming and outgoing edges = 2."""
    both_ways = [np.where(graph.spokes >= 0, v.directed[graph.spokes // 2, way], -1) for way in (0, 1)]
    return [rows([(2, v.node_off), (1, np.hstack(both_ways))], 2, 2, v.size)]


def node_matches_edges(graph: Graph, v: Variables) -> list[Rows]:
    """Eq. 5: 0 <= -2 n_c + outgoing edge + incoming edge <= 1, for each active state c."""
    node, pair, way = np.nonzero(v.node_on >= 0)
    outgoing, incoming = graph.spokes[node, PAIRS[pair, way]], graph.spokes[node, PAIRS[pair, 1 - way]]
    directed = v.directed.ravel()  # indexed by a spoke, this is the edge that leaves along it
    terms = [(-2, v.node_on[node, pair, way]), (1, directed[outgoing]), (1, directed[incoming ^ 1])]
    return [rows(terms, 0, 1, v.size)]


def clockwise(graph: Graph, v: Variables) -> list[Rows]:
    """Eq. 6: -e_ij + e_ji + r_right - r_left = 0."""
    left, right = v.interior[graph.sides.T]
    return [rows([(-1, v.directed[:, 0]), (1, v.directed[:, 1]), (1, right), (-1, left)], 0, 0, v.size)]


def membrane_continuity(graph: Graph, v: Variables) -> list[Rows]:
    """Eq. 7: r - r0 + the sum of the face's inactive edges >= 1, for every face but the frame."""
    entries = np.ones(graph.sides.size), (graph.sides.ravel(), v.edge_off.repeat(2))
    inactive = sparse.csr_array(entries, (len(graph.areas), v.size))
    own = rows([(1, v.interior), (-1, v.membrane)], 1, np.inf, v.size)
    return [Rows((own.matrix + inactive)[1:], 1, np.inf)]


def solve_printed(graph: Graph, costs: Costs, continuity: bool = True, time_limit: float = 60) -> Solution:
    v = number_variables(graph)
    equations = [one_state_each, closed_loops, node_matches_edges, clockwise]
    if continuity:
        equations.append(membrane_continuity)
    objective = np.zeros(v.size)
    objective[v.directed], objective[v.interior] = costs.edges[:, None], costs.faces
    node, pair, way = np.nonzero(v.node_on >= 0)
    objective[v.node_on[node, pair, way]] = costs.nodes[node, pair]
    program = Program(objective, [block for equation in equations for block in equation(graph, v)], v.size)

    start = _all_interior(graph, v)
    x, bound = optimise(program, start, time.monotonic() + time_limit)
    on = np.append(x > 0.5, False)
    pairs = on[v.node_on].any(2)
    value, bound = objective @ (on[:-1] - start), bound - objective @ start
    return Solution(
        membrane=on[v.membrane],
        edges=on[v.directed] @ np.array([1, -1]),
        nodes=np.where(pairs.any(1), pairs.argmax(1), -1),
        status="optimal" if value - bound < 1e-6 * max(1, -bound) else "time_limit",
        objective=value,
        bound=bound,
    )


def _all_interior(graph: Graph, v: Variables) -> np.ndarray:
    edges = edge_states(graph, np.arange(len(graph.areas)) == 0)
    nodes = node_states(graph, edges)
    x = np.zeros(v.size)
    x[v.membrane[0]] = x[v.interior[1:]] = x[v.edge_off[edges == 0]] = x[v.node_off[nodes < 0]] = 1
    x[v.directed] = edges[:, None] == [1, -1]
    active = np.flatnonzero(nodes >= 0)
    first_leaves = x[v.directed.ravel()[graph.spokes[active, PAIRS[nodes[active], 0]]]]
    x[v.node_on[active, nodes[active], 1 - first_leaves.astype(int)]] = 1
    return x
