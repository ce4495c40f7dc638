import logging
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v04.image import Image

import stc
from stc.data.synthetic import draw_volume
from stc.fragments.downsampled import moved
from stc.io import writers
from stc.metrics import volume_scores
from stc.pipeline import blocks
from tests.cells import draw_cells

CUBES = {"pixel_size": 10, "section_thickness": 10, "link": True, "axes": "zyx"}
LINE = "model=maps-fib pixel_size=10 section_thickness=10 link=true"
MAPS = stc.load_model("maps-fib")


@pytest.fixture(scope="module")
def cells():
    return draw_cells((24, 72, 72))


def voi(truth, labels):
    return volume_scores(truth, labels)["voi_3d"]


def test_images_are_read_along_all_axes_and_the_log_says_so(cells, caplog):
    image, _, ids = (part[:16, :48, :48] for part in cells)
    with caplog.at_level(logging.INFO, "stc"):
        result = stc.load_model("cnn-fib").segment(image, **CUBES)
    assert "10 x 10 x 10 nm are isotropic" in caplog.text
    assert len(np.unique(ids)) > 4 and voi(ids, result.labels) < 0.5


@pytest.mark.parametrize(
    "change", [{"section_thickness": 30}, {"isotropic": False}, {"section_thickness": None}]
)
def test_other_volumes_go_section_by_section(cells, change, caplog):
    with caplog.at_level(logging.INFO, "stc"):
        MAPS.segment(cells[1][:8, :32, :32], **CUBES | change)
    assert "1 section" not in caplog.text and "isotropic" not in caplog.text


def test_a_membrane_that_lies_in_a_section_parts_two_neurons():
    maps = np.random.default_rng(0).uniform(0, 0.1, (24, 48, 48)).astype(np.float32)
    maps[11:13] += 0.9
    labels = MAPS.segment(maps, **CUBES).labels
    assert [np.unique(labels[z]).tolist() for z in (2, 8, 15, 22)] == [[1], [1], [2], [2]]


@pytest.mark.parametrize("axis", range(3))
def test_blocks_along_each_axis_agree_with_the_whole(axis, monkeypatch):
    image, maps, ids = (np.ascontiguousarray(np.moveaxis(p, 0, axis)) for p in draw_cells((100, 40, 40), 1))
    made, fragment = [], blocks._of_map
    monkeypatch.setattr(blocks, "_of_map", lambda *given: made.append(1) or fragment(*given))
    whole, parted = (
        MAPS.segment(maps, raw=image, **CUBES, **small).labels for small in ({}, {"tile": 64, "block": 32})
    )
    assert len(made) == 1 + 2 and whole.max() > 10
    assert voi(ids, parted) < voi(ids, whole) + 0.05 < 0.6


def test_a_blank_section_and_a_jump_are_bridged():
    image, maps, ids = draw_cells((24, 96, 96), 2)
    clean = voi(ids, MAPS.segment(maps, raw=image, **CUBES).labels)
    for volume in (image, maps, ids):
        volume[16:], volume[8] = [moved(section, (4, -5)) for section in volume[16:]], 0
    labels = MAPS.segment(maps, raw=image, **CUBES).labels
    assert not labels[8].any() and voi(ids, labels) < clean + 0.15


@pytest.mark.parametrize("size", [5, 20])
def test_other_voxel_sizes_are_rescaled_without_specks(cells, size):
    _, maps, ids = (
        p.repeat(2, 0).repeat(2, 1).repeat(2, 2) if size == 5 else p[::2, ::2, ::2] for p in cells
    )
    labels = MAPS.segment(maps, **CUBES | {"pixel_size": size, "section_thickness": size}).labels
    assert voi(ids, labels) < 0.9
    assert np.bincount(labels.ravel())[1:].min() * size**3 >= 25 * 10**3


@pytest.mark.parametrize("link", [False, True])
def test_rescaled_sections_have_no_specks(link):
    images = draw_volume(0, 3, (400, 400))[0][:, ::3, ::3]
    options = {"pixel_size": 12, "section_thickness": 50, "axes": "zyx", "link": link}
    sizes = np.bincount(stc.load_model("cnn-fly").segment(images, **options).labels.ravel())[1:]
    assert len(sizes) > 30 and sizes.min() * 3**2 >= 25


def test_a_job_gives_the_labels_of_the_api_in_cubic_chunks(cells, save, infer, monkeypatch):
    monkeypatch.setattr(writers, "CUBIC_CHUNK", (8, 64, 64))
    monkeypatch.setattr(writers, "TOP_SIDE", 20)
    save("maps.tif", cells[1])
    infer(f"input=maps.tif {LINE} format=zarr block=6 output=out")
    expected, group = MAPS.segment(cells[1], **CUBES, block=6).labels, zarr.open_group("out/labels/maps.zarr")
    assert group["0"].chunks == (8, 64, 64)
    for level, dataset in enumerate(Image.from_zarr(group).attributes.multiscales[0].datasets):
        step = 2**level
        np.testing.assert_array_equal(group[str(level)], expected[::step, ::step, ::step])
        assert dataset.coordinateTransformations[0].scale == [10 * step] * 3
    assert level == 2


def test_a_killed_job_resumes_and_another_bias_keeps_the_fragments(cells, save, infer, results, monkeypatch):
    save("maps.tif", cells[1])
    infer(f"input=maps.tif {LINE} block=4 output=whole")
    made, fragment = [], blocks._of_map

    def counted(*given):
        made.append(1)
        if len(made) == 2:
            raise KeyboardInterrupt
        return fragment(*given)

    monkeypatch.setattr(blocks, "_of_map", counted)
    infer(f"input=maps.tif {LINE} block=4 output=out", 130)
    infer(f"input=maps.tif {LINE} block=4 output=out")
    assert results(Path("out")) == results(Path("whole")) and len(made) == 3 + 1
    infer(f"input=maps.tif {LINE} block=4 output=out bias=0.2 overwrite=true")
    assert len(made) == 3 + 1


def test_a_merge_and_a_split_hold_in_3d(cells, save, infer):
    save("maps.tif", cells[1])
    infer(f"input=maps.tif {LINE} output=out")
    labels = tifffile.imread("out/labels/maps.tif")
    first, second = np.bincount(labels.ravel())[1:].argsort()[-2:] + 1
    (a, *_, b), (c, *_) = (np.argwhere((labels == n) & (cells[1] < 0.05)).tolist() for n in (first, second))
    with stc.open_result("out").edit() as editor:
        assert editor.question()
        editor.split(a, b)
        editor.merge(b, c)
    now = stc.open_result("out").labels
    assert now[*a] != now[*b] == now[*c] and a[0] != b[0]
