"""Solves the compact form to a proven gap: the relaxation first, then SCIP on what that leaves open."""

import logging
import time

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stc.graph.planar import Graph
from stc.ilp import dual
from stc.ilp.compact import Factors, Layout, factor_values, fold, lay_out, piece_program
from stc.ilp.program import optimise
from stc.ilp.states import ROUNDING, Costs, Solution, edge_states, node_states

log = logging.getLogger(__name__)
EXACT = 1e-7  # a gap below this is rounding error
HUB = 8  # edges; see `_scopes`


class Solver:
    """Holds one graph's layout, so that learning can solve it again and again with other costs."""

    def __init__(self, graph: Graph, continuity: bool = True) -> None:
        self.graph, self.layout = graph, lay_out(graph, continuity)

    def solve(self, costs: Costs, gap: float = 0.0, time_limit: float = 60.0) -> Solution:
        deadline = time.monotonic() + 0.9 * time_limit  # SCIP overruns a little, and the caller has work left
        layout, factors = self.layout, fold(self.graph, self.layout, costs)
        membrane = dual.relax(layout, factors)
        membrane, objective, bound = _close_gap(layout, factors, membrane, max(gap, EXACT), deadline)

        status = "optimal" if _met(objective, bound, EXACT) else "within_gap"
        if not _met(objective, bound, max(gap, EXACT)):
            status = "time_limit"
            log.warning(
                "The ILP met its time limit of %g s. The labelling is the best feasible one found.",
                time_limit,
            )
        edges = edge_states(self.graph, membrane)
        return Solution(
            membrane, edges, node_states(self.graph, edges), status, objective, min(bound, objective)
        )


def _met(objective: float, bound: float, gap: float) -> bool:
    return objective - bound <= max(gap * abs(bound), ROUNDING)


def _close_gap(
    layout: Layout, factors: Factors, membrane: np.ndarray, gap: float, deadline: float
) -> tuple[np.ndarray, float, float]:
    """Improves labelling and bound until they are within `gap`, or time is up.

    A factor that the labelling holds at its own minimum is settled. The others form small pieces, whose
    optima bound the whole together with the settled minima. Where a piece's optimum unsettles factors
    beside it, the piece grows. Once none does, the labelling is optimal.
    """
    minima = dual.factor_minima(layout, factors)
    values = factor_values(layout, factors, membrane)
    bound = minima.sum()
    scope, hub = None, HUB
    opened = np.zeros(len(minima), bool)
    gains: dict[bytes, float] = {}  # by how much each solved piece lifts the bound
    while not _met(values.sum(), bound, gap) and time.monotonic() < deadline:
        scope = _scopes(layout, hub) if scope is None else scope
        fresh = ~opened & (values - minima > gap * abs(bound) / len(minima) / 2)
        opened |= fresh | (scope @ (scope.T @ fresh) > 0)
        pieces = sorted(_pieces(scope, opened), key=lambda piece: (minima - values)[piece].sum() / len(piece))
        total = minima.sum() + sum(gains.get(piece.tobytes(), 0) for piece in pieces)
        unsolved = [
            piece for piece in pieces if piece.tobytes() not in gains and (values - minima)[piece].sum() > 0
        ]
        if not unsolved:  # the pieces' optima clash in a way that no single one shows
            if hub < len(layout.own):
                scope, hub = None, 2 * hub
                continue
            if opened[1:].all():
                break
            opened |= scope @ (scope.T @ opened) > 0
        for piece in unsolved:
            program, constant, start, faces = piece_program(layout, factors, piece, membrane)
            share = len(piece) / max(opened.sum(), len(piece))
            x, lower = optimise(program, start, deadline, share * gap * abs(bound) / 2)
            gains[piece.tobytes()] = gain = max(0, lower + constant - minima[piece].sum())
            total += gain
            bound = max(bound, total)
            trial = membrane.copy()
            trial[faces] = x[: len(faces)] > 0.5
            trial_values = factor_values(layout, factors, trial)
            upset = ~opened & (trial_values > values)
            opened |= upset | (scope @ (scope.T @ upset) > 0)
            if trial_values.sum() < values.sum():
                membrane, values = trial, trial_values
            if _met(values.sum(), bound, gap) or time.monotonic() >= deadline:
                break
    plain = np.arange(len(membrane)) == 0
    if (value := factor_values(layout, factors, plain).sum()) < values.sum():  # only if stopped early
        return plain, float(value), float(bound)
    return membrane, float(values.sum()), float(bound)


def _scopes(layout: Layout, hub: int) -> sparse.csr_array:
    """(factors, faces): the faces on which each factor depends, the frame left out.

    Faces with more than `hub` edges are left out too. They are seldom in doubt, yet would link all the
    doubts along their rim into one hard piece. Pieces that share a face still give a valid bound.
    """
    faces = len(layout.first) - 1
    spokes = layout.crossings.ravel()
    holder = np.r_[layout.own, faces + np.arange(len(spokes)) // 4]
    factor, face = (
        np.tile(holder, 2),
        np.r_[layout.own, layout.own[spokes], layout.other, layout.other[spokes]],
    )
    small = np.r_[False, np.diff(layout.first)[1:] <= hub, np.ones(len(layout.crossings), bool)]
    keep = small[factor] & small[face]
    return sparse.csr_array(
        (np.ones(keep.sum()), (factor[keep], face[keep])), (faces + len(spokes) // 4, faces)
    )


def _pieces(scope: sparse.csr_array, opened: np.ndarray) -> list[np.ndarray]:
    """The open factors in groups that share no face."""
    members = np.flatnonzero(opened)
    count, group = connected_components(scope[members] @ scope[members].T, directed=False)
    return [members[group == i] for i in range(count)]
