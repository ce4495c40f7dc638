from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from scipy.special import logit

from stc.arrays.labels import lines_between
from stc.config import Config
from stc.fragments.measuring import regions_of
from stc.graph.agglomeration import agglomerate, agglomerate_in_order
from stc.graph.costs import mean_height
from stc.graph.features import BINS, LARGEST_ODDS, edge_features
from stc.graph.multicut import components
from stc.io.opening import array_stack
from stc.methods.gala import gala_features, gala_regions
from stc.models.folder import load_parts
from stc.pipeline.method import segment_in_memory
from stc.project.plan import Section
from stc.volume.boxes import whole

RIPPLE = np.random.default_rng(0).uniform(0, 0.01, (28, 36))  # so that no two edges tie


def random_map(rng):
    return (ndimage.gaussian_filter(rng.normal(size=(28, 36)), 1.5) * 2 + 0.3).clip(0, 1).astype(np.float32)


def beside(nodes, picture, u, v):
    """(cracks, 2): the picture on both sides of the boundary between u and v."""
    sides = []
    for ids, values in ((nodes, picture), (nodes.T, picture.T)):
        between = ((ids[:-1] == u) & (ids[1:] == v)) | ((ids[:-1] == v) & (ids[1:] == u))
        sides += [*zip(values[:-1][between], values[1:][between], strict=True)]
    return np.array(sides).reshape(-1, 2)


@settings(max_examples=15)
@given(st.integers(0, 2**32), st.booleans())
def test_features_stay_true_to_the_pixels_as_regions_merge(seed, gala):
    rng = np.random.default_rng(seed)
    p = random_map(rng)
    regions = (gala_regions if gala else regions_of)(p, None)
    graph, nodes = regions.graph, regions.fragments
    for count in (12, 6):
        groups = np.unique(rng.integers(count, size=len(graph)), return_inverse=True)[1]
        graph, nodes = graph.contract(groups), groups[nodes]
    features = (gala_features if gala else edge_features)(graph)
    touching = [
        [u, v] for u in range(len(graph)) for v in range(u + 1, len(graph)) if len(beside(nodes, p, u, v))
    ]
    assert graph.edges.tolist() == touching
    for edge, (u, v) in enumerate(touching):
        sides, row = beside(nodes, p, u, v), {name: column[edge] for name, column in features.items()}
        if gala:
            areas = sorted((nodes == node).sum() for node in (u, v))
            assert [row["length"], row["smaller_area"], row["larger_area"]] == [len(sides), *areas]
            assert row["map"] == pytest.approx(sides.mean(), abs=1e-5)
            continue
        heights = np.sort(sides.max(1))
        odds = logit(np.clip([heights.mean(), heights[0], heights[len(heights) // 2]], 0.01, 0.99))
        assert row["log_length"] == np.log(len(sides)) and row["mean_height"] == pytest.approx(
            odds[0], abs=1e-3
        )
        assert [row["lowest_height"], row["median_height"]] == pytest.approx(
            odds[1:], abs=2 * LARGEST_ODDS / BINS
        )
        floor = max(p[nodes == node].min() for node in (u, v))
        assert row["higher_floor"] == pytest.approx(logit(np.clip(floor, 0.01, 0.99)), abs=1e-3)


def test_boundaries_are_judged_whole():
    """Three cells: the left boundary is strong but for one hole, the right one weak throughout."""
    p = np.zeros((60, 90), np.float32)
    p[:, 28:33], p[27:33, 28:33], p[:, 58:63] = 0.9, 0.05, 0.35
    p = ndimage.gaussian_filter(p, 1)
    regions = regions_of(p, None)
    nodes = agglomerate(regions.graph, mean_height, [0.1, 0.5])[1]
    labels, count = ndimage.label(~lines_between(nodes[regions.fragments]))
    assert count == 2 and (labels[:, :28] == 1).all() and (labels[:, 33:] == 2).all()


def test_a_broad_patch_of_membrane_is_no_neuron():
    radius = np.hypot(*np.mgrid[-40:40, -40:40])
    p = np.where(radius < 25, 0.9, 0).astype(np.float32)
    p[38:42, 38:42] = 0.6
    parts, section = load_parts("cnn-fly", "cpu"), Section(array_stack(p, "map", pixel_size=4), 0)
    project = segment_in_memory(parts, "cnn-fly", [section], Config()).context.project
    membranes = project.labels(0, whole(p.shape)) == 0
    assert membranes[radius < 12].all() and not membranes[radius > 27].any()


def test_a_doubtful_boundary_waits_until_the_clear_ones_have_fallen():
    """Four cells in a row. The doubtful first boundary is judged true once the last one is gone."""
    p = np.zeros((20, 80), np.float32)
    p[:, 19:22] = p[:, 39:42] = p[:, 59:62] = 0.9
    regions = regions_of(ndimage.gaussian_filter(p, 1), None)
    cells = regions.fragments[10, 10::20]
    graph = replace(regions.graph, node_stats={"cells": np.eye(len(regions.graph))[:, cells]})

    def judge(merged):
        a, b, c, d = merged.node_stats["cells"].argmax(0)
        verdicts = {(a, b): 0.9 if c == d else 0.45, (c, d): 0.01}
        return np.array([verdicts.get(tuple(edge), 1.0) for edge in merged.edges])

    a, b, c, d = agglomerate(graph, judge, [0.2, 0.5])[1][cells]
    assert a != b and c == d


@settings(max_examples=10)
@given(st.integers(0, 2**32), st.floats(0.2, 0.7))
def test_merging_in_order_takes_the_weakest_edge_of_the_whole_graph_each_time(seed, level):
    graph = slow = regions_of(random_map(np.random.default_rng(seed)) * 0.9 + RIPPLE, None).graph
    nodes = np.arange(len(graph))
    while len(slow.edges) and mean_height(slow).min() < level:
        groups = components(len(slow), slow.edges[[mean_height(slow).argmin()]])
        slow, nodes = slow.contract(groups), groups[nodes]
    quick = agglomerate_in_order(graph, mean_height, level)
    assert len(set(quick)) == len(slow) == len(set(zip(quick, nodes, strict=True)))
