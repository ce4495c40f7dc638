"""Sizes and places, from the files to the outputs and the scores."""

import csv
import json
from pathlib import Path

import h5py
import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage
from skimage import measure

import stc
from stc.data import folder
from stc.data.synthetic import draw_volume
from stc.io.opening import open_stacks
from stc.io.places import numbers_in
from stc.metrics import volume_scores
from tests import placed
from tests.cells import draw_cells

JOB = "model=maps-fly link=true output=out overwrite=true"
SIZES = "pixel_size=4 section_thickness=30"


@pytest.fixture(scope="module")
def volume():
    """Ids, and their membrane map in bytes."""
    ids = draw_volume(3, 8, (128, 144))[1].astype(np.uint16)
    return ids, np.rint(ndimage.gaussian_filter((ids == 0) * 240.0, (0, 1, 1)) + 8).astype(np.uint8)


def neurons():
    with Path("out/neurons.csv").open(newline="") as file:
        return [*csv.DictReader(file)]


def place_of(path):
    """The scale and the translation of an OME-Zarr image, in nm."""
    stack = open_stacks(path, "labels")[0][0]
    return [r.nanometres for r in stack.rulers], [r.start_in_voxels * r.nanometres for r in stack.rulers]


def warnings(printed):
    return [line for line in printed.err.splitlines() if line.startswith("Warning") and "raw=" not in line]


@pytest.mark.parametrize("form", placed.FORMS)
@settings(max_examples=4)
@given(data=st.data())
def test_every_format_order_and_unit_is_read_alike(form, data, tmp_path_factory):
    pixel = data.draw(st.sampled_from([3.5, 4, 12]))
    voxel = [data.draw(st.sampled_from([25, 40])), pixel * data.draw(st.sampled_from([1, 1.25])), pixel]
    start = data.draw(st.lists(st.integers(0, 40), min_size=3, max_size=3))
    order, unit = data.draw(st.permutations("zyx")), data.draw(st.sampled_from([*placed.UNITS]))
    pixels = np.random.default_rng(0).integers(0, 256, (3, 20, 24), np.uint8)
    path = placed.FORMS[form](tmp_path_factory.mktemp("form"), pixels, voxel, start, "".join(order), unit)
    stacks = open_stacks(path, "image")[0]
    np.testing.assert_array_equal([each.read(z) for each in stacks for z in range(each.shape[0])], pixels)
    assert [stacks[0].section_thickness, *stacks[0].pixel_sides] == pytest.approx(voxel)
    assert [ruler.start_in_voxels for ruler in stacks[0].rulers] == pytest.approx(start, abs=1e-3)


def test_every_format_gives_the_same_labels_volumes_and_place(infer, volume):
    found, voxel, start = {}, [30, 5, 4], np.array([2, 20, 30])
    for number, (form, write) in enumerate(placed.FORMS.items()):
        Path(form).mkdir()
        order, unit = ("zyx", "xyz", "yxz")[number % 3], [*placed.UNITS][number % len(placed.UNITS)]
        path = write(Path(form), volume[1][:3, :64, :72], voxel, start.tolist(), order, unit)
        assert not warnings(infer(f"input={path} {JOB} format=zarr")), form
        scale, centre = place_of(next(Path("out/labels").iterdir()))
        counts_from_corner = form in ("precomputed", "n5")
        assert [*scale, *centre] == pytest.approx(
            [*voxel, *(start + counts_from_corner / 2) * voxel], rel=1e-4
        ), form
        found[form] = (
            np.asarray(stc.open_result("out").labels).tolist(),
            [row["volume_um3"] for row in neurons()],
        )
    assert [form for form in found if found[form] != found["imagej"]] == []
    assert 1 < float(neurons()[0]["volume_um3"]) / (int(neurons()[0]["voxels"]) * 600e-9) < 1.1


@pytest.mark.parametrize("form", ["hdf5", "n5", "ome-zarr", "precomputed", "mrc"])
def test_a_resolution_in_the_other_order_is_put_right_and_said(infer, volume, form):
    path = placed.FORMS[form](Path(), volume[1][:2], [4, 4, 30], [0] * 3, "zyx", "nm")
    assert "wrong order" in warnings(infer(f"input={path} {JOB} format=zarr"))[0]
    assert place_of(next(Path("out/labels").iterdir()))[0] == [30, 4, 4]


@pytest.mark.parametrize("form", ["imagej", "mrc"])
def test_a_spacing_that_only_repeats_the_pixel_width_gives_no_volumes(infer, volume, form):
    path = placed.FORMS[form](Path(), volume[1][::2], [4] * 3, [0] * 3, "zyx", "nm")
    assert (
        "section_thickness=" in warnings(infer(f"input={path} {JOB}"))[0] and not neurons()[0]["volume_um3"]
    )
    assert not warnings(infer(f"input={path} {JOB} section_thickness=60")) and neurons()[0]["volume_um3"]
    cubes = placed.FORMS[form](Path(), draw_cells((12, 48, 48))[0], [10] * 3, [0] * 3, "zyx", "nm")
    stack = open_stacks(cubes, "image")[0][0]
    assert (stack.section_thickness, stack.doubt) == (10, "") and "section_thickness=" in stack.describe()


@pytest.mark.parametrize(
    ("names", "numbers"),
    [
        ("s1 s2 s10", [1, 2, 10]),
        ("sec-001 sec-002 sec-004", [1, 2, 4]),
        ("z-2 z-1 z0 z+1", [-2, -1, 0, 1]),
        ("z0.5 z0.25 z0.75", [0.5, 0.25, 0.75]),
        ("z-0.5 z0 z0.5 z1", [-0.5, 0, 0.5, 1]),
        ("a2.9 a2.10 a2.11", [9, 10, 11]),
        ("a1_t1200 a2_t1207", [1, 2]),
        ("top bottom", None),
    ],
)
def test_the_numbers_in_names(names, numbers):
    assert numbers_in([Path(f"{name}.png") for name in names.split()]) == numbers


@pytest.mark.parametrize("name", [lambda z: f"s{z + 1:03}", lambda z: f"z{(z - 2) * 0.25:g}"])
def test_a_lost_section_keeps_its_place(infer, volume, summary, name):
    for kind, stack in zip(("ids", "in"), volume, strict=True):
        Path(kind).mkdir()
        for z in (0, 1, 2, 4, 5):
            iio.imwrite(f"{kind}/{name(z)}.png", stack[z])
    (said,) = warnings(infer(f"input=in truth=ids {JOB} {SIZES} format=zarr"))
    assert f"number {float(name(3)[1:]):g}." in said and summary()["scores"]["voi_3d"] < 0.4
    labels = zarr.open_array("out/labels/in.zarr/0")[:]
    assert labels.any((1, 2)).tolist() == [True] * 3 + [False] + [True] * 2
    assert max(float(row["extent_z_um"]) for row in neurons()) == 0.18
    stc.export_result("out")
    np.testing.assert_array_equal(stc.open_result("out").labels, labels)


@pytest.mark.parametrize("names", [("z0000-0003", "z0004-0007"), ("a", "b")])
def test_parts_are_joined_or_else_warned_of_and_not_scored_in_3d(infer, save, volume, summary, names):
    save("ids.tif", volume[0])
    save("whole.tif", volume[1])
    for name, part in zip(names, np.split(volume[1], 2), strict=True):
        save(f"in/{name}.tif", part)
    assert not warnings(infer(f"input=whole.tif truth=ids.tif {JOB} {SIZES}"))
    whole, scores = tifffile.imread("out/labels/whole.tif"), summary()["scores"]
    assert "join=true" in warnings(infer(f"input=in truth=ids.tif {JOB} {SIZES}"))[0]
    assert "voi_3d" not in summary()["scores"] and "join=true" in summary()["no_3d_scores"]
    assert (
        not warnings(infer(f"input=in truth=ids.tif {JOB} {SIZES} join=true"))
        and summary()["scores"] == scores
    )
    np.testing.assert_array_equal(
        np.vstack([tifffile.imread(f"out/labels/{name}.tif") for name in names]), whole
    )
    np.testing.assert_array_equal(stc.open_result("out").labels, whole)
    stc.export_result("out")
    assert len([*Path("out/meshes/in").iterdir()]) == whole.max()


def test_parts_that_overlap_or_leave_a_gap_and_stacks_that_are_none(infer, save, volume):
    save("in/z0-2.tif", volume[1][:3])
    save("in/z4-7.tif", volume[1][4:])
    assert "1 sections are missing" in infer(f"input=in {JOB} {SIZES} join=true").err
    assert stc.open_result("out").labels.shape[0] == 8
    save("in/z2-4.tif", volume[1][2:5])
    assert "overlap" in infer(f"input=in {JOB} {SIZES} join=true", 2).err
    save("two/a.tif", volume[1][:2])
    save("two/b.tif", volume[1][:2, ::-1])
    assert not warnings(infer(f"input=two {JOB} {SIZES}"))


def by_section(ids):
    return np.stack([measure.label(each, connectivity=1) for each in ids]).astype(np.uint16)


def in_alpha(ids):
    return (ids.astype(np.uint32) % 7 + (ids.astype(np.uint32) // 7 << 24) + (ids > 0) * np.uint32(256))[
        ..., None
    ].view(np.uint8)


RECODED = {
    "numbered in each section": (by_section, "do not hold"),
    "numbered anew halfway": (
        lambda ids: np.vstack([ids[:4], (ids[4:] + 500) * (ids[4:] > 0)]),
        "do not hold",
    ),
    "few colours": (lambda ids: ((ids % 4 + 1) * 30 * (ids > 0)).astype(np.uint8), "many neurons"),
    "colours": (lambda ids: (ids.astype(np.uint32) * 70001)[..., None].view(np.uint8)[..., :3], None),
    "four bytes": (in_alpha, None),
    "wrapped round": (lambda ids: (ids * np.uint16(601)).view(np.int16), None),
    "top bit": (lambda ids: (ids + np.uint64(2**63)) * (ids > 0), None),
}


@pytest.mark.parametrize("form", RECODED)
def test_a_3d_score_is_right_or_absent(infer, save, volume, summary, form):
    recode, reason = RECODED[form]
    save("s.tif", volume[1])
    np.save("ids.npy", recode(volume[0]))
    infer(f"input=s.tif truth=ids.npy {JOB} {SIZES}")
    if reason:
        assert "voi_3d" not in summary()["scores"] and reason in summary()["no_3d_scores"]
    else:
        right = stc.metrics.volume_scores(volume[0], tifffile.imread("out/labels/s.tif"))["voi_3d"]
        assert summary()["scores"]["voi_3d"] == pytest.approx(right, abs=0.01)


def test_ids_that_were_interpolated_or_are_reserved_are_named(infer, save, volume, summary):
    ids = volume[0][:2]
    save("s.tif", volume[1][:2])
    save("linear.tif", np.rint(ndimage.zoom(ids[:, ::2, ::2] * 1.0, (1, 2, 2), order=1)).astype(np.uint16))
    assert "interpolation" in infer(f"input=s.tif truth=linear.tif {JOB} {SIZES}", 2).err
    wide = (ids + np.uint64(864691135000000000)) * (ids > 0)
    wide[..., 110:], wide[:, :24, :110] = 2**64 - 3, 2**64 - 1
    np.save("reserved.npy", wide)
    infer(f"input=s.tif truth=reserved.npy {JOB} {SIZES}")
    assert summary()["scores"]["voi"] < 0.2
    for ignore in (2**64 - 1, [2**64 - 3, 2**64 - 1]):
        truth = folder.load(maps="s.tif", labels="reserved.npy", ignore=ignore).train[0].truth
        np.testing.assert_array_equal(truth == -1, wide[0] > 2**63)


@pytest.mark.parametrize(("blank", "is_bridged"), [([3], True), ([2, 3, 4], True), ([2, 3, 4, 5], False)])
def test_blank_sections_are_not_scored_and_a_break_is_named(infer, save, volume, summary, blank, is_bridged):
    maps = volume[1].copy()
    maps[blank] = 0
    save("s.tif", maps)
    save("ids.tif", volume[0])
    said = infer(f"input=s.tif truth=ids.tif {JOB} {SIZES}").err
    labels = tifffile.imread("out/labels/s.tif")
    assert (len(np.intersect1d(labels[0], labels[-1])) > 5) == is_bridged != ("every neuron is cut" in said)
    assert [
        z for z, row in enumerate(summary()["sections"]) if "scores" not in row
    ] == blank and "offset" not in said


@pytest.mark.parametrize("attributes", [{}, {"resolution": [30, 4, 4]}])
def test_a_map_that_has_lost_its_offset_still_pairs_pixel_by_pixel(attributes, infer, volume, summary):
    ids, maps = volume
    with h5py.File("g.h5", "w") as file:
        file.create_dataset("map", data=maps).attrs.update(attributes)
        for name, array in (("raw", 255 - maps), ("ids", ids)):
            file.create_dataset(name, data=array).attrs.update(resolution=[30, 4, 4], offset=[60, 40, 80])
    printed = infer(f"input=g.h5/map truth=g.h5/ids raw=g.h5/raw {JOB}").err
    assert "is placed" not in printed and "does not match" not in printed
    assert all("scores" in row for row in summary()["sections"])


def test_labels_masks_and_raw_images_are_placed_on_any_grid(infer, volume, summary):
    ids, maps = volume
    mask = np.ones((4, 32, 36), np.uint8)
    mask[..., :10] = 0
    with h5py.File("g.h5", "w") as file:
        for name, array, voxel, offset in (
            ("map", maps, [30, 4, 4], [300, 40, 0]),
            ("box", ids[2:7, 16:112, 32:], [30, 4, 4], [360, 104, 128]),
            ("coarse", ids[:, ::2, ::2], [30, 8, 8], [300, 40, 0]),
            ("mask", mask, [60, 16, 16], [300, 40, 0]),
            ("raw", np.pad(255 - maps, 2, "reflect").repeat(2, 1).repeat(2, 2), [30, 2, 2], [240, 32, -8]),
            ("bare", ids[:, :100], [30, 4, 4], None),
        ):
            file.create_dataset(name, data=array).attrs.update(
                {"resolution": voxel} | ({"offset": offset} if offset else {})
            )
    assert "does not match" not in infer(f"input=g.h5/map truth=g.h5/box raw=g.h5/raw {JOB} format=zarr").err
    assert [z for z, row in enumerate(summary()["sections"]) if "scores" in row] == [2, 3, 4, 5, 6]
    truth = np.zeros_like(ids)
    truth[2:7, 16:112, 32:] = ids[2:7, 16:112, 32:]
    expected = volume_scores(truth, zarr.open_array("out/labels/g.zarr/0")[:])["voi_3d"]
    assert summary()["scores"]["voi_3d"] == pytest.approx(expected, abs=0.02)
    np.testing.assert_allclose(zarr.open_array("out/image/g.zarr/0")[:], 255 - maps, atol=0.01)
    infer(f"input=g.h5/map mask=g.h5/mask segments=g.h5/coarse {JOB}")
    np.testing.assert_array_equal(
        tifffile.imread("out/labels/g.tif"), ids[:, ::2, ::2].repeat(2, 1).repeat(2, 2)
    )
    infer(f"input=g.h5/map mask=g.h5/mask {JOB}")
    assert tifffile.imread("out/labels/g.tif").any((0, 1)).argmax() == 40
    assert "g.h5/bare is 100x144" in infer(f"input=g.h5/map truth=g.h5/bare {JOB}", 2).err
    sections = folder.load(maps="g.h5/map", labels="g.h5/box", train_all=True).train
    assert len(sections) == 5 and np.ptp(np.argwhere(sections[0].truth >= 0), axis=0).tolist() == [95, 111]


@pytest.mark.parametrize("bits", [8, 16, 32])
@pytest.mark.parametrize("kind", ["image", "map"])
def test_unsigned_values_in_a_signed_type(tmp_path, volume, bits, kind):
    pixels = volume[1].astype(f"uint{bits}") * (2**bits // 255)
    np.save(tmp_path / "s.npy", pixels.view(f"int{bits}"))
    if (bits, kind) == (32, "map"):
        with pytest.raises(stc.InputError, match="no scale"):
            open_stacks(tmp_path / "s.npy", kind)
    else:
        found = open_stacks(tmp_path / "s.npy", kind)[0][0].read(0)
        np.testing.assert_allclose(found, pixels[0] if kind == "image" else volume[1][0] / 255, atol=1e-4)


def test_a_set_of_ome_files_opens_by_any_of_them_and_a_layer_of_webknossos_by_its_level(tmp_path, volume):
    pixels, geometry = volume[1][:3], ([30, 4, 4], [5, 6, 7], "xyz", "nm")
    placed.FORMS["ome-tiff-set"](tmp_path, pixels, *geometry)
    for name in ("b.ome.tif", "set.companion.ome", "*.tif"):
        assert [each.stem for each in open_stacks(tmp_path / name, "image")[0]] == ["c.ome", "b.ome"]
    root = placed.FORMS["webknossos"](tmp_path, pixels, *geometry)
    assert {open_stacks(root / inner, "image")[0][0].shape for inner in ("", "color", "color/1")} == {
        pixels.shape
    }
    xml = placed.FORMS["bdv"](tmp_path, pixels, *geometry)
    assert open_stacks(xml.with_suffix(".h5"), "image")[0][0].section_thickness == 30
    assert open_stacks(f"{xml.with_suffix('.h5')}/t00000/s00/1/cells", "image")[0][0].pixel_size == 8
    properties = root / "datasource-properties.json"
    properties.write_text(json.dumps(json.loads(properties.read_text())).replace("zarr3", "wkw"))
    with pytest.raises(stc.InputError, match="export-as-tiff"):
        open_stacks(root, "image")
