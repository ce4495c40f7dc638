import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components
from skimage import measure, segmentation

from stc.arrays.watershed import watershed
from stc.methods.paper import build_graph
from stc.methods.planar import filters
from stc.methods.planar.graph import planar_graph
from stc.methods.planar.terms import smoothness

seeds, sides = st.integers(0, 2**32), st.integers(1, 24)


def check(graph):
    """Euler's formula, and that the graph tells of exactly the cracks in the image."""
    nodes, edges, faces = len(graph.spokes), len(graph.sides), graph.faces.max() + 1
    links = sparse.coo_array((np.ones(edges), graph.ends.T), (nodes, nodes))
    assert nodes - edges + faces == 1 + connected_components(links, directed=False)[0]

    framed = np.pad(graph.faces, 1)
    pairs = np.r_[
        np.c_[framed[1:].ravel(), framed[:-1].ravel()], np.c_[framed[:, 1:].ravel(), framed[:, :-1].ravel()]
    ]
    expected = np.sort(pairs[pairs[:, 0] != pairs[:, 1]])
    assert sorted(expected.tolist()) == sorted(np.sort(graph.sides).repeat(graph.lengths, 0).tolist())

    for node, spokes in enumerate(graph.spokes):
        spokes = spokes[spokes >= 0]
        assert (graph.ends.ravel()[spokes] == node).all()
        # Going clockwise, the face to the right of one spoke is to the left of the next.
        assert np.array_equal(graph.sides.ravel()[spokes ^ 1], np.roll(graph.sides.ravel()[spokes], -1))


@given(seeds, sides, sides)
def test_graphs_of_random_maps_are_planar(seed, height, width):
    probabilities = np.random.default_rng(seed).random((2 * height, 2 * width - 1), np.float32)
    check(build_graph(torch.from_numpy(probabilities))[0])


@given(seeds, sides, sides, st.integers(2, 4))
def test_graphs_with_islands_and_chequerboards_are_planar(seed, height, width, colours):
    picture = np.random.default_rng(seed).integers(1, colours + 1, (height, width))
    check(planar_graph(measure.label(picture, connectivity=1)))


def test_an_enclosed_face_has_one_ring_that_keeps_it_on_the_right():
    faces = np.ones((5, 5), int)
    faces[1:3, 1:4] = 2
    graph = planar_graph(faces)
    assert graph.sides.tolist() == [[0, 1], [1, 2]]
    assert graph.ends.tolist() == [[0, 0], [1, 1]] and graph.lengths.tolist() == [20, 10]


def test_two_faces_may_share_several_edges():
    graph = planar_graph(np.array([[1, 1, 1], [1, 2, 1], [3, 3, 3]]))
    assert np.sort(graph.sides).tolist().count([1, 3]) == 2


def test_smoothness_at_a_cross():
    graph = planar_graph(np.kron([[1, 2], [3, 4]], np.ones((8, 8), int)))
    (centre,) = np.flatnonzero(graph.spokes[:, 3] >= 0)
    straight = 1 / (np.pi / 4 * np.sqrt(2 * np.pi))
    corner = straight * np.exp(-2)  # 90 degrees is two sigmas off
    assert graph.corners[centre].tolist() == [8, 8]
    assert smoothness(graph)[centre] == pytest.approx(
        [corner, straight, corner, corner, straight, corner], 1e-5
    )


@given(seeds)
def test_basins_are_those_of_scikit_image(seed):
    heights = ndimage.gaussian_filter(np.random.default_rng(seed).random((30, 40)), 1.5)
    ours, theirs = watershed(heights), segmentation.watershed(heights, connectivity=1)
    assert np.array_equal(measure.label(ours, connectivity=1), measure.label(theirs, connectivity=1))


def test_level_ground_is_one_basin():
    assert (watershed(np.zeros((4, 5))) == 1).all()


@pytest.mark.parametrize("degrees", range(0, 360, 50))
def test_the_strongest_filter_runs_along_a_step_with_membrane_on_its_left(degrees):
    y, x = np.mgrid[-20:21, -20:21]
    angle = np.radians(degrees)
    step = torch.tensor(0.5 + (x * np.sin(angle) - y * np.cos(angle)).clip(-1, 1) / 2, dtype=torch.float32)
    assert filters.orientation(step)[20, 20] == pytest.approx(angle, abs=1e-5)


def test_response_and_smoothing_match_scipy():
    probabilities = np.random.default_rng(0).random((70, 45), np.float32)
    each = [ndimage.correlate(probabilities, k[0].numpy(), mode="nearest") for k in filters.kernels()]
    expected = ndimage.gaussian_filter(np.abs(each).max(0), 1.4, mode="nearest", truncate=3)
    assert np.allclose(filters.edge_response(torch.from_numpy(probabilities)), expected, atol=1e-5)
