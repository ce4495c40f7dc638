"""The three stages of `method=stc`, called alone."""

import numpy as np
import pytest
import torch
from scipy import ndimage

from stc.arrays.labels import neurons_of
from stc.config import Config
from stc.data.synthetic import draw_section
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


def test_the_neurons_are_the_segments_of_the_multicut(method, problem):
    solution = method.solve(problem, Config())
    labels, segments = (
        neurons_of(method.render(problem, solution)),
        solution.segments[problem.fragments],
    )
    pairs = np.unique(np.c_[labels[labels > 0], segments[labels > 0]], axis=0)
    assert solution.status == "optimal" and solution.bound == solution.objective < 0
    assert len(pairs) == labels.max() == len(set(pairs[:, 1])) > 5
