"""The compact form: Eqs. 1-6 make edge and node states functions of the faces, so only faces are decided.

The objective is a sum of factors. A *star* is a face with its edges, and holds Eq. 7. A *crossing* is a
node of degree 4, and holds Eq. 4. The costs of all other nodes fold exactly into their edges.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from stc.arrays.scip import Program, Rows, rows
from stc.methods.planar.graph import Graph
from stc.methods.planar.states import PAIR_OF_BITS, PAIRS, Costs

INCIDENT = (np.arange(4)[:, None, None] == PAIRS).any(2)  # (spoke, pair)


class Layout(NamedTuple):
    """The edges as two halves each, one in the star of either face, sorted by face."""

    first: np.ndarray  # (faces + 1): where each face's halves start
    own: np.ndarray  # (halves,): the face whose star holds the half
    other: np.ndarray  # (halves,): the face across the edge
    twin: np.ndarray  # (halves,): the edge's other half
    edge: np.ndarray  # (halves,)
    crossings: np.ndarray  # (crossings, 4): a half of each spoke
    crossed: np.ndarray  # (halves,): 4 * crossing + spoke where the half stands for one, else -1
    need: int  # the inactive edges that a membrane face must have: 2 by Eq. 7, or 0


class Factors(NamedTuple):
    halves: np.ndarray  # (halves, 2, 2): the cost by the label of `own` and `other`; 1 is membrane
    pairs: np.ndarray  # (crossings, 6): the cost of each active pair of spokes

    def copy(self) -> "Factors":
        return Factors(self.halves.copy(), self.pairs.copy())


def lay_out(graph: Graph, continuity: bool) -> Layout:
    own = graph.sides.ravel().astype(np.int64)
    order = np.argsort(own, kind="stable")
    place = np.empty_like(order)
    place[order] = np.arange(len(order))
    spokes = graph.spokes[graph.spokes[:, 3] >= 0]
    crossings = place[spokes].astype(np.int64)  # the frame never meets a crossing
    crossed = np.full(len(order), -1)
    crossed[crossings] = np.arange(crossings.size).reshape(-1, 4)
    first = np.r_[0, np.cumsum(np.bincount(own))]
    return Layout(
        first, own[order], own[order ^ 1], place[order ^ 1], order // 2, crossings, crossed, 2 * continuity
    )


def fold(graph: Graph, layout: Layout, costs: Costs) -> Factors:
    """Returns factors whose sum is the objective, counted from the labelling with all faces interior."""
    degree = (graph.spokes >= 0).sum(1)
    # Two of a node's three edges are active or none, so three edge costs can meet its three pair costs.
    ab, ac, bc = costs.nodes[degree == 3][:, [0, 1, 3]].T
    shares = np.c_[ab + ac - bc, ab + bc - ac, ac + bc - ab] / 2
    count = len(graph.sides)
    edges = costs.edges + np.bincount(graph.spokes[degree == 3, :3].ravel() // 2, shares.ravel(), count)
    edges += np.bincount(graph.spokes[degree == 2, 0] // 2, costs.nodes[degree == 2, 0], count)

    halves = np.zeros((len(layout.own), 2, 2))
    cut = edges[layout.edge]
    halves[:, 0, 1] = halves[:, 1, 0] = cut / 2
    framed = layout.other == 0
    halves[framed] = [[np.inf, 0], [np.inf, 0]]
    halves[framed, 1, 1] = -cut[framed]
    halves[:, 1] -= (costs.faces / np.diff(layout.first))[layout.own, None]
    halves[: layout.first[1]] = 0  # the frame's star is empty: its neighbours hold the whole edge
    return Factors(halves, costs.nodes[degree == 4].astype(np.float64))


def factor_values(layout: Layout, factors: Factors, membrane: np.ndarray) -> np.ndarray:
    """Returns the value of each star and then of each crossing; infinite where it breaks a constraint."""
    labels = membrane.astype(np.int64)
    own, other = labels[layout.own], labels[layout.other]
    chosen = factors.halves.ravel()[4 * np.arange(len(own)) + 2 * own + other]
    stars = np.add.reduceat(chosen, layout.first[:-1])
    stars[membrane & (np.add.reduceat(other, layout.first[:-1]) < layout.need)] = np.inf
    stars[0] = 0
    bits = (own != other)[layout.crossings] @ (1 << np.arange(4))
    pair = PAIR_OF_BITS[bits]
    crossings = np.where(pair >= 0, factors.pairs[np.arange(len(pair)), pair], np.where(bits, np.inf, 0))
    return np.r_[stars, crossings]


class Piece(NamedTuple):
    """The variables of an ILP: a binary b per face, y = b_u b_v per edge, and z per pair at a crossing."""

    faces: np.ndarray  # the face of each b; these are the first variables
    stars: np.ndarray  # the b of each star's own face
    held: np.ndarray  # the halves in the stars
    spokes: np.ndarray  # (crossings, 4): the halves at the crossings
    ends: np.ndarray  # (held, then spokes; 2): the b of a half's own face, and of the other
    product: np.ndarray  # (held, then spokes): the y of a half's edge
    y: np.ndarray
    y_ends: np.ndarray  # (2, edges): the two b of each y
    z: np.ndarray  # (crossings, 6)
    size: int


def piece_program(
    layout: Layout, factors: Factors, chosen: np.ndarray, membrane: np.ndarray
) -> tuple[Program, float, np.ndarray, np.ndarray]:
    """Returns the ILP of some factors alone, its constant, `membrane` as its start, and its faces."""
    face_count = len(layout.first) - 1
    stars, crossings = chosen[chosen < face_count], chosen[chosen >= face_count] - face_count
    piece = _number_variables(layout, stars, crossings)
    costs, constant = _costs(piece, factors.halves[piece.held], factors.pairs[crossings])
    b = membrane[piece.faces]
    active = membrane[layout.own[piece.spokes]] != membrane[layout.other[piece.spokes]]
    start = np.r_[b, b[piece.y_ends].all(0), active[:, PAIRS].all(2).ravel()].astype(float)
    return Program(costs, _constraints(piece, layout.need), len(b), tight=True), constant, start, piece.faces


def _number_variables(layout: Layout, stars: np.ndarray, crossings: np.ndarray) -> Piece:
    held = np.concatenate([np.arange(0), *(np.arange(*layout.first[f : f + 2]) for f in stars)])
    spokes = layout.crossings[crossings]
    halves = np.r_[held, spokes.ravel()]
    faces, ends = np.unique(np.c_[layout.own[halves], layout.other[halves]], return_inverse=True)
    _, one_half, edge = np.unique(layout.edge[halves], return_index=True, return_inverse=True)
    y = len(faces) + np.arange(len(one_half))
    z = len(faces) + len(y) + np.arange(len(PAIRS) * len(crossings)).reshape(-1, len(PAIRS))
    size = len(faces) + len(y) + z.size
    return Piece(
        faces, np.searchsorted(faces, stars), held, spokes, ends, y[edge], y, ends[one_half].T, z, size
    )


def _costs(piece: Piece, halves: np.ndarray, pairs: np.ndarray) -> tuple[np.ndarray, float]:
    """Writes each half's table of four costs as a constant and terms in b_u, b_v and y."""
    halves[:, :, 0] = np.where(
        np.isinf(halves[:, :, 0]), halves[:, :, 1], halves[:, :, 0]
    )  # beside the frame
    (neither, only_other), (only_own, both) = np.moveaxis(halves, 0, -1)
    (own, other), product = piece.ends[: len(halves)].T, piece.product[: len(halves)]
    terms = only_own - neither, only_other - neither, both - only_own - only_other + neither, pairs.ravel()
    return np.bincount(
        np.r_[own, other, product, piece.z.ravel()], np.concatenate(terms), piece.size
    ), neither.sum()


def _constraints(piece: Piece, need: int) -> list[Rows]:
    (u, v), y, size, held = piece.y_ends, piece.y, piece.size, len(piece.held)
    star_of_half = np.searchsorted(piece.stars, piece.ends[:held, 0])
    round_faces = sparse.csr_array(
        (np.ones(held), (star_of_half, piece.product[:held])), (len(piece.stars), size)
    )
    pairs_of_spokes = np.where(INCIDENT, piece.z[:, None], -1).reshape(-1, len(PAIRS))
    return [
        rows([(1, np.flatnonzero(piece.faces == 0))], 1, 1, size),  # the frame is membrane
        rows([(1, np.r_[u, v]), (-1, np.r_[y, y])], 0, np.inf, size),  # y <= b_u and y <= b_v
        rows([(1, u), (1, v), (-1, y)], -np.inf, 1, size),  # y >= b_u + b_v - 1
        # Eq. 7: the sum of y round a face >= 2 b.
        Rows(round_faces + rows([(-need, piece.stars)], 0, 0, size).matrix, 0, np.inf),
        # Eqs. 4 and 5: one pair at most, and a spoke is active, b_u + b_v - 2 y, as its pair is.
        rows([(1, piece.z)], -np.inf, 1, size),
        rows([(1, piece.ends[held:]), (-2, piece.product[held:]), (-1, pairs_of_spokes)], 0, 0, size),
    ]
