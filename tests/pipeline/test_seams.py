import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import regionprops

from stc.pipeline.seams import join
from stc.pipeline.tiles import Grid, lay_out
from stc.volume.boxes import whole


def joined(grid, opinions):
    """Joins tiles that each have a picture of their own of the whole section."""

    def masks(tile):
        return opinions[tile][grid.window(tile)]

    neurons = join(grid, masks)
    return grid.assemble(whole(opinions[0].shape), lambda n: neurons.labels(grid, masks, n), int), neurons


def assert_pieces_of_the_interior(labels):
    pieces, count = ndimage.label(labels > 0)
    pairs = np.unique(np.c_[labels[labels > 0], pieces[labels > 0]], axis=0)
    assert len(pairs) == count == labels.max()
    assert len(set(pairs[:, 0])) == count


def blobs(seed, shape, blur):
    return ndimage.gaussian_filter(np.random.default_rng(seed).normal(size=shape), blur) > 0


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 260), st.integers(1, 260), st.sampled_from([0, 1, 4]))
def test_tiles_that_agree_give_the_untiled_neurons(seed, height, width, blur):
    membranes = blobs(seed, (height, width), blur)
    grid = lay_out(whole(membranes.shape), 64, 16)
    labels, neurons = joined(grid, [membranes] * len(grid))
    assert ((labels == 0) == membranes).all()
    assert_pieces_of_the_interior(labels)
    regions = regionprops(labels)
    assert neurons.areas.tolist() == [region.area for region in regions]
    assert np.allclose(neurons.centroids, np.reshape([region.centroid for region in regions], (-1, 2)))


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_ids_are_the_pieces_of_the_interior_however_tiles_disagree(seed):
    grid = lay_out(whole((150, 200)), 64, 16)
    assert_pieces_of_the_interior(joined(grid, [blobs(seed + n, (150, 200), 3) for n in range(len(grid))])[0])


@pytest.fixture(params=["side by side", "one above the other"])
def across_a_seam(request):
    """Joins two pictures of 60 x 80 at column 40, or the same turned on its side."""

    def run(left, right):
        if request.param == "side by side":
            return joined(Grid((0, 60), (0, 40, 80), 32), [left, right])[0]
        return joined(Grid((0, 40, 80), (0, 60), 32), [left.T, right.T])[0].T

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
    assert len(join(Grid(), None).areas) == 0
