import numpy as np
import pytest
from scipy import ndimage

from stc.data.synthetic import draw_section
from stc.preprocess.stripes import without_stripes

IMAGE = draw_section(0, (320, 400))[0].astype("f4")
IMAGE = (IMAGE - IMAGE.mean()) / IMAGE.std()
TISSUE = np.ones(IMAGE.shape, bool)


@pytest.mark.parametrize("axis", [0, 1])
def test_most_of_the_stripes_go_and_padding_stays(axis):
    stripes = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=IMAGE.shape[1 - axis]), 2)
    stripes = np.expand_dims(0.5 * stripes / stripes.std(), axis)
    is_tissue = TISSUE.copy()
    is_tissue[:30, :30] = False
    left = without_stripes(IMAGE + stripes, is_tissue) - IMAGE
    assert left[is_tissue].std() < 0.3
    assert np.allclose((left - stripes)[~is_tissue], 0, atol=1e-6)


def test_tissue_and_straight_membranes_stay():
    ruled = IMAGE.copy()
    ruled[:, 20::40] = ruled[20::40] = -3
    for image in (IMAGE, ruled, np.where(ruled == -3, -3, 0.2)):
        assert np.array_equal(without_stripes(image, TISSUE), image)
