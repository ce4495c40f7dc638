"""Solves the compact form to a proven gap: the relaxation first, then SCIP on what that leaves open."""

import logging
import time

import numpy as np

from stc.methods.planar import dual
from stc.methods.planar.compact import fold, lay_out
from stc.methods.planar.graph import Graph
from stc.methods.planar.pieces import Search
from stc.methods.planar.states import Costs, Solution, edge_states, node_states

log = logging.getLogger(__name__)
EXACT = 1e-7  # a gap below this is rounding error


class Solver:
    """A solver that holds one graph's layout, so that learning can solve it many times with other costs."""

    def __init__(self, graph: Graph, continuity: bool = True) -> None:
        self.graph, self.layout = graph, lay_out(graph, continuity)

    def solve(self, costs: Costs, gap: float = 0.0, time_limit: float = 60.0) -> Solution:
        deadline = time.monotonic() + 0.9 * time_limit  # SCIP overruns a little, and the caller has work left
        gap, factors = max(gap, EXACT), fold(self.graph, self.layout, costs)
        search = Search(self.layout, factors, dual.relax(self.layout, factors))
        search.close_gap(gap, deadline)
        search.offer(np.arange(len(search.membrane)) == 0)  # all interior: better only after an early stop

        status = "optimal" if search.within(EXACT) else "within_gap" if search.within(gap) else "time_limit"
        if status == "time_limit":
            log.warning(
                "The ILP met its time limit of %g s, or its memory limit. Its best labelling is used.",
                time_limit,
            )
        edges, objective = edge_states(self.graph, search.membrane), search.objective
        nodes = node_states(self.graph, edges)
        return Solution(search.membrane, edges, nodes, status, objective, min(search.bound, objective))
