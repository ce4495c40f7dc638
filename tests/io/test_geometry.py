"""Pixel sizes from microscopes, data bars, the spacing of sections and offsets."""

import mrcfile
import numpy as np
import pytest
import tifffile
import zarr

from stc.io import writers
from stc.io.opening import open_stacks
from stc.io.rulers import Ruler
from tests import forms

SECTIONS = np.random.default_rng(0).integers(0, 256, (5, 40, 512), np.uint8)


def opened(path, **options):
    return open_stacks(path, "image", **options)[0][0]


def tagged(code, text, **options):
    return forms.tiff(extratags=[(code, "s", 0, text.encode("cp1252"), True)], **options)


def fei(metres, scanned=40, bar=0, code=34682, **options):
    lines = ["[Scan]", f"PixelWidth={metres}", f"PixelHeight={metres}", "[Image]", f"ResolutionY={scanned}"]
    return tagged(code, "\r\n".join([*lines, "[PrivateFei]", f"DatabarHeight={bar}"]), **options)


def zeiss(*lines):
    return tagged(34118, "\r\n".join(["0", "0", *lines, ""]))


@pytest.mark.parametrize(
    ("write", "size"),
    [
        (fei("1.2e-008"), 12),
        (fei("6e-009", code=34680, resolution=(64, 64), resolutionunit="INCH"), 6),
        (fei("1.2e-008", imagej=True, resolution=(0.125, 0.125), metadata={"unit": "nm"}), 8),
        (fei("none"), None),
        (zeiss("AP_PIXEL_SIZE", "Pixel Size = 5.825 nm"), 11.65),
        (zeiss("AP_PIXEL_SIZE", "Pixel Size = 2 nm", "AP_IMAGE_PIXEL_SIZE", "Image Pixel Size = 7 nm"), 7),
        (zeiss("AP_IMAGE_PIXEL_SIZE", "Image Pixel Size = 930.5 pm"), 0.9305),
        (zeiss("AP_IMAGE_PIXEL_SIZE", "Image Pixel Size = 0.02 µm"), 20),
        (zeiss("AP_MAG", "Mag = 10.00 K X"), None),
        (tagged(51023, "<Fibics><Scan><Ux>0.003</Ux><Uy>-0.004</Uy></Scan></Fibics>"), 5),
    ],
)
def test_the_pixel_size_of_a_microscope(write, size, tmp_path, caplog):
    assert opened(write(tmp_path, SECTIONS[0])).pixel_size == size
    assert not caplog.records


def test_the_pixel_size_of_digital_micrograph(tmp_path):
    tags = [(65003, "s", 0, "um"), (65004, "s", 0, "um"), (65009, "d", 1, 0.005), (65010, "d", 1, 0.0055)]
    tifffile.imwrite(tmp_path / "dm.tif", SECTIONS[0], resolution=(72, 72), extratags=tags)
    assert opened(tmp_path / "dm.tif").pixel_sides == (5.5, 5)


@pytest.mark.parametrize(
    ("write", "said"),
    [
        (fei("3.3724e-006"), "3.4 µm"),
        (forms.mrc(forms.signed, angstrom=1.1), "0.11 nm"),
        (forms.mrc(forms.signed, angstrom=1), None),
        (forms.picture(dpi=(300, 300)), None),
        (forms.tiff(imagej=True, resolution=(1, 1), metadata={"unit": "um"}), None),
    ],
)
def test_a_size_that_is_none_for_this_job_is_said_unless_it_is_a_placeholder(write, said, tmp_path, caplog):
    path = write(tmp_path, SECTIONS[0])
    assert opened(path, pixel_size=4).pixel_size == 4 and not caplog.records
    assert opened(path).pixel_size is None
    assert f"{said} are no size" in caplog.text if said else not caplog.records


@pytest.mark.parametrize(("scanned", "bar", "rows"), [(33, 7, 7), (40, 7, 0), (40, 0, 0), (0, 40, 0)])
def test_a_data_bar_counts_only_while_the_image_still_has_it(scanned, bar, rows, tmp_path):
    stack = opened(fei("4e-009", scanned, bar)(tmp_path, SECTIONS))
    assert (stack.source.data_bar, stack.shape) == (rows, SECTIONS.shape)


def placed_mrc(origin=(0, 0, 0), first=(0, 0, 0), imod_flags=None):
    def write(folder, pixels):
        with mrcfile.new(folder / "s.mrc", forms.signed(pixels)) as file:
            file.voxel_size, file.header.origin, file.nstart = (40, 40, 500), origin, first
        if imod_flags is not None:
            with (folder / "s.mrc").open("r+b") as file:
                file.seek(152)
                file.write(b"IMOD" + imod_flags.to_bytes(4, "little"))
        return folder / "s.mrc"

    return write


def funlib_zarr(folder, pixels):
    attributes = {"voxel_size": [50, 4, 4], "offset": [100, 80, -120], "units": ["nm"] * 3}
    zarr.create_array(folder / "s.zarr", data=pixels, attributes=attributes)
    return folder / "s.zarr"


def nested_transformations(folder, pixels):
    group = zarr.open_group(forms.placed_zarr([25, 2, 2], [40, 30, -70])(folder, pixels))
    outer = [{"type": "scale", "scale": [2, 2, 2]}, {"type": "translation", "translation": [20, 20, 20]}]
    group.attrs["multiscales"] = [group.attrs["multiscales"][0] | {"coordinateTransformations": outer}]
    return folder / "s.zarr"


IMAGEJ = {"unit": "um", "spacing": 50, "zunit": "nm", "zorigin": -2, "yorigin": -20, "xorigin": 30}
PLANES = {"PositionZ": [100, 150, 200, 250, 300], "PositionY": [80] * 5, "PositionX": [-120] * 5}
OME = {"axes": "ZYX", "PhysicalSizeZ": 0.05, "PhysicalSizeY": 0.004, "PhysicalSizeX": 0.004}
OME["Plane"] = PLANES | {f"{key}Unit": ["nm"] * 5 for key in PLANES}
COSEM = {"axes": list("zyx"), "scale": [50, 4, 4], "translate": [100, 80, -120], "units": ["nm"] * 3}
PAINTERA = {"resolution": [2, 2, 50], "offset": [-120, 80, 100]}
PLACED = {
    "imagej": forms.tiff(imagej=True, resolution=(250, 250), metadata={"axes": "ZYX", **IMAGEJ}),
    "imagej, sections as channels": forms.tiff(imagej=True, resolution=(250, 250), metadata=IMAGEJ),
    "ome-tiff": forms.tiff(ome=True, metadata=OME),
    "mrc origin": placed_mrc(origin=(-1200, 800, 1000)),
    "mrc first voxel": placed_mrc(first=(-30, 20, 2)),
    "mrc of imod": placed_mrc(origin=(1200, -800, -1000), imod_flags=1),
    "mrc of imod, standard sign": placed_mrc(origin=(-1200, 800, 1000), imod_flags=5),
    "hdf5": forms.hdf5(resolution=[50, 4, 4], offset=[100, 80, -120]),
    "hdf5 xyz": forms.hdf5(
        np.transpose, axistags=forms.axistags("xyz"), resolution=[4, 4, 50], offset=[-120, 80, 100]
    ),
    "zarr attributes": funlib_zarr,
    "ome-zarr in microns": forms.placed_zarr([0.05, 0.004, 0.004], [0.1, 0.08, -0.12], "micrometer"),
    "ome-zarr, two steps": nested_transformations,
    "n5": forms.n5(resolution=[4, 4, 50], offset=[-120, 80, 100]),
    "n5 of cosem": forms.n5(transform=COSEM),
    "n5 level": forms.n5("raw/s1", PAINTERA, downsamplingFactors=[2, 2, 1]),
    "n5 level in a table": forms.n5("raw/s1", PAINTERA | {"scales": [[1, 1, 1], [2, 2, 1]]}),
}


@pytest.mark.parametrize("form", PLACED)
def test_every_form_gives_the_same_place(form, tmp_path):
    stack = opened(PLACED[form](tmp_path, SECTIONS))
    assert (stack.pixel_size, stack.section_thickness) == (4, 50)
    assert [ruler.start_in_voxels for ruler in stack.rulers] == pytest.approx([2, 20, -30])


@pytest.mark.parametrize(
    "write",
    [
        forms.tiff(imagej=True, resolution=(250, 250), metadata={"axes": "ZYX", "unit": "um"}),
        forms.tiff(imagej=True, resolution=(250, 250), metadata={"axes": "ZYX", "unit": "um", "spacing": 1}),
        forms.hdf5(lambda p: np.stack([p, p]), axistags=forms.axistags("tzyx"), resolution=[50, 4, 4]),
        forms.hdf5(resolution=[4, 4], offset=100),
    ],
)
def test_no_spacing_is_made_up(write, tmp_path):
    stack = opened(write(tmp_path, SECTIONS))
    assert (stack.pixel_size, stack.section_thickness) == (4, None)
    assert not any(ruler.start for ruler in stack.rulers)


def test_a_tiff_keeps_a_spacing_without_a_pixel_size(tmp_path):
    rulers = [Ruler(50, 100, "nanometer"), Ruler(), Ruler(start=7)]
    with writers.atomic(tmp_path / "s.tif") as file:
        writers.write_tiff(file, iter(SECTIONS), SECTIONS.shape, SECTIONS.dtype, rulers)
    assert list(opened(tmp_path / "s.tif").rulers) == rulers


def test_real_files(shared, caplog):
    formats = shared / "faults/formats"
    assert opened(shared / "faults/images/fei_12nm.tif").pixel_size == 12
    assert np.array_equal(opened(formats / "sis.tif").read(0), tifffile.imread(formats / "sis.tif", key=0))
    pixels = zarr.open_array(formats / "crop.zarr/0", mode="r")[2]
    for name in ("volume.n5", "precomputed"):
        assert np.array_equal(opened(formats / name).read(2), pixels)
    assert not caplog.records
    stack = opened(formats / "fei.tif")
    assert (stack.shape[1], stack.source.data_bar) == (471, 29) and "3.4 µm" in caplog.text
