import subprocess
import sys

import numpy as np
import pytest
import torch
from scipy import ndimage

import stc
from stc.data.synthetic import draw_section
from stc.metrics.overlap import overlap_scores
from tests import faults


@pytest.fixture(scope="module")
def cnn():
    return stc.load_model("cnn")


@pytest.fixture(scope="module")
def maps():
    return stc.load_model("maps")


@pytest.fixture(scope="module")
def image():
    return draw_section(1, (144, 176))[0]


@pytest.fixture(scope="module")
def plain(cnn, image):
    return cnn.segment(image)


def noisy_map(shape):
    membranes = draw_section(2, shape)[1] == 0
    noise = np.random.default_rng(0).normal(0, 0.3, shape)
    return ndimage.gaussian_filter(0.1 + 0.8 * membranes + noise, 1.2).clip(0, 1)


def test_importing_the_package_is_light():
    code = "import sys, stc, stc.cli.infer; assert not {'numpy', 'torch'} & set(sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0


def test_a_result_is_consistent(plain, image):
    assert plain.labels.shape == plain.probabilities.shape == image.shape
    assert np.array_equal(plain.labels, ndimage.label(~plain.membranes)[0]) and plain.labels.max() > 1
    assert plain.probabilities[plain.membranes].mean() > 0.5 > plain.probabilities[~plain.membranes].mean()
    assert plain.status in ("optimal", "within_gap") and 0 <= plain.gap <= 0.005
    assert plain.seconds["total"] > plain.seconds["classifier"] > 0


def test_a_tensor_stack_with_a_blank_section(cnn, image, plain, caplog):
    result = cnn.segment(torch.from_numpy(np.stack([image, np.zeros_like(image), image])) / 255)
    assert np.array_equal(result.labels[0], plain.labels) and not result.labels[1].any()
    assert np.array_equal(result.labels[2], np.where(plain.labels, plain.labels + plain.labels.max(), 0))
    assert "Section 2: the section is blank" in caplog.text and result.gap == plain.gap


@pytest.mark.parametrize("fill", [0, 255])
def test_padding_is_label_0_and_changes_nothing_else(cnn, image, plain, fill):
    widths = (100, 7), (33, 100)
    padded = cnn.segment(np.pad(image, widths, constant_values=fill))
    assert np.array_equal(padded.labels, np.pad(plain.labels, widths))


def test_neurons_do_not_meet_in_slanted_padding(cnn, image):
    tissue = ndimage.rotate(np.ones(image.shape), 20, order=0) > 0
    labels = cnn.segment(np.maximum(ndimage.rotate(image, 20, order=0), 1) * tissue).labels
    assert not labels[~ndimage.binary_dilation(tissue, iterations=2)].any() and labels.max() > 1


def test_a_section_enlarged_twice_gives_nearly_the_same_neurons(cnn, image, plain):
    def twice(array):
        return array.repeat(2, 0).repeat(2, 1)

    labels = cnn.segment(twice(image), pixel_size=cnn.pixel_size / 2).labels
    assert overlap_scores(twice(plain.labels), labels)["voi"] < 0.1


def test_tiles_give_nearly_the_untiled_neurons(maps):
    probabilities = noisy_map((400, 400))
    untiled, tiled = maps.segment(probabilities), maps.segment(probabilities, tile=208)
    assert overlap_scores(untiled.labels, tiled.labels)["voi"] <= 0.02
    assert np.array_equal(tiled.probabilities, untiled.probabilities) and tiled.gap <= 0.005


@pytest.mark.parametrize("shape", [(8, 8), (17, 300), (2, 2), (1, 40, 33)])
def test_any_shape_comes_back(cnn, shape):
    pixels = np.random.default_rng(0).integers(0, 255, shape, np.uint8)
    assert cnn.segment(pixels).labels.shape == shape


def test_options_reach_the_solver(maps):
    probabilities = noisy_map((96, 96))
    exact, baseline = (
        maps.segment(probabilities, solver="exact"),
        maps.segment(probabilities, method="threshold"),
    )
    assert exact.status == "optimal" and exact.gap == pytest.approx(0, abs=1e-6)
    assert (baseline.status, baseline.gap) == ("heuristic", None)
    assert (
        maps.segment(probabilities, method="threshold", bias=0.2).membranes.sum() > baseline.membranes.sum()
    )


@pytest.mark.parametrize(
    "options",
    [
        {"solver": "slow"},
        {"method": "magic"},
        {"tile": 1},
        {"raw": np.ones((9, 9))},
        {"pixel_size": -4},
        {"bias": "0.1"},
        {"time_limit": None},
    ],
    ids=lambda options: next(iter(options)),
)
def test_a_bad_option_is_named(cnn, maps, options):
    for model in (cnn, maps):
        with pytest.raises(stc.InputError, match=next(iter(options))):
            model.segment(noisy_map((64, 64)), **options)


def test_a_raw_image_is_held_against_its_map(maps, caplog):
    image, probabilities = draw_section(2, (160, 160))[0], noisy_map((160, 160))
    with_raw = maps.segment(probabilities, raw=image).labels
    assert (
        np.array_equal(maps.segment(probabilities, raw=255 - image).labels, with_raw)
        and "Section 1" not in caplog.text
    )
    transposed = maps.segment(probabilities, raw=image.T).labels
    assert "does not match the map" in caplog.text
    assert np.array_equal(transposed, maps.segment(probabilities).labels)
    assert not np.array_equal(transposed, with_raw)
    assert maps.segment(probabilities, raw=0 * image).status == "blank"
    assert "its raw image is blank" in caplog.text


def test_what_is_no_image_is_told_apart(cnn):
    membrane = noisy_map((64, 64))
    with pytest.raises(stc.InputError, match="classifier=maps"):
        cnn.segment(np.stack([membrane, 1 - membrane], -1))
    with pytest.raises(stc.InputError, match="is a path"):
        cnn.segment("stack.tif")


def test_a_data_bar_and_hot_pixels_change_nothing(cnn, image, plain, caplog):
    pixels = faults.narrow(faults.data_bar(image, -1500, 1800)[0])
    assert np.array_equal(cnn.segment(pixels).labels, np.pad(plain.labels, ((0, 27), (0, 0))))
    assert "a data bar" in caplog.text
    pixels[10:140:20, 50] = 65535
    assert overlap_scores(plain.labels, cnn.segment(pixels).labels[:144])["voi"] < 0.03


def test_no_neuron_is_joined_through_a_fold(cnn):
    pixels, fold = faults.fold(draw_section(1, (200, 256))[0])
    labels = cnn.segment(faults.as_bytes(pixels), tile=128, halo=32).labels
    above = faults.across(fold.shape, 20) < 0
    assert not labels[fold].any() and set(labels[above]) & set(labels[~above]) == {0}


def test_a_mask_is_as_good_as_a_crop(cnn, image, plain):
    widths = (30, 0), (0, 21)
    stack, mask = np.stack([np.pad(image, widths, "reflect")] * 2), np.pad(image > 0, widths)
    result = cnn.segment(stack, mask=torch.from_numpy(mask))
    assert all(
        np.array_equal(each, np.pad(plain.membranes, widths, constant_values=True))
        for each in result.membranes
    )
    with pytest.raises(stc.InputError, match="mask has the shape"):
        cnn.segment(stack, mask=mask[1:])


def test_the_assumed_pixel_size_is_named(maps, caplog):
    maps.segment(np.zeros((32, 32)), pixel_size=4)
    assert "is assumed" not in caplog.text
    maps.segment(np.zeros((5, 32, 32)))
    assert caplog.text.count("4 nm is assumed") == 1 and "pixel_size=" in caplog.text
