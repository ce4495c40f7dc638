"""TIFFs that tifffile reads in another way than their makers meant."""

import logging
import os

import numpy as np
import pytest
import tifffile

from stc.errors import InputError
from stc.io.opening import open_stacks
from tests import forms

SECTIONS = np.random.default_rng(0).integers(0, 256, (12, 40, 48), np.uint8)
MAP = forms.membrane_map()
RAMP = np.arange(256)


def opened(path, kind="image"):
    return open_stacks(path, kind)[0][0]


def pixels_of(path, kind="image"):
    stack = opened(path, kind)
    return np.stack([stack.read(z) for z in range(stack.shape[0])])


def with_odd_page(folder, number, change=forms.same, **options):
    with tifffile.TiffWriter(folder / "s.tif") as file:
        for z, page in enumerate(SECTIONS):
            file.write(change(page) if z == number else page, metadata=None, **options if z == number else {})
    return folder / "s.tif"


@pytest.mark.parametrize("number", [0, 1, 3, 11])
@pytest.mark.parametrize("options", [{"compression": "zlib"}, {"rowsperstrip": 7}, {"tile": (16, 16)}])
def test_pages_keep_their_order_whatever_their_encoding(number, options, tmp_path):
    assert np.array_equal(pixels_of(with_odd_page(tmp_path, number, **options)), SECTIONS)


@pytest.mark.parametrize("number", [1, 3, 10])
@pytest.mark.parametrize(
    "options",
    [
        {"change": lambda page: page[:30]},
        {"change": lambda page: np.pad(page, ((0, 9), (0, 0)))},
        {"change": lambda page: page.astype(np.uint16)},
        {"photometric": "miniswhite"},
    ],
)
def test_an_odd_page_is_found_wherever_it_lies(number, options, tmp_path):
    with pytest.raises(InputError, match="different sizes or types"):
        opened(with_odd_page(tmp_path, number, **options))


@pytest.mark.parametrize("count", [1, 2, 12])
@pytest.mark.parametrize("compression", [None, "lzw"])
@pytest.mark.parametrize("description", ["ImageJ=1.54\nimages=5\nslices=5\n", '{"shape": [5, 40, 48]}'])
def test_a_description_copied_from_another_stack_is_passed_over(count, compression, description, tmp_path):
    write = forms.tiff(
        description=description, metadata=None, compression=compression, photometric="minisblack"
    )
    assert np.array_equal(pixels_of(write(tmp_path, SECTIONS[:count])), SECTIONS[:count])


@pytest.mark.parametrize(
    "write",
    [
        forms.pillow_pages("s.tif"),
        forms.page_by_page,
        forms.tiff(metadata=None, photometric="minisblack", compression="zlib", bigtiff=True),
        forms.tiff(imagej=True, metadata={"axes": "ZYX"}),
    ],
)
def test_no_cut_loses_a_section_unnoticed_even_if_tifffile_is_silenced(write, tmp_path, caplog):
    caplog.set_level(logging.CRITICAL, "tifffile")
    pixels = SECTIONS[:3, :6, :7]
    path = write(tmp_path, pixels)
    for size in range(path.stat().st_size - 1, 0, -3):
        os.truncate(path, size)
        try:
            opened(path)
        except InputError:
            continue
        assert np.array_equal(pixels_of(path), pixels), size


def test_stacks_without_page_headers_are_not_cut_to_their_first_page(tmp_path):
    with tifffile.TiffWriter(tmp_path / "s.tif") as file:
        file.write(SECTIONS[:5], truncate=True)
        file.write(SECTIONS[5:], truncate=True)
    with pytest.raises(InputError, match="several stacks"):
        opened(tmp_path / "s.tif")


@pytest.mark.parametrize("ome", [False, True])
@pytest.mark.parametrize("subifds", [0, 1])
def test_a_pyramid_is_read_at_full_size(ome, subifds, tmp_path):
    with tifffile.TiffWriter(tmp_path / "s.tif", ome=ome) as file:
        file.write(SECTIONS, subifds=subifds, tile=(16, 16))
        file.write(SECTIONS[:, ::2, ::2], subfiletype=1, tile=(16, 16))
    assert np.array_equal(pixels_of(tmp_path / "s.tif"), SECTIONS)


@pytest.mark.filterwarnings("ignore:.*stored as RGB:DeprecationWarning")
@pytest.mark.parametrize("size", [2, 3, 4, 6])
def test_appended_blocks_are_sections(size, tmp_path):
    assert np.array_equal(
        pixels_of(forms.page_by_page(tmp_path, SECTIONS.reshape(-1, size, 40, 48))), SECTIONS
    )


@pytest.mark.parametrize("axis", [0, -1])
def test_appended_classes_are_not_sections(axis, tmp_path):
    path = forms.page_by_page(tmp_path, [forms.classes(MAP, axis)] * 3)
    assert np.array_equal(np.rint(255 * pixels_of(path, "map")), [MAP] * 3)


def test_a_boolean_array_keeps_its_meaning(tmp_path):
    mask = MAP > 127
    assert np.array_equal(opened(forms.tiff()(tmp_path, mask), "map").read(0), mask)
    assert np.array_equal(opened(forms.tiff(software="a scanner")(tmp_path, mask), "map").read(0), ~mask)


@pytest.mark.parametrize("table", [(RAMP, 0 * RAMP, RAMP[::-1]), (0 * RAMP, abs(255 - 2 * RAMP), RAMP)])
def test_the_false_colours_of_imagej_are_not_applied(table, tmp_path):
    path = forms.tiff(imagej=True, colormap=np.uint16(table) * 257)(tmp_path, SECTIONS[0])
    assert np.array_equal(opened(path).read(0), SECTIONS[0])


def test_the_ome_pixel_size_is_that_of_the_image_not_of_its_overview(tmp_path):
    with tifffile.TiffWriter(tmp_path / "s.ome.tif") as file:
        for step in (8, 1):
            size = {"PhysicalSizeX": 0.004 * step, "PhysicalSizeY": 0.004 * step}
            file.write(SECTIONS[0, ::step, ::step], metadata=size)
    assert opened(tmp_path / "s.ome.tif").pixel_size == 4


@pytest.mark.parametrize(("size", "unit"), [(40, "&#197;"), (40, "&#x212B;"), (0.004, "&#956;m")])
def test_ome_units_may_be_escaped(size, unit, tmp_path):
    sizes = " ".join(f'PhysicalSize{axis}="{size}" PhysicalSize{axis}Unit="{unit}"' for axis in "XY")
    shape = 'DimensionOrder="XYZCT" Type="uint8" SizeX="48" SizeY="40" SizeZ="1" SizeC="1" SizeT="1"'
    xml = f'<?xml version="1.0"?><OME><Image><Pixels {shape} {sizes}><TiffData/></Pixels></Image></OME>'
    assert opened(forms.tiff(description=xml, metadata=None)(tmp_path, SECTIONS[0])).pixel_size == 4


@pytest.mark.parametrize("first", [False, True])
@pytest.mark.parametrize("count", [1, 3])
@pytest.mark.parametrize(
    ("dtype", "preview"),
    [
        ("u1", forms.rgb(SECTIONS[0, ::2, ::2])),
        ("u1", forms.rgb(SECTIONS[0, 4:, 4:])),
        ("u2", SECTIONS[0, ::2, ::2]),
    ],
)
def test_a_preview_that_is_not_flagged_is_passed_over(first, count, dtype, preview, tmp_path):
    pages = list(SECTIONS[:count].astype(dtype))
    with tifffile.TiffWriter(tmp_path / "s.tif") as file:
        for page in [preview, *pages] if first else [*pages, preview]:
            file.write(page, metadata=None)
    assert np.array_equal(pixels_of(tmp_path / "s.tif"), pages)


def test_a_small_colour_page_among_the_sections_is_no_preview(tmp_path):
    with pytest.raises(InputError, match="different sizes or types"):
        opened(with_odd_page(tmp_path, 4, lambda page: forms.rgb(page[::2, ::2])))


def test_cmyk_is_refused(tmp_path):
    with pytest.raises(InputError, match=r"CMYK.*greyscale"):
        opened(forms.picture(name="s.tif", mode="CMYK")(tmp_path, SECTIONS[0]))


@pytest.mark.parametrize(("code", "name"), [(32909, "PIXARLOG"), (12345, "12345")])
def test_an_unknown_compression_is_not_called_damage(code, name, tmp_path):
    with tifffile.TiffFile(forms.tiff(compression="zlib")(tmp_path, SECTIONS[0]), mode="r+") as file:
        file.pages[0].tags["Compression"].overwrite(code)
    with pytest.raises(InputError, match=f"compressed with {name}"):
        opened(tmp_path / "s.tif")


@pytest.mark.parametrize(("colours", "sections"), [({}, 3), ({"Ranges": (0, 255) * 3}, 1)])
def test_a_composite_has_channels_only_if_it_has_colours(tmp_path, colours, sections):
    pixels = np.random.default_rng(0).integers(255, size=(3, 40, 48), dtype=np.uint8)
    pixels = pixels[[0, 0, 0]] if colours else pixels
    tifffile.imwrite(tmp_path / "s.tif", pixels, imagej=True, metadata={"mode": "composite", **colours})
    assert open_stacks(tmp_path / "s.tif", "image")[0][0].shape == (sections, 40, 48)
