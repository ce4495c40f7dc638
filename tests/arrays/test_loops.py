"""The compiled loops, against SciPy and scikit-image."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage, sparse
from scipy.sparse import csgraph
from skimage import segmentation

from stc.arrays.depth import depth_inside
from stc.arrays.growing import seeded_watershed
from stc.arrays.smoothing import blur
from stc.arrays.sums import NO_BOX, minima_by_label, moments_and_boxes, sums_by_label
from stc.fragments.watershed import LEAST_AREA, fragments
from stc.graph.multicut import components

RANDOM = st.integers(0, 10**6).map(np.random.default_rng)
SHAPES = st.tuples(st.integers(1, 40), st.integers(1, 40))


@given(RANDOM, SHAPES, st.integers(1, 20))
def test_depth_is_the_clipped_distance(rng, shape, deepest):
    mask = rng.random(shape) > rng.choice([0.002, 0.05, 0.5])
    expected = np.full(shape, np.inf) if mask.all() else ndimage.distance_transform_edt(mask)
    np.testing.assert_allclose(depth_inside(mask, deepest), expected.clip(max=deepest), rtol=1e-6)


@given(RANDOM, SHAPES, st.sampled_from([0.7, 1, 4]))
def test_blur_is_a_gaussian(rng, shape, sigma):
    picture = rng.random(shape)
    expected = ndimage.gaussian_filter(picture, sigma, mode="nearest", truncate=3)
    np.testing.assert_allclose(blur(picture, sigma), expected, atol=1e-5)


@given(RANDOM, st.integers(1, 30), st.integers(0, 40))
def test_components_are_numbered_as_by_scipy(rng, size, count):
    edges = rng.integers(size, size=(count, 2))
    graph = sparse.csr_array((np.ones(count), tuple(edges.T)), (size, size))
    assert components(size, edges).tolist() == csgraph.connected_components(graph, directed=False)[1].tolist()
    with pytest.raises(ValueError, match="edges must join"):
        components(size, np.array([[0, size]]))


def test_a_full_flood_is_a_watershed():
    heights = ndimage.gaussian_filter(np.random.default_rng(0).random((60, 70)), 3)
    heights = (heights - heights.min()) / np.ptp(heights)
    seeds = ndimage.label(heights == ndimage.minimum_filter(heights, 3))[0]
    ours = seeded_watershed(seeds, heights, seeds.size, apart=False)
    assert ours.all() and np.mean(ours == segmentation.watershed(heights, seeds)) > 0.97


@pytest.mark.parametrize(("interior", "membrane"), [(0.02, 0.95), (0.4, 0.6)], ids=["bold", "timid"])
def test_fragments_part_at_a_gap_and_none_lies_in_the_membrane(interior, membrane):
    p = np.full((40, 90), interior) + np.random.default_rng(0).normal(0, 0.001, (40, 90))
    p[[0, -1]] = p[:, [0, -1]] = p[:17, 40:50] = p[23:, 40:50] = membrane
    found = fragments(p.astype(np.float32))
    assert not set(found[5:35, 5:35].ravel()) & set(found[5:35, 55:85].ravel())
    assert np.bincount(found.ravel(), (p < 0.5).ravel()).all()


@settings(max_examples=40)
@given(RANDOM, SHAPES, st.sampled_from([0, 0.5, 1]))
def test_any_map_is_cut_into_fragments_without_a_hole_in_their_numbers(rng, shape, spread):
    p = ndimage.gaussian_filter(rng.random() + spread * rng.normal(size=shape), 1).clip(0, 1)
    areas = np.bincount(fragments(p.astype(np.float32)).ravel())
    assert len(areas) == 1 or areas.min() >= LEAST_AREA


def test_loops_run_where_nothing_can_be_cached(tmp_path):
    """Root may write anywhere, so here a file stands where each of numba's folders would be."""
    (tmp_path / "__pycache__").touch()
    (tmp_path / "loop.py").write_text(
        "from stc.arrays.compiled import compiled\n"
        "@compiled\n"
        "def double(x): return 2 * x\n"
        "print(double(21), type(double._cache).__name__)"
    )
    blocked = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "__pycache__"))
    environment = os.environ | blocked | {"PYTHONPATH": str(Path(__file__).parents[2])}
    done = subprocess.run(
        [sys.executable, tmp_path / "loop.py"], env=environment, capture_output=True, text=True
    )
    assert done.stdout.split() == ["42", "NullCache"], done.stderr


@given(RANDOM, SHAPES, st.integers(1, 9))
def test_sums_by_label_are_those_of_scipy(rng, shape, count):
    labels = rng.integers(count, size=shape).repeat(rng.integers(1, 4), axis=1)
    picture, present = rng.normal(size=labels.shape).astype(np.float32), np.unique(labels)
    moments, boxes = moments_and_boxes(labels, count + 1)
    for label in present:
        places = np.argwhere(labels == label)
        assert moments[label].tolist() == [len(places), *places.sum(0)]
        assert boxes[label].tolist() == [*places.min(0), *places.max(0)]
    assert not moments[count].any()
    assert tuple(boxes[count]) == NO_BOX
    sums = ndimage.sum_labels(picture, labels, range(count + 1))
    assert sums_by_label(labels, picture, count + 1) == pytest.approx(sums, abs=1e-6)
    assert np.array_equal(
        minima_by_label(labels, picture, count)[present], ndimage.minimum(picture, labels, present)
    )


@pytest.mark.parametrize("label", [-1, 2])
def test_sums_refuse_a_label_out_of_range(label):
    labels = np.array([[0, label, 1]])
    for total in (sums_by_label, minima_by_label, lambda labels, _, count: moments_and_boxes(labels, count)):
        with pytest.raises(ValueError, match="out of range"):
            total(labels, np.ones((1, 3)), 2)


@pytest.mark.parametrize("shape", [(1, 5, 6), (9, 12, 7)])
def test_volumes_get_the_depth_and_blur_of_scipy(shape):
    values = np.random.default_rng(0).random(shape, np.float32)
    assert (values < 0.05).any()
    np.testing.assert_allclose(
        depth_inside(values >= 0.05, 3), ndimage.distance_transform_edt(values >= 0.05).clip(max=3), 1e-6
    )
    np.testing.assert_allclose(
        blur(values, 1), ndimage.gaussian_filter(values, 1, mode="nearest", truncate=3), atol=1e-5
    )
