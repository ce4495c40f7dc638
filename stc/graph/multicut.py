"""The multicut: the partition of a graph whose cut edges cost least, as an ILP for SCIP.

Minimise the sum of cost(e) x(e), where x(e) is 1 for a cut edge. No cycle may have just one cut edge, as that
boundary would end loosely: x(e) <= the sum of x over any path between the ends of e. There are too many
such inequalities to state, so SCIP gets those that its last answer broke, round after round.
"""

import time
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stc.arrays.compiled import compiled
from stc.arrays.scip import ROUNDING, Infeasible, Program, Rows, optimise
from stc.arrays.watershed import root
from stc.graph.constraints import Constraint, Contradiction
from stc.graph.gaec import gaec
from stc.graph.regions import distinct_edges

BATCH = 400  # edges


@dataclass(frozen=True)
class Partition:
    """A multicut. `objective` and its proven lower `bound` count from the partition with no cut edge."""

    segments: np.ndarray  # (nodes,): each node's segment, from 0
    status: str  # "optimal" or "time_limit"
    objective: float
    bound: float


@dataclass(frozen=True)
class _Problem:
    size: int  # nodes
    edges: np.ndarray
    costs: np.ndarray
    rows: sparse.csr_array  # `rows @ x <= most` are the constraints
    most: np.ndarray

    def cut(self, segments: np.ndarray) -> np.ndarray:
        return segments[self.edges[:, 0]] != segments[self.edges[:, 1]]

    def broken(self, segments: np.ndarray) -> np.ndarray:
        return self.rows @ self.cut(segments) > self.most

    def value(self, segments: np.ndarray) -> float:
        return np.inf if self.broken(segments).any() else float(self.costs @ self.cut(segments))

    def part(self, nodes: np.ndarray, edges: np.ndarray) -> "_Problem":
        used = np.flatnonzero(np.diff(self.rows[:, edges].indptr))
        ends = np.searchsorted(nodes, self.edges[edges])
        return _Problem(len(nodes), ends, self.costs[edges], self.rows[used][:, edges], self.most[used])


def components(size: int, edges: np.ndarray) -> np.ndarray:
    """Numbers the groups of nodes that the edges connect, in the order of their first nodes."""
    if edges.size and not 0 <= edges.min() <= edges.max() < size:  # the compiled loop trusts them
        raise ValueError(f"edges must join nodes from 0 to {size - 1}")
    return _components(size, np.ascontiguousarray(edges, np.int64))


@compiled
def _components(size: int, edges: np.ndarray) -> np.ndarray:
    # On graphs this small, SciPy spends longer on checking its input than this does in all.
    parent = np.arange(size, dtype=np.int32)
    for first, second in edges:
        a, b = root(parent, first), root(parent, second)
        parent[max(a, b)] = min(a, b)
    numbers, count = np.empty(size, np.int64), 0
    for node in range(size):
        first = root(parent, node)
        numbers[node] = count if first == node else numbers[first]
        count += first == node
    return numbers


def multicut(
    size: int,
    edges: np.ndarray,
    costs: np.ndarray,
    constraints: Sequence[Constraint] = (),
    *,
    time_limit: float = 60.0,
) -> Partition:
    """Partitions `size` nodes. `costs` are those of cutting each edge, so a positive one attracts.

    At the time limit the result is the best partition so far that meets the constraints.
    """
    if not np.isfinite(costs).all():
        raise ValueError("costs must be finite; a MustLink or CannotLink pins an edge")
    deadline = time.monotonic() + time_limit
    problem = _stated(size, edges, costs, constraints)
    guess = _greedy(problem)
    # A cut between the components of the attractive edges never hurts, so each is a problem of its own.
    binding = problem.costs > 0
    binding[problem.rows.indices] = True
    component = components(size, np.vstack([problem.edges[binding], _ties(problem)]))
    between, owner = problem.cut(component), component[problem.edges[:, 0]]
    in_doubt = ~between & (problem.costs < 0)
    in_doubt[problem.rows.indices] = True

    segments, bound = component.astype(np.int64) * size, float(problem.costs @ between)
    try:
        for batch in _batches(np.unique(owner[in_doubt]), np.bincount(owner[~between], minlength=size)):
            members = np.flatnonzero(np.isin(component, batch))
            part = problem.part(members, np.flatnonzero(~between & np.isin(owner, batch)))
            best, lower = _solve(part, guess[members], deadline)
            segments[members] += np.unique(best, return_inverse=True)[1]
            bound += lower
        if problem.broken(segments).any():  # such as a node that must differ from itself
            raise Infeasible
    except Infeasible:
        raise Contradiction(
            [constraints[i] for i in np.flatnonzero(problem.broken(guess)).tolist()]
        ) from None
    objective = problem.value(segments)
    optimal = objective - bound <= ROUNDING * max(1, abs(objective))
    segments = components(size, problem.edges[~problem.cut(segments)])
    return Partition(
        segments, "optimal" if optimal else "time_limit", objective, objective if optimal else bound
    )


def _batches(numbers: np.ndarray, edge_counts: np.ndarray) -> list[np.ndarray]:
    """Groups these components. Small ones go together, as SCIP takes longer to start than to solve one."""
    numbers = numbers[edge_counts[numbers].argsort(stable=True)]
    groups = edge_counts[numbers].cumsum() // BATCH
    return [numbers[groups == group] for group in np.unique(groups)]


def _stated(size: int, edges: np.ndarray, costs: np.ndarray, constraints: Sequence[Constraint]) -> _Problem:
    """States the problem. Each pair of nodes that a constraint names becomes an edge, at no cost."""
    inequalities = [constraint.inequality() for constraint in constraints]
    terms = [(row, *term) for row, inequality in enumerate(inequalities) for term in inequality.terms]
    row, factor, *ends = np.array(terms, int).reshape(-1, 4).T
    pairs = np.column_stack(ends)
    real = pairs[:, 0] != pairs[:, 1]  # a node is never apart from itself
    joint, edge = distinct_edges(np.vstack([edges, pairs[real]]), size)
    rows = sparse.csr_array((factor[real], (row[real], edge[len(edges) :])), (len(inequalities), len(joint)))
    most = np.array([inequality.most for inequality in inequalities], int)
    return _Problem(size, joint, np.bincount(edge[: len(edges)], costs, len(joint)), rows, most)


def _ties(problem: _Problem) -> np.ndarray:
    """Returns pairs of nodes that keep all the terms of each constraint in one component."""
    first = problem.rows.indices[problem.rows.indptr[problem.rows.tocoo().row]]
    return problem.edges[np.column_stack([first, problem.rows.indices]), 0]


def _solve(problem: _Problem, guess: np.ndarray, deadline: float) -> tuple[np.ndarray, float]:
    """Returns the best partition of some components and a lower bound, by cutting planes.

    Until it has a feasible one, it goes on past the deadline.
    """
    best, cycles = guess, []
    cut = problem.costs < 0  # the optimum without any inequality
    bound = float(problem.costs @ cut)
    while problem.value(best) - bound > ROUNDING:
        feasible = problem.value(best) < np.inf
        if feasible and time.monotonic() >= deadline:
            break
        cycles.append(_broken_cycles(problem, cut))
        rows = [Rows(sparse.vstack(cycles, "csr"), -np.inf, 0)]
        rows += [Rows(problem.rows[[i]], -np.inf, most) for i, most in enumerate(problem.most)]
        program = Program(problem.costs, rows, len(cut), tight=True)
        x, lower = optimise(
            program, problem.cut(best) if feasible else None, deadline if feasible else np.inf
        )
        cut, bound = x > 0.5, max(bound, lower)
        found = components(problem.size, problem.edges[~cut])
        best = min(best, found, key=problem.value)
        if np.array_equal(problem.cut(found), cut):  # no cycle is left to add
            break
    return best, bound


def _broken_cycles(problem: _Problem, cut: np.ndarray) -> sparse.csr_array:
    """Returns the violated cycle inequalities.

    Each cut edge whose ends are joined all the same has a row: its x, less those of the shortest path.
    """
    ends = np.vstack([problem.edges[~cut], problem.edges[~cut, ::-1]]).T
    joined = sparse.csr_array((np.ones(ends.shape[1]), tuple(ends)), (problem.size, problem.size))
    loose = np.flatnonzero(cut & ~problem.cut(components(problem.size, problem.edges[~cut])))
    number = {pair: edge for edge, (a, b) in enumerate(problem.edges.tolist()) for pair in ((a, b), (b, a))}
    entries = []
    for row, edge in enumerate(loose.tolist()):
        source, node = problem.edges[edge]
        before = csgraph.breadth_first_order(joined, source)[1]
        entries.append((1, row, edge))
        while node != source:
            entries.append((-1, row, number[node, before[node]]))
            node = before[node]
    factors, rows, columns = np.array(entries, int).reshape(-1, 3).T
    return sparse.csr_array((factors, (rows, columns)), (len(loose), len(cut)))


def _greedy(problem: _Problem) -> np.ndarray:
    """Returns a first partition, by GAEC.

    The constraints outweigh all costs, so it meets must-links and cannot-links if anything does.
    """
    costs = problem.costs + (2 * abs(problem.costs).sum() + 1) * problem.rows.sum(0)
    return components(problem.size, gaec(problem.size, problem.edges, costs))
