from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage

from stc.arrays.growing import seeded_watershed
from stc.config import METHODS, Config
from stc.data.synthetic import draw_section
from stc.errors import InputError
from stc.methods.paper import build_graph
from stc.methods.planar.solve import Solver
from stc.methods.planar.terms import paper_terms
from stc.models.folder import load_parts


@pytest.fixture(scope="module")
def parts():
    return load_parts("maps", "cpu")


def count(outline):
    return ndimage.label(~outline.membranes)[1]


def test_eq_7_closes_a_faint_gap():
    probabilities = np.full((96, 96), 0.03)
    probabilities[:, 45:51] = 0.95
    probabilities[42:54, 45:51] = 0.15
    noise = np.random.default_rng(0).normal(0, 0.03, (96, 96))
    probabilities = ndimage.gaussian_filter(probabilities + noise, 1).clip(0, 1).astype(np.float32)
    graph = build_graph(torch.from_numpy(probabilities))[0]
    # The region score alone: without Eq. 7 each face follows its own mean.
    terms = paper_terms(graph, np.zeros(len(graph.sides)), 1 - graph.face_means(probabilities))
    costs = terms.costs(np.array([0, 0, 0, 0, -1, -1]))
    closed, left_open = (Solver(graph, continuity).solve(costs).membrane for continuity in (True, False))
    assert ndimage.label(~closed[graph.faces])[1] == 2
    assert ndimage.label(~left_open[graph.faces])[1] == 1 and left_open[1:].any()


@pytest.mark.parametrize("name", ["cnn", "forest", "maps"])
def test_a_flawless_map_keeps_the_neurons_at_its_border(name):
    truth = draw_section(0, (128, 160))[1]
    probabilities = ndimage.gaussian_filter((truth == 0).astype(np.float32), 1).clip(0, 1)
    membranes = load_parts(name, "cpu").outline(probabilities, None, Config()).membranes
    assert membranes[ndimage.binary_erosion(truth > 0, iterations=3, border_value=1)].mean() < 0.01


def test_growing_meets_on_the_ridge_and_leaves_a_membrane():
    heights = np.array([[0, 0.1, 0.2, 0.3, 0.4, 0.9, 0.5, 0]])
    labels = np.array([[1, 0, 0, 0, 0, 0, 0, 2]])
    assert seeded_watershed(labels, heights, 9).tolist() == [[1, 1, 1, 1, 1, 0, 2, 2]]
    assert seeded_watershed(labels, heights, 2).tolist() == [[1, 1, 1, 0, 0, 2, 2, 2]]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("shape", [(1, 1), (8, 8), (17, 90)])
@pytest.mark.parametrize("level", [0, 0.5, 1])
def test_every_method_takes_small_and_constant_maps(parts, method, shape, level):
    outline = parts.outline(np.full(shape, level, np.float32), None, Config(method))
    assert outline.membranes.shape == shape and outline.membranes.dtype == bool


@pytest.mark.parametrize("method", ["stc", "paper"])
def test_bias_trades_merges_for_splits(parts, method):
    fading = np.linspace(0.05, 0.8, 256)  # so that some walls are in doubt
    probabilities = ndimage.gaussian_filter((draw_section(2, (256, 256))[1] == 0) * fading, 1) + 0.05
    fewer, more = (count(parts.outline(probabilities, None, Config(method, b))) for b in (-0.35, 0.3))
    assert fewer < more


@pytest.mark.parametrize(
    "wrong", [{"method": "x"}, {"bias": 2}, {"bias": np.nan}, {"gap": -1}, {"time_limit": -1}]
)
def test_wrong_options_are_refused(wrong):
    with pytest.raises(InputError):
        replace(Config(), **wrong)
