from itertools import product

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from skimage import measure

from stc.arrays.scip import Program, optimise, rows
from stc.arrays.smoothing import blur
from stc.arrays.watershed import watershed
from stc.methods.planar.graph import planar_graph
from stc.methods.planar.solve import Solver
from stc.methods.planar.states import PAIRS, Costs
from stc.methods.planar.terms import paper_terms, smoothness
from tests.planar.printed import solve_printed

seeds = st.integers(0, 2**32)


def random_graph(rng, side):
    picture = rng.integers(1, rng.integers(3, 6), rng.integers(1, side + 1, 2))
    return planar_graph(measure.label(picture, connectivity=1))


def random_costs(graph, rng):
    sizes = len(graph.sides), (len(graph.spokes), 6), len(graph.areas)
    return Costs(*(rng.normal(rng.normal(0, 0.5), rng.uniform(0, 2), size) for size in sizes))


def active_spokes(graph, active, node):
    return [k for k, spoke in enumerate(graph.spokes[node]) if spoke >= 0 and active[spoke // 2]]


def objective(graph, costs, membrane):
    active = [membrane[left] != membrane[right] for left, right in graph.sides]
    total = costs.edges[active].sum() + costs.faces[~membrane].sum()
    for node in range(len(graph.spokes)):
        if pair := active_spokes(graph, active, node):
            total += costs.nodes[node, PAIRS.tolist().index(pair)]
    return total


def labellings(graph, breaches, continuity=True):
    every = (np.array([True, *bits]) for bits in product([False, True], repeat=len(graph.areas) - 1))
    return [membrane for membrane in every if not breaches(graph, membrane, continuity)]


def check_states(graph, solution):
    """Eqs. 1-3 hold by the types; these are Eqs. 4-6."""
    for state, (left, right) in zip(solution.edges, solution.membrane[graph.sides], strict=True):
        assert state == (1 if left and not right else -1 if right and not left else 0)
    for node, state in enumerate(solution.nodes):
        pair = active_spokes(graph, solution.edges != 0, node)
        assert pair == ([] if state < 0 else PAIRS[state].tolist())
        leaving = [solution.edges[s // 2] * (-1) ** (s % 2) for s in graph.spokes[node, pair].tolist()]
        assert sum(leaving) == 0


@settings(max_examples=120)
@given(seeds, st.booleans())
def test_brute_force_printed_and_compact_agree(breaches, seed, continuity):
    rng = np.random.default_rng(seed)
    graph = random_graph(rng, 4)
    assume(len(graph.areas) <= 11)
    costs = random_costs(graph, rng)
    values = [objective(graph, costs, membrane) for membrane in labellings(graph, breaches, continuity)]
    for solution in (solve_printed(graph, costs, continuity), Solver(graph, continuity).solve(costs)):
        assert solution.status == "optimal" and solution.gap < 1e-6
        assert solution.objective == pytest.approx(min(values) - values[0], abs=1e-6)
        assert objective(graph, costs, solution.membrane) == pytest.approx(min(values), abs=1e-6)
        assert not breaches(graph, solution.membrane, continuity)
        check_states(graph, solution)


@settings(max_examples=12)
@given(seeds)
def test_each_stopping_point_brackets_the_printed_optimum(breaches, seed):
    rng = np.random.default_rng(seed)
    graph = planar_graph(watershed(blur(rng.random((10, 40), np.float32), 1)))
    costs = random_costs(graph, rng)
    printed = solve_printed(graph, costs)
    assert printed.status == "optimal"
    optimum = printed.objective
    for gap in (1, 0.05, 0.005, 0):
        solution = Solver(graph).solve(costs, gap)
        assert solution.bound - 1e-6 <= optimum <= solution.objective + 1e-6
        assert solution.gap <= gap + 1e-6 and not breaches(graph, solution.membrane)
    assert solution.objective == pytest.approx(optimum, abs=1e-5)


@pytest.mark.parametrize("scale", [0, 1e-4, 1e4])
def test_the_scale_of_the_costs_does_not_matter(scale):
    rng = np.random.default_rng(3)
    graph = planar_graph(watershed(blur(rng.random((20, 30), np.float32), 1)))
    costs = random_costs(graph, rng)
    scaled = Solver(graph).solve(Costs(costs.edges * scale, costs.nodes * scale, costs.faces * scale))
    assert scaled.status == "optimal"
    assert scaled.objective == pytest.approx(Solver(graph).solve(costs).objective * scale, rel=1e-4)


def test_the_time_limit_gives_a_good_feasible_labelling_and_a_warning(breaches, caplog):
    rng = np.random.default_rng(0)
    graph = planar_graph(watershed(blur(rng.random((96, 96), np.float32), 1)))
    costs = Costs(-rng.random(len(graph.sides)), np.zeros((len(graph.spokes), 6)), np.zeros(len(graph.areas)))
    solution = Solver(graph).solve(costs, time_limit=0)
    assert solution.status == "time_limit" and "time limit" in caplog.text
    assert 0 < solution.gap < 0.5 and not breaches(graph, solution.membrane)


def test_terms_are_the_printed_objective(breaches):
    rng = np.random.default_rng(1)
    graph = planar_graph(np.kron([[1, 2, 3], [4, 5, 3]], np.ones((4, 4), int)))
    u, r, w = rng.random(len(graph.sides)), rng.random(len(graph.areas)), rng.normal(size=6)
    terms, differences = paper_terms(graph, u, r), []
    for membrane in labellings(graph, breaches):
        active = membrane[graph.sides[:, 0]] != membrane[graph.sides[:, 1]]
        printed = (
            np.where(active, w[0] * u, w[1] * (1 - u)).sum()
            + np.where(membrane, w[5] * (1 - r), w[4] * r).sum()
        )
        for node, scores in enumerate(smoothness(graph)):
            pair = active_spokes(graph, active, node)
            printed += w[2] * scores[PAIRS.tolist().index(pair)] if pair else w[3]
        assert terms.total(graph, membrane) @ w == pytest.approx(objective(graph, terms.costs(w), membrane))
        differences.append(printed - terms.total(graph, membrane) @ w)
    assert len(differences) > 5 and np.ptp(differences) < 1e-9


def test_a_program_without_a_solution_is_a_bug_and_not_an_optimum():
    impossible = Program(np.ones(1), [rows([(1, np.array([0]))], 2, 2, 1)], 1)
    with pytest.raises(RuntimeError, match="infeasible"):
        optimise(impossible, np.zeros(1), np.inf)
