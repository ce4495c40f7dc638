"""Integer programs as sparse arrays, and their solution by SCIP."""

import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from dataclasses import dataclass

import numpy as np
from pyscipopt import SCIP_PARAMSETTING, Model
from pyscipopt.scip import Expr, ExprCons, Term
from scipy import sparse

from stc.waiting import result_of

MEMORY_LIMIT_MB = 1000
ROUNDING = 1e-7  # objectives this near are equal


class Infeasible(Exception):
    """The program has no solution."""


def relative_gap(objective: float, bound: float) -> float:
    """Returns the optimality gap: the share of the possible gain over an objective of 0 still in doubt."""
    return (objective - bound) / max(abs(bound), ROUNDING) if objective - bound > ROUNDING else 0.0


@dataclass(frozen=True)
class Rows:
    """The linear constraints `lower <= matrix @ x <= upper`."""

    matrix: sparse.csr_array
    lower: float
    upper: float


def rows(terms: Sequence[tuple[float, np.ndarray]], lower: float, upper: float, size: int) -> Rows:
    """Builds constraints in which row i sums `factor * x[variables[i]]` over the terms.

    `variables[i]` is one of the `size` variables or a list of them, in which -1 stands for none.
    """
    count = len(terms[0][1])
    columns = [variables[:, None] if variables.ndim == 1 else variables for _, variables in terms]
    factors = np.repeat([factor for factor, _ in terms], [block.shape[1] for block in columns])
    table = np.hstack(columns)
    row, place = np.nonzero(table >= 0)
    return Rows(sparse.csr_array((factors[place], (row, table[row, place])), (count, size)), lower, upper)


@dataclass(frozen=True)
class Program:
    """A program to minimise `costs @ x` over 0 <= x <= 1, of which the first `binaries` are integers."""

    costs: np.ndarray
    constraints: Sequence[Rows]
    binaries: int
    tight: bool = False  # the relaxation is so good that presolving and heuristics only cost time


def optimise(
    program: Program, start: np.ndarray | None, deadline: float, slack: float = 0.0
) -> tuple[np.ndarray, float]:
    """Returns the best solution found from the feasible `start`, if there is one, and a proven lower bound.

    SCIP stops when the two are within `slack`, or when `time.monotonic` reaches the deadline.
    """
    model = Model()
    model.hideOutput()
    if program.tight:
        model.setPresolve(SCIP_PARAMSETTING.OFF)
        model.setHeuristics(SCIP_PARAMSETTING.OFF)
        model.setSeparating(SCIP_PARAMSETTING.FAST if program.binaries > 200 else SCIP_PARAMSETTING.OFF)
    model.setParams(
        {
            "limits/absgap": slack,
            "limits/memory": MEMORY_LIMIT_MB,
            "misc/usesymmetry": 0,
            "misc/catchctrlc": False,  # SCIP's handler would swallow Ctrl-C, and is not safe in threads
        }
    )
    variables = [
        model.addVar(vtype="B" if i < program.binaries else "C", ub=1, obj=cost)
        for i, cost in enumerate(program.costs.tolist())
    ]
    terms = [Term(variable) for variable in variables]
    for block in program.constraints:
        columns = block.matrix.indices.tolist()
        factors = block.matrix.data.tolist()
        ends = block.matrix.indptr
        lower, upper = (None if np.isinf(side) else side for side in (block.lower, block.upper))
        for first, last in zip(ends[:-1].tolist(), ends[1:].tolist(), strict=True):
            row = Expr({terms[columns[i]]: factors[i] for i in range(first, last)})
            model.addCons(ExprCons(row, lower, upper))
    if start is not None:
        known = model.createSol()
        for i in np.flatnonzero(start).tolist():
            model.setSolVal(known, variables[i], float(start[i]))
        model.addSol(known)
    model.setParam("limits/time", float(np.clip(deadline - time.monotonic(), 0, 1e9)))

    with ThreadPoolExecutor(1) as thread:  # leaves this thread free to hear Ctrl-C
        solving = thread.submit(model.optimizeNogil)
        try:
            result_of(solving)
        except BaseException:
            while not wait([solving], 0.1).done:  # SCIP forgets an interrupt that comes before its start
                model.interruptSolve()
            raise
    status, found = model.getStatus(), start
    if status == "infeasible" and start is None:
        raise Infeasible
    if model.getNSols():
        best = model.getBestSol()
        found = np.array([model.getSolVal(best, variable) for variable in variables])
    if found is None or status not in ("optimal", "gaplimit", "timelimit", "memlimit"):
        raise RuntimeError(f"SCIP ended as {status!r}")
    return found, max(model.getDualbound(), program.costs.clip(max=0).sum())
