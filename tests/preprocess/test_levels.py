import json
from dataclasses import asdict

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage

from stc.io.opening import array_stack
from stc.preprocess.mirroring import mirrored_outward
from stc.preprocess.normalisation import Normalisation, measure_normalisation, padding, standardise
from tests import forms

SHAPE = (200, 240)
PIXELS, MAP = forms.section(0, SHAPE), forms.membrane_map(0, SHAPE)


def look(pixels, kind="image", **options):
    stack = array_stack(pixels, kind, **options)
    levels = measure_normalisation(stack, 0)
    return levels, padding(stack.read(0), levels)


def rotate(pixels, angle, fill, reshape=True):
    """As alignment leaves it, and where its padding is."""
    turned = ndimage.rotate(pixels, angle, reshape=reshape, order=1, cval=fill)
    return turned, ndimage.rotate(np.ones_like(pixels), angle, reshape=reshape, order=1) == 0


def stretch(pixels, low, high):
    return ((pixels.astype(float) - low) * 255 / (high - low)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize("fill", [0, 255])
@pytest.mark.parametrize("margins", [100, ((0, 3), (0, 0)), ((9, 0), (40, 0))])
@pytest.mark.parametrize("tissue", [PIXELS, stretch(PIXELS, 80, 175)])
def test_padding_changes_no_bit_of_the_tissue(tissue, margins, fill):
    padded = np.pad(tissue, margins, constant_values=fill)
    levels, mask = look(padded)
    assert np.array_equal(mask, np.pad(np.zeros(SHAPE, bool), margins, constant_values=True))
    expected = standardise(tissue, look(tissue)[0])
    assert standardise(padded, levels).tobytes() == np.pad(expected, margins).tobytes()
    assert standardise(padded[levels.window], levels, levels.window).tobytes() == expected.tobytes()


@pytest.mark.parametrize("fill", [0, 255])
@pytest.mark.parametrize(("angle", "reshape"), [(1.5, True), (7, False), (30, True)])
def test_slanted_padding(angle, reshape, fill):
    turned, expected = rotate(PIXELS, angle, fill, reshape)
    assert np.array_equal(look(turned)[1], expected)
    turned, expected = rotate(MAP, angle, fill, reshape)
    assert np.mean(look(turned, "map")[1] != expected) < 0.04


def test_a_montage_that_lacks_a_tile():
    pixels = PIXELS.copy()
    pixels[:70, :90] = 0
    assert np.array_equal(look(pixels)[1], pixels == 0)


@pytest.mark.parametrize("fill", [0, 255])
def test_a_padded_map(fill):
    assert look(np.pad(MAP, 30, constant_values=fill), "map")[0].box == (30, 230, 30, 270)


@pytest.mark.parametrize("side", [40, 64])
@pytest.mark.parametrize("margins", [20, ((0, 0), (12, 0)), ((0, 9), (0, 0))])
def test_a_padded_map_of_a_few_cells(side, margins):
    for corner in range(0, 120, 24):
        crop = MAP[corner : corner + side, corner : corner + side]
        expected = np.pad(np.zeros(crop.shape, bool), margins, constant_values=True)
        assert np.array_equal(look(np.pad(crop, margins), "map")[1], expected)
        assert not look(crop, "map")[1].any()


@pytest.mark.parametrize("blur", [0, 0.5, 1, 2])
def test_a_lone_cell_is_not_cut_off(blur):
    ring = abs(np.hypot(*(np.indices((80, 80)) - 40)) - 20) < 2
    assert not look(ndimage.gaussian_filter(ring * np.uint8(255), blur), "map")[1].any()


def test_saturation_and_confidence_are_not_padding():
    radius = np.hypot(*np.indices(SHAPE))
    lumen = np.where(radius < 70, 255, np.where(radius < 75, 60, PIXELS))
    ring = np.pad(np.pad(np.zeros((30, 30), np.uint8), 3, constant_values=255), 20)
    for seed in range(6):
        assert not look(forms.membrane_map(seed), "map")[1].any()
        assert not look(stretch(forms.section(seed), 90, 160))[1].any()
    for pixels, kind in ((lumen, "image"), (ring, "map"), (255 - ring, "image")):
        assert not look(pixels, kind)[1].any()


def test_padding_is_followed_into_the_bays_of_a_wavy_edge():
    rows, columns = np.indices((600, 600))
    edges = (columns + rows / 10 + 4 * np.sin(rows / 40), rows - columns / 10 + 4 * np.sin(columns / 40))
    is_tissue = (abs(edges[0] - 330) < 240) & (abs(edges[1] - 270) < 240)
    assert np.array_equal(look(forms.section(0, (600, 600)).clip(1) * is_tissue)[1], ~is_tissue)


def test_the_classifier_sees_the_tissue_mirrored_where_there_is_none():
    image, outside = np.tile(np.arange(1.0, 21), (5, 1)), np.tile(np.arange(20) >= 12, (5, 1))
    assert mirrored_outward(image * ~outside, outside)[2].tolist() == [*range(1, 11), *range(9, 0, -1), 1]
    for nothing in (outside & False, outside | True):
        assert np.array_equal(mirrored_outward(image, nothing), image)


def test_blocks_and_windows_agree_with_the_whole(monkeypatch):
    turned, expected = rotate(PIXELS, 10, 0)
    whole = standardise(turned, look(turned)[0])
    for module in ("padding", "normalisation", "cells"):
        monkeypatch.setattr(f"stc.preprocess.{module}.BLOCK", (50, 70))
    levels = Normalisation(**json.loads(json.dumps(asdict(look(turned)[0]))))
    assert (levels.mean, levels.std) == pytest.approx((turned[~expected].mean(), turned[~expected].std()))
    window = np.s_[5:90, 100:270]
    assert np.array_equal(standardise(turned[window], levels, window), whole[window])


@pytest.mark.parametrize("kind", ["image", "map"])
@pytest.mark.parametrize(
    "pixels", [np.zeros((40, 40)), np.full((8, 8), 0.3), np.full((40, 40), 255, np.uint8)]
)
def test_a_constant_section_is_blank(pixels, kind):
    levels, _ = look(pixels, kind)
    assert levels.blank and "no neurons" in levels.warnings[0]
    assert not standardise(array_stack(pixels, kind).read(0), levels).any()


def test_a_map_in_the_wrong_type_is_pointed_out():
    assert "comes from the type" in look(MAP.astype(np.uint16), "map")[0].warnings[0]


def assert_polarity(pixels, kind):
    levels, mask = look(pixels, kind)
    assert not levels.warnings and not mask.any()
    assert "set invert=true" in look(255 - pixels, kind)[0].warnings[0]


def test_polarity_of_a_fat_map():
    fat = ndimage.maximum_filter(MAP, 4)
    assert 0.45 < fat.mean() / 255 < 0.6
    assert_polarity(fat, "map")
    assert "leave out invert=true" in look(fat, "map", invert=True)[0].warnings[0]


@pytest.mark.parametrize("number", range(1, 21, 3))
def test_polarity_of_real_sections(isbi, number):
    assert_polarity(np.asarray(Image.open(isbi / f"images/{number:02}.png")), "image")


def test_true_masks_as_maps_have_no_padding(isbi):
    for number in range(11, 21):
        mask = np.asarray(Image.open(isbi / f"labels/{number:02}.png")) == 0
        assert not (look(mask, "map")[1] & ~mask).any()


@pytest.mark.parametrize("maps", ["maps-forest", "maps-cnn"])
def test_real_maps(shared, maps):
    pixels = np.asarray(Image.open(shared / "isbi2012" / maps / "18.png"))
    assert look(np.pad(pixels, 100), "map")[0].box == (100, 612, 100, 612)
    for variant in (pixels, ndimage.maximum_filter(pixels, 8)):
        assert_polarity(variant, "map")
        assert array_stack(forms.classes(variant), "map").channel == 1
