import numpy as np
import pytest
from scipy import ndimage

from stc.data.strokes import simulate_strokes
from stc.data.synthetic import draw_section


@pytest.fixture(scope="module")
def section():
    return draw_section(0)


def test_the_seed_fixes_the_section():
    first, again, other = (draw_section(seed, (64, 80))[0] for seed in (1, 1, 2))
    assert np.array_equal(first, again)
    assert not np.array_equal(first, other)


@pytest.mark.parametrize("shape", [(8, 8), (17, 900), (150, 97)])
def test_neurons_are_the_pieces_between_membranes_at_any_size(shape):
    image, truth = draw_section(3, shape)
    assert (image.shape, image.dtype) == (shape, np.uint8)
    assert np.array_equal(truth, ndimage.label(truth > 0)[0])


def test_the_section_has_the_scale_and_the_faults_of_real_tissue(section):
    image, truth = section
    widths = 2 * np.sqrt(np.bincount(truth.ravel())[1:] / np.pi)
    assert 70 < truth.max() < 160
    assert widths.min() < 12 and widths.max() > 100
    assert 0.1 < (truth == 0).mean() < 0.25
    dark = ndimage.gaussian_filter(image.astype(float), 1) < 110
    assert 0.8 < dark[truth == 0].mean() < 0.98  # there are gaps
    assert 0.01 < dark[ndimage.binary_erosion(truth > 0, iterations=4)].mean() < 0.15  # and organelles


def test_strokes_are_right_few_balanced_and_spread(section):
    truth = section[1]
    strokes = simulate_strokes(truth, np.random.default_rng(0))
    assert (truth[strokes == 1] == 0).all() and (truth[strokes == 2] > 0).all()
    for value in (1, 2):
        painted = strokes == value
        assert 0.009 < painted.mean() <= 0.01
        assert painted.reshape(2, 256, 2, 256).sum((1, 3)).min() > 0.05 * painted.sum()
        assert painted.sum() / ndimage.label(painted, np.ones((3, 3)))[1] > 8  # lines, not dots
    assert (ndimage.distance_transform_edt(truth > 0)[strokes == 2] <= 3).mean() > 0.1


def test_strokes_keep_out_of_empty_space():
    truth = np.pad(draw_section(0, (100, 100))[1], ((0, 0), (0, 200)))
    assert not simulate_strokes(truth, np.random.default_rng(0))[:, 115:].any()
