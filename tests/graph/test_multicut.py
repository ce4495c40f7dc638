from dataclasses import dataclass
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stc.graph.constraints import CannotLink, Contradiction, Inequality, MustLink
from stc.graph.gaec import gaec
from stc.graph.multicut import components, multicut


@dataclass(frozen=True)
class Either:
    """a goes with b, or c with d: a constraint that the solver has never heard of."""

    a: int
    b: int
    c: int
    d: int

    def inequality(self):
        return Inequality(((1, self.a, self.b), (1, self.c, self.d)), 1)


def partitions(size):
    found = [[0]]
    for _ in range(size - 1):
        found = [[*known, segment] for known in found for segment in range(max(known) + 2)]
    return np.array(found)


def holds(constraint, segments):
    together = segments[..., constraint.a] == segments[..., constraint.b]
    if isinstance(constraint, Either):
        return together | (segments[..., constraint.c] == segments[..., constraint.d])
    return together == isinstance(constraint, MustLink)


def cost(segments, edges, costs):
    return (segments[..., edges[:, 0]] != segments[..., edges[:, 1]]) @ costs


def random_graph(rng, size, density):
    pairs = np.array(list(combinations(range(size), 2)), int).reshape(-1, 2)
    edges = rng.permuted(pairs[rng.random(len(pairs)) < density], axis=1)
    return edges, rng.normal(0.2, 1, len(edges)).round(rng.choice([0, 6]))  # whole numbers give ties


@settings(max_examples=400)
@given(st.integers(0, 2**32), st.integers(1, 8), st.integers(0, 5))
def test_the_solver_equals_brute_force(seed, size, count):
    rng = np.random.default_rng(seed)
    edges, costs = random_graph(rng, size, rng.uniform(0.2, 1))
    kinds = rng.choice([MustLink, CannotLink, Either], count)
    constraints = [kind(*rng.integers(size, size=4 if kind is Either else 2)) for kind in kinds]
    allowed = partitions(size)
    for constraint in constraints:
        allowed = allowed[holds(constraint, allowed)]
    if not len(allowed):
        with pytest.raises(Contradiction) as refusal:
            multicut(size, edges, costs, constraints)
        assert refusal.value.constraints and set(refusal.value.constraints) <= set(constraints)
        return
    found = multicut(size, edges, costs, constraints)
    assert found.status == "optimal" and all(holds(each, found.segments) for each in constraints)
    best = pytest.approx(cost(allowed, edges, costs).min(), abs=1e-6)
    assert cost(found.segments, edges, costs) == best and found.objective == best and found.bound == best


@pytest.mark.parametrize("seed", range(5))
def test_without_time_the_answer_is_feasible_and_bounded(seed):
    edges, costs = random_graph(np.random.default_rng(seed), 14, 0.7)
    constraints = [MustLink(0, 1), MustLink(1, 2), CannotLink(2, 3), CannotLink(4, 5), MustLink(5, 0)]
    best, hasty = (multicut(14, edges, costs, constraints, time_limit=limit) for limit in (60, 0))
    assert (best.status, hasty.status) == ("optimal", "time_limit")
    assert all(holds(each, hasty.segments) for each in constraints)
    assert hasty.bound < best.objective <= cost(hasty.segments, edges, costs) + 1e-9


def test_a_gap_in_a_boundary_is_closed_or_the_boundary_given_up():
    """Two cells, each of two regions. Their boundary is sure on one stretch, and missing on the other."""
    edges = np.array([[0, 1], [2, 3], [0, 2], [1, 3]])
    assert multicut(4, edges, np.array([5, 5, -3, 1.0])).segments.tolist() == [0, 0, 1, 1]
    assert multicut(4, edges, np.array([5, 5, -1, 3.0])).segments.tolist() == [0, 0, 0, 0]


def test_a_contradiction_is_named():
    with pytest.raises(Contradiction, match=r"contradict.*Link\(a="):
        multicut(3, np.array([[0, 1]]), np.ones(1), [MustLink(0, 1), MustLink(1, 2), CannotLink(0, 2)])


@given(st.integers(0, 10**6), st.integers(1, 25), st.sampled_from([0.15, 0.6]))
def test_the_greedy_solution_always_joins_the_pair_that_attracts_most(seed, size, density):
    rng = np.random.default_rng(seed)
    edges = random_graph(rng, size, density)[0]
    costs, segments = rng.normal(0.2, 1, len(edges)), np.arange(size)
    while True:
        attraction = np.zeros((size, size))
        np.add.at(attraction, tuple(np.sort(segments[edges]).T), costs)
        np.fill_diagonal(attraction, 0)
        if attraction.max() <= 0:
            break
        kept, lost = np.unravel_index(attraction.argmax(), attraction.shape)
        segments[segments == lost] = kept
    assert np.array_equal(
        components(size, gaec(size, edges, costs)), np.unique(segments, return_inverse=True)[1]
    )
