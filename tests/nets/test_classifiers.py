import numpy as np
import pytest
import torch
from scipy import ndimage
from sklearn.ensemble import RandomForestClassifier

from stc.arrays.trees import Forest
from stc.data.strokes import simulate_strokes
from stc.data.synthetic import draw_section
from stc.methods.planar import filters
from stc.nets.forest import fit_forest, forest_map, pixel_features
from stc.nets.unet import UNet


def test_flat_forest_predicts_as_scikit_learn():
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1000, 6)).astype(np.float32)
    y = x[:, 0] * x[:, 1] + rng.normal(0, 0.3, 1000) > 0
    flat = Forest.from_arrays(Forest.fit(x[:700], y[:700], trees=7, depth=9, leaf=2, seed=4).arrays())
    model = RandomForestClassifier(7, max_depth=9, min_samples_leaf=2, random_state=4).fit(x[:700], y[:700])
    assert flat.predict(x) == pytest.approx(model.predict_proba(x)[:, 1], abs=1e-6)


@pytest.mark.parametrize("child", [0, 10**6])
def test_a_forest_that_loops_or_points_outside_is_refused(child):
    arrays = Forest.fit(np.arange(20.0)[:, None], np.arange(20) % 2, trees=1, leaf=1).arrays()
    arrays["children"][1, 0] = child
    with pytest.raises(ValueError):
        Forest.from_arrays(arrays)


def test_features_of_a_parabola():
    y, _ = np.mgrid[-50:51, -50:51].astype(np.float32)
    by_scale = pixel_features(y**2 / 100).reshape(101, 101, -1, 8)[50, 50]
    # Gradient, Laplacian and the Hessian's eigenvalues in the middle of the valley.
    assert np.allclose(by_scale[:, 2:6], [0, 0.02, 0.02, 0], atol=1e-4)


def test_a_forest_from_strokes_finds_the_membranes_of_another_section():
    (image, truth), (other, other_truth) = (draw_section(seed, (192, 192)) for seed in (0, 1))
    forest = fit_forest([(image, simulate_strokes(truth, np.random.default_rng(0)))], 10, 0)
    clear = ndimage.binary_erosion(other_truth > 0, iterations=2)
    found = forest_map(forest, other) > 0.5
    assert found[other_truth == 0].mean() > 0.7 and found[clear].mean() < 0.2


@pytest.mark.parametrize("shape", [(1, 1), (8, 8), (17, 90)])
def test_unet_takes_any_size_and_survives_as_arrays(shape):
    net, image = UNet(2, [4, 8, 8]).eval(), torch.randn(2, *shape)
    assert net.views(image).shape == (2, 1, *shape)
    assert torch.equal(UNet.from_arrays(net.arrays()).views(image), net.views(image))


def test_two_views_make_the_map_mirror_with_the_image():
    net, image = UNet(1, [4, 8]).eval(), torch.randn(1, 32, 48)
    plain, mirrored = net.views(image).flip(2, 3).mT, net.views(image.flip(1, 2).mT)
    assert torch.allclose(mirrored.mean(0), plain.mean(0), atol=1e-6)
    assert not torch.allclose(mirrored[0], plain[0], atol=1e-6)


def test_the_map_reaches_the_filter_bank_on_the_nets_device():
    """The meta device stands in for a GPU: it refuses to mix with tensors on the CPU."""
    probabilities = UNet(1, [4, 8]).eval().to("meta").views(np.zeros((1, 40, 50), np.float32)).mean(0)[0]
    (band,) = filters._responses(probabilities)
    assert filters.smooth(band.amax(0), 1.4).is_meta and band.shape == (18, 40, 50)


def test_folding_the_norms_changes_no_prediction():
    torch.manual_seed(0)
    net, x = UNet(2, [4, 8]), torch.randn(3, 2, 30, 41)
    for parameter in net.parameters():
        parameter.data += 0.3 * torch.randn_like(parameter)
    net(x * 3 + 1)  # moves the running moments
    folded = net.eval()(x)
    for block in (*net.down, net.bottom, *net.up):
        block.training = True  # runs layer by layer, while the norms stay in eval mode
    assert torch.allclose(folded, net(x), atol=1e-3, rtol=1e-4) and folded.std() > 0.1
