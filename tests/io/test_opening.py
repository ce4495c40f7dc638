import os
import struct
import tracemalloc
import zlib

import h5py
import numcodecs
import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

from stc.errors import InputError
from stc.io.opening import array_stack, open_stacks
from tests import forms

PIXELS = forms.section()
MAP = forms.membrane_map()
THREE = np.stack([forms.section(seed) for seed in range(3)])


def first(path, kind="image", **options):
    return open_stacks(path, kind, **options)[0][0]


def test_a_folder_is_read_in_natural_order_without_its_clutter(tmp_path):
    folder = tmp_path / "2024_01 a,[b]=µ~"
    folder.mkdir()
    for name in ("s10.png", "s2.png", "S3.PNG", "s.png"):
        forms.picture(name=name)(folder, PIXELS)
    for name in (".DS_Store", "._s2.png", "Thumbs.db", "README", "notes.txt", "s4.png"):
        (folder / name).write_text("no image")
    for path in (folder, folder / "*", tmp_path / "**" / "*.[pP]*"):
        stacks, errors = open_stacks(path, "image")
        assert [stack.stem for stack in stacks] == ["s", "s2", "S3", "s10"]
        assert [str(error).split(": ")[0] for error in errors] == [str(folder / "s4.png")]


def test_outputs_never_share_a_name(tmp_path):
    for name in ("x/a.png", "x/a.tif", "x/A.bmp", "x/a_png.png", "y/a.png", "y/b.png"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        forms.picture(name=name)(tmp_path, PIXELS)
    for pattern, count in (("x", 4), ("*/*", 6)):
        stems = [stack.stem for stack in open_stacks(tmp_path / pattern, "image")[0]]
        assert len({stem.lower() for stem in stems}) == count
        assert "a_png" in stems


@pytest.mark.parametrize(
    ("write", "size"),
    [
        (forms.tiff(imagej=True, resolution=(1 / 0.0046, 1 / 0.0046), metadata={"unit": "um"}), 4.6),
        (forms.tiff(imagej=True, resolution=(500, 500), metadata={"unit": "\\u00B5m"}), 2),
        (forms.tiff(imagej=True, resolution=(0.25, 250), metadata={"unit": "nm", "yunit": "micron"}), 4),
        (forms.tiff(resolution=(2.5e6, 2.5e6), resolutionunit="CENTIMETER"), 4),
        (forms.tiff(ome=True, metadata={"PhysicalSizeX": 0.008, "PhysicalSizeY": 0.008}), 8),
        (
            forms.tiff(
                ome=True,
                metadata={f"PhysicalSize{a}{u}": v for a in "XY" for u, v in (("", 2), ("Unit", "nm"))},
            ),
            2,
        ),
        (forms.picture(dpi=(6.35e6, 6.35e6)), 4),
        (forms.mrc(forms.signed, angstrom=46), 4.6),
        (forms.hdf5(element_size_um=[0.05, 0.004, 0.004]), 4),
        (forms.hdf5(lambda p: p[None, ..., None], resolution=[40, 4, 4]), 4),
        (forms.ome_zarr(2), 5),
        (forms.ome_zarr(3, level="1"), 10),
        (forms.tiff(resolution=(96, 96), resolutionunit="INCH"), None),
        (forms.tiff(resolution=(0.25, 0.25), resolutionunit="NONE"), None),
        (forms.tiff(imagej=True, resolution=(1, 1), metadata={"unit": "um"}), None),
        (forms.tiff(imagej=True, resolution=(0.25, 0.025), metadata={"unit": "nm"}), 12.649),
        (forms.mrc(forms.signed, angstrom=1), None),
    ],
)
def test_pixel_size(write, size, tmp_path):
    path = write(tmp_path, PIXELS)
    assert first(path).pixel_size == size
    assert first(path).stem == "s"
    assert "pixel size 3 nm" in first(path, pixel_size=3).describe()


@pytest.mark.parametrize("form", [name for name in forms.STACKS if "zarr" not in name])
@pytest.mark.parametrize("kept", [0.01, 0.4, 0.8])
def test_a_truncated_stack_is_refused_when_opened(form, kept, tmp_path):
    path = forms.STACKS[form](tmp_path, THREE)
    os.truncate(path, int(path.stat().st_size * kept))
    with pytest.raises(InputError, match=rf"^{path}: .*truncated"):
        first(path)


@pytest.mark.parametrize(
    "name", ["a.png", "a.jpg", "a.bmp", "a.tif", "a.h5", "a.mrc", "a.npy", "a.zarr", "a"]
)
@pytest.mark.parametrize("text", ["", "no image\n" * 500, None])
def test_text_and_missing_files_are_named_in_one_line(name, text, tmp_path):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=rf"^{tmp_path / name}: .*$"):
        first(tmp_path / name)


def test_nan_spoils_only_its_own_section(tmp_path):
    pixels = THREE.astype(np.float32)
    pixels[1, 5, 5] = np.nan
    stack = first(forms.npy()(tmp_path, pixels))
    assert np.array_equal(stack.read(2), THREE[2])
    with pytest.raises(InputError, match="section 2: has NaN"):
        stack.read(1)
    with pytest.raises(InputError, match="NaN"):
        first(forms.npy()(tmp_path, pixels[1]))


def test_a_huge_header_is_refused_unless_the_limit_is_raised(tmp_path):
    png = bytearray(forms.picture()(tmp_path, PIXELS).read_bytes())
    png[16:24] = struct.pack(">II", 90_000, 90_000)
    png[29:33] = struct.pack(">I", zlib.crc32(png[12:29]))
    (tmp_path / "s.png").write_bytes(png)
    with tifffile.TiffFile(forms.tiff(metadata=None)(tmp_path, PIXELS), mode="r+") as file:
        for tag in ("ImageWidth", "ImageLength"):
            file.pages[0].tags[tag].overwrite(90_000)
    with h5py.File(tmp_path / "s.h5", "w") as file:
        file.create_dataset("huge", (90_000, 90_000), "u1", chunks=(64, 64))
        file.create_dataset("real", (16_384, 16_384), "u1", chunks=(64, 64))
    for name in ("s.png", "s.tif", "s.h5/huge"):
        with pytest.raises(InputError, match="max_pixels=8100000000"):
            first(tmp_path / name)
    assert first(tmp_path / "s.h5/huge", max_pixels=10**10).read(0, np.s_[-9:, -7:]).shape == (9, 7)
    assert first(tmp_path / "s.h5/real").shape == (1, 16_384, 16_384)


@pytest.mark.parametrize(
    "write",
    [
        forms.tiff(bigtiff=True),
        forms.tiff(tile=(64, 64), compression="zlib"),
        forms.tiff(rowsperstrip=16, compression="zlib"),
        forms.mrc(lambda p: p.astype(np.int16)),
        forms.hdf5(),
        forms.npy(),
    ],
)
def test_a_window_costs_less_memory_than_its_section(write, tmp_path):
    pixels = np.tile(PIXELS, (16, 16))
    stack = first(write(tmp_path, pixels))
    tracemalloc.start()
    window = stack.read(0, np.s_[700:800, 900:1000])
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert np.array_equal(window, pixels[700:800, 900:1000])
    assert peak < pixels.size / 4


def test_pickles_are_never_loaded(tmp_path):
    np.save(tmp_path / "a.npy", np.array([[{}, {}], [{}, {}]]))
    zarr.create_array(
        tmp_path / "a.zarr", shape=(9, 9), dtype="u1", filters=[numcodecs.Pickle()], zarr_format=2
    )
    for name, cause in (("a.npy", "not pixels"), ("a.zarr", "pickles")):
        with pytest.raises(InputError, match=cause):
            first(tmp_path / name)


def test_containers_list_what_they_hold(tmp_path):
    forms.hdf5(named=True)(tmp_path, PIXELS)
    for path in ("s.h5", "s.h5/typo"):
        with pytest.raises(InputError, match=r"other, .*volumes/raw"):
            first(tmp_path / path)
    for path in ("s.h5/volumes", "*.h5/volumes/raw"):
        assert np.array_equal(first(tmp_path / path).read(0), PIXELS)


def test_pages_of_different_sizes_are_not_dropped(tmp_path):
    with pytest.raises(InputError, match="different sizes"):
        first(forms.page_by_page(tmp_path, [PIXELS, PIXELS[:80]]))


@pytest.mark.parametrize(
    ("pixels", "kind", "options", "message"),
    [
        (THREE.T, "image", {}, "channel=.*axes="),
        (np.tile(THREE, (3, 1, 1)).T, "image", {}, "first or last"),
        (np.stack([THREE, THREE[::-1]]), "image", {}, "axes="),
        (THREE, "image", {"axes": "yx"}, "does not fit"),
        (THREE, "image", {"channel": 1}, "one channel"),
        (PIXELS, "image", {"pixel_size": 0.004}, "in nm"),
        (PIXELS[0], "image", {}, "no image"),
        (PIXELS * 1j, "image", {}, "not pixels"),
        ((MAP > 127).astype(np.uint8) + 1, "map", {}, "Simple Segmentation.*Probabilities"),
        ((MAP > 127) + 1.0, "map", {}, "Simple Segmentation"),
        (MAP * 1.0, "map", {}, "outside 0-1"),
        (MAP / 255 - 0.5, "map", {}, "outside 0-1"),
        (MAP.astype(np.int32), "map", {}, "no scale"),
        (forms.classes(np.random.default_rng(0).integers(0, 256, (64, 64))), "map", {}, "unclear.*channel="),
        (np.dstack([MAP, forms.membrane_map(1)]), "map", {}, "unclear.*channel="),
    ],
)
def test_what_is_ambiguous_or_wrong_is_said(pixels, kind, options, message):
    with pytest.raises(InputError, match=message):
        array_stack(pixels, kind, **options)


def test_options_settle_it():
    assert np.array_equal(array_stack(THREE.T, "image", axes="xyz").read(1), THREE[1])
    assert np.array_equal(array_stack(THREE[None], "image", axes="CYX", channel=2).read(0), THREE[2])
    assert np.array_equal(array_stack(255 - PIXELS, "image", invert=True).read(0), PIXELS)
    assert np.array_equal(
        array_stack(1 - MAP / 255, "map", invert=True).read(0), array_stack(MAP, "map").read(0)
    )


@pytest.mark.parametrize(
    "shape", [(8, 8), (17, 900), (1, 50), (1, 9, 9), (20, 8, 8), (2, 17, 900), (3, 3, 3)]
)
def test_odd_shapes_are_kept(shape):
    stack = array_stack(np.random.default_rng(0).random(shape), "image")
    assert stack.shape[stack.is_2d :] == shape


def test_equal_sections_stay_sections():
    assert array_stack([PIXELS] * 3, "image").shape == THREE.shape
    assert array_stack([forms.classes(MAP, 0)] * 3, "map").axes == "zcyx"
    assert array_stack([MAP > 127, MAP < 0], "map").axes == "zyx"


@pytest.mark.parametrize("name", ["s.png", "s.jpg", "s.bmp"])
def test_a_truncated_picture_is_refused_when_opened(name, tmp_path):
    path = forms.picture(name=name)(tmp_path, PIXELS)
    os.truncate(path, path.stat().st_size - 200)
    with pytest.raises(InputError, match="truncated"):
        first(path)


def test_each_file_of_an_ome_set_gives_its_own_section(tmp_path):
    planes = "".join(
        f'<TiffData FirstZ="{z}" PlaneCount="1"><UUID FileName="{z}.ome.tif">{z}</UUID></TiffData>'
        for z in range(3)
    )
    size = 'DimensionOrder="XYZCT" Type="uint8" SizeX="112" SizeY="96" SizeZ="3" SizeC="1" SizeT="1"'
    for z, pixels in enumerate(THREE):
        xml = f'<?xml version="1.0"?><OME UUID="{z}"><Image><Pixels {size}>{planes}</Pixels></Image></OME>'
        tifffile.imwrite(tmp_path / f"{z}.ome.tif", pixels, description=xml, metadata=None, ome=False)
    stacks, _ = open_stacks(tmp_path, "image")
    assert np.array_equal([stack.read(0) for stack in stacks if stack.is_2d], THREE)


@pytest.mark.parametrize("dtype", ["uint8", "int8", "uint16", "int64"])
def test_a_mask_of_0_and_1_is_a_map(dtype, tmp_path):
    mask = forms.cells()[1]
    path = forms.tiff()(tmp_path, mask.astype(dtype))
    assert np.array_equal(first(path, "map").read(0), mask) and "mask" in first(path, "map").describe()
    assert np.array_equal(first(path, "map", invert=True).read(0), ~mask)


def test_the_middle_alone_does_not_tell_a_mask_from_a_map():
    pixels = np.zeros((40, 1400), np.uint8)
    pixels[:, 5] = 1
    assert array_stack(pixels, "map").read(0).max() == 1
    pixels[:, 700], pixels[:, -5] = 1, 255
    assert np.allclose(array_stack(pixels, "map").read(0), pixels / 255)


def test_a_mask_that_turns_into_a_map_fails_that_section():
    pixels = np.stack([MAP, *[MAP > 127] * 19])
    with pytest.raises(InputError, match=r"section 1: .*other values"):
        array_stack(pixels, "map").read(0)


def test_a_dim_map_is_not_stretched():
    assert array_stack(MAP // 5, "map").read(0).max() == pytest.approx(0.2, abs=0.005)


@pytest.mark.parametrize("order", [(0, 1, 2), (1, 2, 0), (2, 0, 1)])
def test_the_net_is_found_among_three_classes(order):
    blobs = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=MAP.shape), 4) > 0.08
    organelles = ndimage.gaussian_filter(blobs * 1.0, 1) * (1 - MAP / 255)
    classes = np.stack([MAP / 255, organelles, 1 - MAP / 255 - organelles])[list(order)]
    assert f"channel {order.index(0)} of 3" in array_stack(classes, "map").describe()


def test_colours_are_ids_and_a_palette_is_not_applied_to_labels(tmp_path):
    ids = forms.cells()[0]
    colours = np.random.default_rng(0).integers(0, 256, (99, 3), np.uint8)[ids]
    read = first(forms.picture()(tmp_path, colours), "labels").read(0)
    assert len(set(zip(read.flat, ids.flat, strict=True))) == len(np.unique(read)) == len(np.unique(ids))
    path = forms.tiff(photometric="palette", colormap=forms.REVERSED_GREYS)(tmp_path, ids.astype(np.uint8))
    assert np.array_equal(first(path, "labels").read(0), ids)


@pytest.mark.parametrize("write", [forms.picture(name="s.tif", mode="1"), forms.picture(mode="1")])
def test_one_bit_masks(write, tmp_path):
    mask = forms.cells()[1]
    assert np.array_equal(first(write(tmp_path, mask), "map").read(0), mask)


@pytest.mark.parametrize("write", [forms.tiff(), forms.picture(), forms.ome_zarr(3)])
def test_the_signature_follows_content_and_options(write, tmp_path):
    before = first(write(tmp_path, PIXELS)).signature()
    assert first(write(tmp_path, PIXELS)).signature() == before
    assert first(write(tmp_path, PIXELS), invert=True).signature() != before
    changed = first(write(tmp_path, PIXELS[::-1]))
    assert changed.signature() != before
    assert np.array_equal(changed.read(0), PIXELS[::-1])


def test_real_files(shared):
    export = shared / "inputs/ilastik/inputdata/3d1c_Probabilities.h5"
    stack = first(export, "map")
    assert "50 sections of 60 x 55, axes zyxc, float32, channel 1 of 2" in stack.describe()
    with h5py.File(export) as file:
        assert np.allclose(stack.read(7), file["exported_data"][7, ..., 1], atol=1e-5)
    stacks, (error,) = open_stacks(shared / "inputs/tiff", "image")
    assert "3d_c.tif" in str(error) and "channel=" in str(error)
    assert [s.shape for s in stacks] == [(1, 16, 16), (1, 16, 16), (5, 16, 16), (1, 10, 20)]
    assert not any(s.pixel_size for s in stacks)
    path = shared / "inputs/tiff/3d_c.tif"
    assert np.array_equal(first(path, channel=2).read(3), tifffile.imread(path)[3, 2])
