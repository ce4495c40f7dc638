"""What is not tissue is left out, and what is tissue is not."""

import json
from dataclasses import asdict, replace
from functools import partial

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from scipy import ndimage

from stc.data.synthetic import draw_section
from stc.io.opening import array_stack
from stc.preprocess.normalisation import Normalisation, measure_normalisation, padding, standardise
from tests import faults
from tests.faults import as_bytes, narrow

TISSUE = draw_section(0, (250, 283))[0]


def look(pixels, mask=None, **options):
    """The levels as a worker gets them, what is left out, and what the classifier sees."""
    kept = None if mask is None else mask.__getitem__
    levels = measure_normalisation(array_stack(pixels, "image", **options), 0, kept)
    levels = Normalisation(**json.loads(json.dumps(asdict(levels))))
    return levels, padding(pixels, levels, mask=kept) | levels.blank, standardise(pixels, levels, mask=kept)


def plainly_standardised(pixels):
    return np.rint((pixels - pixels.mean()) / pixels.std() * 64) / 64


def repeated(tissue, count):
    return faults.below(tissue, np.tile(tissue[-1], (count, 1)))


ALONG_A_SIDE = {
    "data bar": (as_bytes, faults.data_bar, "a data bar"),
    "white data bar": (as_bytes, partial(faults.data_bar, paper=255, ink=0, framed=False), "a data bar"),
    "16-bit data bar": (narrow, partial(faults.data_bar, paper=-1500, ink=1800), "a data bar"),
    "grid bar": (as_bytes, partial(faults.band, grey=7, deviation=2), "grid bar"),
    "thin 16-bit grid bar": (narrow, partial(faults.band, grey=-1400, deviation=2, depth=9), "grid bar"),
    "bright grid bar": (narrow, partial(faults.band, grey=1500, deviation=20, depth=401), "grid bar"),
    "scan that stopped": (as_bytes, partial(repeated, count=90), "a scan stopped"),
    "16-bit scan that hardly began": (narrow, partial(repeated, count=700), "a scan stopped"),
    "resin": (as_bytes, partial(faults.band, grey=210, deviation=8), "resin"),
    "mostly resin": (narrow, partial(faults.band, grey=210, deviation=4, depth=1502, blur=1), "resin"),
}


@pytest.mark.parametrize("turns", range(4))
@pytest.mark.parametrize(("store", "spoil", "name"), ALONG_A_SIDE.values(), ids=ALONG_A_SIDE)
def test_what_lines_a_side_is_as_good_as_cropped(store, spoil, name, turns):
    pixels, foreign = (np.rot90(array, turns) for array in spoil(TISSUE))
    levels, gone, image = look(store(pixels))
    assert np.array_equal(gone, foreign)
    assert np.array_equal(image[levels.window], plainly_standardised(np.rot90(TISSUE, turns)))
    (warning,) = levels.warnings
    assert name in warning and f"{foreign.mean():.1%}" in warning and "mask=" in warning


WITHIN = {
    "slanted grid bar": (as_bytes, partial(faults.slanted, grey=7, deviation=2), "grid bar"),
    "slanted resin": (narrow, partial(faults.slanted, grey=215, deviation=8, angle=-40), "resin"),
    "hole": (as_bytes, partial(faults.disc, grey=250, deviation=3), "hole"),
    "small 16-bit hole": (narrow, partial(faults.disc, grey=900, deviation=20, size=14), "hole"),
    "dirt": (as_bytes, partial(faults.disc, grey=5, deviation=2), "dirt"),
    "fold": (as_bytes, faults.fold, "a fold"),
    "bent fold": (narrow, partial(faults.fold, angle=100, bend=20), "a fold"),
    "bright fold": (as_bytes, partial(faults.fold, grey=252, angle=-30), "a fold"),
    "scale bar": (as_bytes, partial(faults.scale_bar, grey=255), "a scale bar"),
    "16-bit scale bar": (narrow, partial(faults.scale_bar, grey=-1500, thickness=12), "a scale bar"),
}


@pytest.mark.parametrize(("store", "spoil", "name"), WITHIN.values(), ids=WITHIN)
def test_what_lies_within_is_left_out_and_shifts_nothing(store, spoil, name):
    pixels, foreign = spoil(TISSUE)
    levels, gone, image = look(store(pixels))
    assert gone[foreign].mean() > 0.95 and name in levels.warnings[0]  # a round edge loses its last pixel
    assert not gone[ndimage.distance_transform_edt(~foreign) > 14].any()
    assert gone[~foreign].mean() < (0.06 if name == "a fold" else 0.015)
    assert abs(image - plainly_standardised(TISSUE))[~gone].mean() < 0.07


@pytest.mark.parametrize("fill", [0, 128])
@pytest.mark.parametrize(
    "chunks",
    [[(1, 1), (1, 2)], [(1, 1), (2, 2)], [(1, 1), (1, 2), (2, 2)], [(0, 2)], [(1, 2), (3, 0), (3, 1)]],
)
def test_absent_chunks_are_left_out_and_named(tmp_path, chunks, fill):
    zarr.create_array(tmp_path / "s.zarr", data=TISSUE, chunks=(64, 64), fill_value=fill, zarr_format=2)
    absent = np.zeros(TISSUE.shape, bool)
    for row, column in chunks:
        (tmp_path / f"s.zarr/{row}.{column}").unlink()
        absent[64 * row : 64 * row + 64, 64 * column : 64 * column + 64] = True
    levels, gone, _ = look(zarr.open_array(tmp_path / "s.zarr")[:])
    assert gone[absent].all() and gone[~absent].mean() < 0.005
    (warning,) = levels.warnings
    assert "y={}, x={} (are chunks".format(*np.argwhere(absent)[0]) in warning and "scale bar" not in warning


@pytest.mark.parametrize("is_sure", [False, True])
def test_an_absent_chunk_of_a_map_is_named_but_not_a_square_neuron(is_sure):
    def levels_of(pixels):
        return measure_normalisation(array_stack(pixels.astype(np.float32), "map"), 0)

    sure = ndimage.gaussian_filter(1.0 * (draw_section(0, TISSUE.shape)[1] == 0), 1).round(2)
    probabilities = sure if is_sure else 1 - TISSUE / 255
    assert not levels_of(probabilities).warnings
    probabilities[64:128, 128:256] = 0
    levels = levels_of(probabilities)
    assert levels.boxes == [(64, 128, 128, 256)] and "y=64, x=128 (are chunks" in levels.warnings[0]
    squares = (np.indices(TISSUE.shape) % 60 < 4).any(axis=0)
    assert not any(levels_of(ndimage.gaussian_filter(squares * 1.0, blur)).boxes for blur in (0, 1))


def test_repeated_lines_are_found_after_jpeg(tmp_path):
    Image.fromarray(repeated(TISSUE, 100)[0]).save(tmp_path / "s.jpg", quality=90)
    assert look(np.asarray(Image.open(tmp_path / "s.jpg")))[0].box[1] == pytest.approx(len(TISSUE), abs=8)


def test_folds_that_cross():
    pixels, first = faults.fold(TISSUE)
    pixels, second = faults.fold(pixels, angle=110)
    gone = look(as_bytes(pixels))[1]
    assert gone[first | second].all() and gone.mean() < 0.2


@pytest.mark.parametrize("zoom", [0.4, 2.5])
def test_other_pixel_sizes(zoom):
    pixels, foreign = faults.fold(np.tile(TISSUE, (2, 2))[:400, :400], width=20)
    pixels[:, 300:], foreign[:, 300:] = faults.noise((400, 100), 215, 6), True
    pixels, foreign = ndimage.zoom(pixels, zoom, order=1), ndimage.zoom(foreign, zoom, order=0)
    gone = look(as_bytes(pixels), pixel_size=4 / zoom)[1]
    assert gone[foreign].mean() > 0.99 and gone[~foreign].mean() < 0.08


def test_a_bar_that_the_file_declares_need_not_look_like_one():
    stack = array_stack(TISSUE, "image")
    levels = measure_normalisation(replace(stack, source=replace(stack.source, data_bar=30)), 0)
    assert levels.box == (0, 220, 0, 283) and levels.mean == pytest.approx(TISSUE[:220].mean())


@pytest.mark.parametrize("fill", [0, 90])
def test_an_image_that_was_padded_with_its_bar(fill):
    pixels = np.pad(as_bytes(faults.data_bar(TISSUE)[0]), 20, constant_values=fill)
    assert look(pixels)[0].box == [20, 270, 20, 303]


@pytest.mark.parametrize("count", [10, 600])
def test_hot_and_dead_pixels_take_the_grey_around_them(count):
    pixels, rng = narrow(TISSUE), np.random.default_rng(0)
    pixels.flat[rng.choice(pixels.size, count)] = rng.choice([0, 65535], count)
    pixels[:, 77] = 0
    levels, gone, image = look(pixels)
    errors, spoilt = abs(image - plainly_standardised(TISSUE)), pixels != narrow(TISSUE)
    assert not gone.any() and not levels.warnings
    assert errors[~spoilt].max() < 0.02 and errors[spoilt].mean() < 0.35


@pytest.mark.parametrize(("store", "deviation", "blur"), [(as_bytes, 8, 0), (narrow, 2, 1)])
def test_resin_alone_is_no_tissue(store, deviation, blur):
    shading = np.linspace(0, 10, 300)
    levels = look(store(faults.noise((200, 300), 200, deviation, blur) + shading))[0]
    assert levels.blank and "resin" in levels.warnings[0] and "no neurons" in levels.warnings[0]


def with_body(centre, size, grey, wall=5):
    radius = faults.radius(TISSUE.shape, centre)
    return faults.covered(np.where(radius < size + wall, 45, TISSUE), radius < size, grey, 7)[0]


def with_dendrite(start, angle, flocks):
    """It fills all from `start` px beyond the middle on. `flocks` is the contrast of its cytoplasm."""
    distance = faults.across(TISSUE.shape, angle) - start
    cytoplasm = faults.noise(TISSUE.shape, 215, 12) + faults.noise(TISSUE.shape, 0, flocks, 10)[::-1]
    return np.where(distance > 0, cytoplasm, np.where(distance > -5, 45, TISSUE))


CLEAN = {
    "wide dendrite": with_dendrite(20, 5, 0),
    "slanted dendrite": with_dendrite(20, 25, 0),
    "inside of a dendrite": with_dendrite(-70, 10, 5),
    "saturated": as_bytes(with_body((125, 140), 60, 300)),
    "enlarged by repeating": TISSUE[:60, :60].repeat(8, 0).repeat(8, 1),
    "as drawn": TISSUE,
    "noisy": TISSUE + faults.noise(TISSUE.shape, 0, 120),
    "smooth": ndimage.gaussian_filter(TISSUE * 1.0, 3),
    "faint": TISSUE // 12,
    "enlarged": ndimage.zoom(TISSUE[:100, :100], 4, order=1),
    "shaded": TISSUE * np.linspace(0.4, 1, 283),
    "pale cell body": with_body((125, 140), 95, 215),
    "cell body at the edge": with_body((-100, 140), 230, 175),
    "dark mitochondrion": with_body((20, 140), 50, 70),
    "myelin": faults.covered(TISSUE, abs(faults.radius(TISSUE.shape, (125, 140)) - 80) < 12, 8, 3)[0],
}


@pytest.mark.parametrize("pixels", CLEAN.values(), ids=CLEAN)
def test_tissue_is_kept_and_plainly_standardised(pixels):
    _, gone, image = look(pixels)
    assert not gone.any() and np.array_equal(image, plainly_standardised(pixels))


def test_type_scale_blocks_and_windows_change_nothing(monkeypatch):
    pixels = narrow(faults.scale_bar(faults.fold(faults.band(TISSUE, 210, 8)[0])[0], 1800)[0])
    pixels[40, 50] = 0
    _, gone, image = look(pixels)
    for module in ("padding", "normalisation", "cells"):
        monkeypatch.setattr(f"stc.preprocess.{module}.BLOCK", (50, 150))
    for other in (pixels.astype(np.int32) - 70000, pixels / 65535):
        levels, window = look(other)[0], np.s_[33:301, 21:200]
        assert np.array_equal(padding(other[window], levels, window), gone[window])
        assert np.array_equal(standardise(other[window], levels, window), image[window])


def test_cells_grow_with_the_section_so_that_memory_does_not(monkeypatch):
    monkeypatch.setattr("stc.preprocess.cells.MOST_CELLS", 100**2)
    pixels, foreign = faults.slanted(np.tile(TISSUE, (3, 3)), 7, 2)
    levels, gone, _ = look(as_bytes(pixels))
    assert levels.cell == 8 and np.mean(gone != foreign) < 0.02


def test_a_mask_replaces_the_search_but_not_that_for_padding():
    pixels = np.pad(as_bytes(faults.band(TISSUE, 210, 8)[0]), ((0, 0), (12, 0)))
    mask = faults.radius(pixels.shape, (100, 100)) > 40
    levels, gone, _ = look(pixels, mask)
    assert np.array_equal(gone, ~mask | (pixels == 0)) and not levels.warnings
    assert (levels.mean, levels.std) == pytest.approx((pixels[~gone].mean(), pixels[~gone].std()))
    assert "the mask leaves nothing" in look(pixels, mask & False)[0].warnings[0]


@pytest.mark.parametrize("name", ["databar16", "grid_bar", "resin"])
def test_real_sections_with_a_bar(shared, name):
    for pixels in tifffile.imread(shared / f"faults/images/{name}.tif"):
        assert look(pixels)[0].box == [0, 256, 0, 256]


@pytest.mark.parametrize(
    "name",
    ["isbi2012/images/05", "fib/images/071", *(f"ac4/images/0{n}" for n in ("01", 68, 79, 87, 90, 96))],
)
def test_real_myelin_mitochondria_and_pale_dendrites_are_tissue(shared, name):
    pixels = np.asarray(Image.open(shared / f"{name}.png"))
    assert np.array_equal(look(pixels)[2], plainly_standardised(pixels))
