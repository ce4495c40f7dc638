"""Tiles that each have an opinion of their own, through the real stages."""

from unittest.mock import patch

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import regionprops

from stc.config import Config
from stc.io.opening import array_stack
from stc.methods.protocol import Outline
from stc.models.folder import load_parts
from stc.models.parts import ModelParts
from stc.pipeline import measuring
from stc.pipeline.method import segment_in_memory
from stc.preprocess.normalisation import Normalisation
from stc.project.plan import Plan, Section, Tiling
from stc.volume.blocking import Blocking
from stc.volume.boxes import whole

PARTS = load_parts("maps-fly", "cpu")


def lay_out(shape):
    return Tiling(64, 16).of(whole(shape))


def joined(tiles, opinions):
    """Joins tiles that each have a picture of their own of the whole section. They are solved in turn."""
    shape, masks = opinions[0].shape, (opinions[n][tiles.outer(n)] for n in range(len(tiles)))
    section = Section(array_stack(np.full(shape, 0.1), "map", axes="yx", pixel_size=4), 0)
    plan = Plan(Normalisation(shape, (0, shape[0], 0, shape[1])), None, tiles, pixel_size=4)
    with (
        patch.object(measuring, "plan_section", lambda *_: plan),
        patch.object(ModelParts, "outline", lambda *_: Outline(next(masks), "heuristic", 0, 0, {})),
    ):
        project = segment_in_memory(PARTS, "maps-fly", [section], Config("threshold")).context.project
    return project.labels(0, whole(shape)), project.measure(0, project.lookup(0))


def assert_pieces_of_the_interior(labels):
    pieces, count = ndimage.label(labels > 0)
    pairs = np.unique(np.c_[labels[labels > 0], pieces[labels > 0]], axis=0)
    assert len(pairs) == count == labels.max()
    assert len(set(pairs[:, 0])) == count


def blobs(seed, shape, blur):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur) > 0


def wide_and_apart(interior):
    """A seam is a line that drawing fills, but not for a neuron as thin, nor where two meet at a corner."""
    pieces = ndimage.label(ndimage.binary_opening(interior, np.ones((3, 3))))[0]
    kept = (pieces > 0) & (ndimage.maximum_filter(pieces, 3) == pieces)
    return kept if np.array_equal(kept, interior) else wide_and_apart(kept)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 260), st.integers(1, 260), st.sampled_from([1, 2, 4]))
def test_tiles_that_agree_give_the_untiled_neurons(seed, height, width, blur):
    membranes = ~wide_and_apart(~blobs(seed, (height, width), blur))
    grid = lay_out(membranes.shape)
    labels, neurons = joined(grid, [membranes] * len(grid))
    assert ((labels == 0) == membranes).all()
    assert_pieces_of_the_interior(labels)
    regions = regionprops(labels)
    assert neurons.areas.tolist() == [region.area for region in regions]
    assert np.allclose(neurons.centroids, np.reshape([region.centroid for region in regions], (-1, 2)))


@settings(max_examples=30)
@given(st.integers(0, 10**6), st.sampled_from([0, 1, 3]), st.booleans())
def test_ids_are_the_pieces_of_the_interior_however_tiles_disagree(seed, blur, disagree):
    grid = lay_out((150, 200))
    opinions = [blobs(seed + n * disagree, (150, 200), blur) for n in range(len(grid))]
    assert_pieces_of_the_interior(joined(grid, opinions)[0])


@pytest.fixture(params=["side by side", "one above the other"])
def across_a_seam(request):
    """Joins two pictures of 60 x 80 at column 40, or the same turned on its side."""

    def run(left, right):
        if request.param == "side by side":
            return joined(Blocking([(0, 60), (0, 40, 80)], (32, 32)), [left, right])[0]
        return joined(Blocking([(0, 40, 80), (0, 60)], (32, 32)), [left.T, right.T])[0].T

    return run


def test_a_membrane_that_jumps_at_the_seam_does_not_leak(across_a_seam):
    left, right = np.zeros((2, 60, 80), bool)
    left[28], right[33] = True, True
    labels = across_a_seam(left, right)
    assert labels.max() == 2
    assert labels[0, 0] == labels[0, -1] != labels[-1, 0] == labels[-1, -1]


def test_a_membrane_that_each_tile_leaves_to_the_other_is_kept(across_a_seam):
    left, right = np.zeros((2, 60, 80), bool)
    left[:, 41], right[:, 38] = True, True
    labels = across_a_seam(left, right)
    assert labels.max() == 2 and labels[0, 0] != labels[0, -1]


def test_a_membrane_that_both_tiles_draw_leaves_no_sliver(across_a_seam):
    left, right = np.zeros((2, 60, 80), bool)
    left[:, 36], right[:, 42] = True, True
    labels = across_a_seam(left, right)
    assert labels.max() == 2 and not labels[:, 36:43].any()


def test_a_tip_that_only_one_tile_sees_is_no_neuron(across_a_seam):
    left, right = np.ones((2, 60, 80), bool)
    left[10:50, 5:39], right[10:50, 5:42] = False, False
    assert across_a_seam(left, right).max() == 1


def test_a_section_without_tiles_has_no_neurons():
    assert len(joined(Blocking(), [np.zeros((9, 9), bool)])[1].areas) == 0
