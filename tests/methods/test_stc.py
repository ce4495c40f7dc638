"""The three stages of `method=stc`, called alone."""

import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from stc.arrays.labels import main_neurons, neurons_of
from stc.data.synthetic import draw_section
from stc.graph.constraints import CannotLink, Contradiction, MustLink
from stc.methods.protocol import Options
from stc.models.folder import load_parts

TRUTH = draw_section(3, (128, 128))[1]


@pytest.fixture(scope="module")
def method():
    return load_parts("maps-fly", "cpu").stc


@pytest.fixture(scope="module")
def problem(method):
    noisy = (TRUTH == 0) + np.random.default_rng(0).normal(0, 0.5, TRUTH.shape)
    return method.prepare(
        torch.tensor(ndimage.gaussian_filter(noisy, 1).clip(0, 1), dtype=torch.float32), None
    )


def segments_of_fragments(solution):
    return solution.segments[solution.graph.nodes]


def test_the_neurons_are_the_segments_of_the_multicut(method, problem):
    solution = method.solve(problem, Options())
    labels, segments = (
        neurons_of(method.render(problem, solution)),
        solution.segments[solution.graph.picture()],
    )
    pairs = np.unique(np.c_[labels[labels > 0], segments[labels > 0]], axis=0)
    assert solution.status == "optimal" and solution.bound == solution.objective < 0
    assert len(pairs) == labels.max() == len(set(pairs[:, 1])) > 5


@settings(max_examples=20)
@given(st.integers(0, 2**32))
def test_constraints_hold_also_between_fragments_that_would_be_contracted(method, problem, seed):
    rng, edges = np.random.default_rng(seed), problem.graph.edges
    wanted = main_neurons(problem.graph.fragments, TRUTH) // 2 * 2 + rng.integers(2, size=len(problem.graph))
    pairs = [*edges[rng.integers(len(edges), size=5)], rng.integers(len(problem.graph), size=2)]
    constraints = [(MustLink if wanted[a] == wanted[b] else CannotLink)(a, b) for a, b in pairs]
    found = segments_of_fragments(method.solve(problem, Options(), constraints))
    assert all((found[a] == found[b]) == (wanted[a] == wanted[b]) for a, b in pairs)


def test_a_start_is_taken_and_a_contradiction_refused(method, problem):
    best = method.solve(problem, Options())
    hasty = method.solve(problem, Options(time_limit=0), start=segments_of_fragments(best))
    assert hasty.objective == pytest.approx(best.objective)
    with pytest.raises(Contradiction):
        method.solve(problem, Options(), [MustLink(0, 5), MustLink(5, 9), CannotLink(9, 0)])
