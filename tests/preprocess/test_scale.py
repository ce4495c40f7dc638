import numpy as np
import pytest
from skimage.measure import label

from stc.preprocess.scale import membranes_to_grid, resample
from tests import forms


def test_resampling_keeps_positions():
    def ramp(height, width):
        return np.add.outer((np.arange(height) + 0.5) / height, (np.arange(width) + 0.5) / width)

    for shape in ((30, 25), (130, 171)):
        assert np.allclose(resample(ramp(60, 80), shape)[8:-8, 8:-8], ramp(*shape)[8:-8, 8:-8], atol=1e-3)


def test_shrinking_does_not_alias_and_maps_stay_in_range():
    assert np.allclose(resample(np.indices((90, 90))[0] % 2, (30, 30))[3:-3], 0.5, atol=0.01)
    enlarged = resample(forms.cells()[1], (200, 200))
    assert (enlarged.dtype, enlarged.min(), enlarged.max()) == (np.float32, 0, 1)


@pytest.mark.parametrize("factor", [1 / 8, 1 / 4, 2])
def test_neurons_stay_apart_on_any_grid(factor):
    membranes = forms.cells()[1]
    shape = (int(96 * factor), int(112 * factor))
    before = label(~membranes, connectivity=1)
    before = before[np.ix_(*(((np.arange(n) + 0.5) / factor).astype(int) for n in shape))]
    after = label(~membranes_to_grid(membranes, shape), connectivity=1)
    assert after.max() > 10
    assert all(len(np.unique(before[after == i])) == 1 for i in range(1, after.max() + 1))
