"""The links, axis names, codecs and metadata of HDF5, Zarr and MRC."""

import json

import h5py
import mrcfile
import numpy as np
import pytest
import zarr

from stc.errors import InputError
from stc.io.opening import open_stacks
from tests import forms

SECTIONS = np.stack([forms.section(seed, (40, 48)) for seed in range(6)])


def opened(path, **options):
    return open_stacks(path, "image", **options)[0][0]


def named_zarr(names):
    def write(folder, pixels):
        zarr.create_array(folder / "s.zarr", data=pixels, dimension_names=names)
        return folder / "s.zarr"

    return write


def pyramid(folder, pixels, axes, steps, **more):
    level = {"path": "0", "coordinateTransformations": steps}
    attributes = {"ome": {"version": "0.5", "multiscales": [{"axes": axes, "datasets": [level], **more}]}}
    zarr.create_group(folder / "s.zarr", attributes=attributes).create_array("0", data=pixels)
    return folder / "s.zarr"


def space(*names):
    return [{"name": name, "type": "space", "unit": "nanometer"} for name in names]


def scale(*factors):
    return {"type": "scale", "scale": factors}


@pytest.mark.parametrize(
    "names", [("x", "y", "z"), ("X", "Y", "section"), ("x", "y", "count"), ("x", "y", "")]
)
@pytest.mark.parametrize(
    "writer",
    [
        named_zarr,
        lambda names: forms.hdf5(DIMENSION_LABELS=np.array(names, h5py.string_dtype())),
        lambda names: forms.hdf5(DIMENSION_LABELS=np.array(names, "S")),
    ],
)
def test_named_axes_are_believed(writer, names, tmp_path):
    assert np.array_equal(opened(writer(names)(tmp_path, SECTIONS.T)).read(4), SECTIONS[4])


def test_an_unknown_axis_beside_z_is_asked_about(tmp_path):
    with pytest.raises(InputError, match="axes="):
        opened(named_zarr(("feature", "z", "y", "x"))(tmp_path, SECTIONS.reshape(2, 3, 40, 48)))


@pytest.mark.parametrize("names", ["zyx", ("depth", "height", "width"), ("plane", "row", "column")])
def test_ome_axes_go_by_their_type(names, tmp_path):
    axes = [{"name": "stain", "type": "channel"}, *space(*names)]
    stack = opened(pyramid(tmp_path, SECTIONS.reshape(2, 3, 40, 48), axes, [scale(1, 40, 4, 4)]), channel=1)
    assert (stack.axes, stack.pixel_size) == ("czyx", 4)


@pytest.mark.parametrize(
    ("steps", "size"),
    [
        ([scale(40, 4, 4)], 8),
        ([scale(40, 4, 4), {"type": "translation", "translation": [0, 9, 9]}], 8),
        ([{"type": "scale", "path": "elsewhere"}], None),
    ],
)
def test_ome_scales_multiply_if_all_are_known(steps, size, tmp_path):
    path = pyramid(tmp_path, SECTIONS, space(*"zyx"), steps, coordinateTransformations=[scale(1, 2, 2)])
    assert opened(path).pixel_size == size


def test_typed_axes_replace_broken_tags(tmp_path):
    zarr.create_array(tmp_path / "s.zarr", data=SECTIONS, attributes={"axistags": "broken"})
    for path in (tmp_path / "s.zarr", forms.hdf5(axistags="broken")(tmp_path, SECTIONS)):
        with pytest.raises(InputError, match="axes="):
            opened(path)
        assert opened(path, axes="zyx").shape == SECTIONS.shape


@pytest.mark.parametrize(
    ("target", "inner"), [("volumes/raw", ""), ("volumes/raw", "link"), ("volumes", "link")]
)
def test_links_into_other_files_are_followed(target, inner, tmp_path):
    other = forms.hdf5()(tmp_path, SECTIONS)
    with h5py.File(tmp_path / "links.h5", "w") as file:
        file["link"] = h5py.ExternalLink(other.name, target)
    assert np.array_equal(opened(tmp_path / "links.h5" / inner).read(2), SECTIONS[2])
    other.unlink()
    with pytest.raises(InputError, match=r"s\.h5, which is missing"):
        opened(tmp_path / "links.h5/link")


def test_an_array_with_several_names_is_one_image(tmp_path):
    with h5py.File(forms.hdf5()(tmp_path, SECTIONS), "r+") as file:
        file["hard"], file["soft"] = file["volumes/raw"], h5py.SoftLink("/volumes/raw")
        file["dangling"], file["type"] = h5py.SoftLink("/gone"), np.dtype("f4")
    assert opened(tmp_path / "s.h5").shape == SECTIONS.shape
    for inner in ("dangling", "type", "no/such/array"):
        with pytest.raises(InputError, match=f"has no array '{inner}'"):
            opened(tmp_path / "s.h5" / inner)


def test_an_unknown_hdf5_filter_is_not_called_damage(tmp_path):
    with h5py.File(tmp_path / "s.h5", "w") as file:
        array = file.create_dataset("raw", (9, 9), "u1", compression=32123, allow_unknown_filter=True)
        array.id.write_direct_chunk((0, 0), bytes(81))
    with pytest.raises(InputError, match="compressed with the HDF5 filter 32123"):
        opened(tmp_path / "s.h5")


@pytest.mark.parametrize(("version", "name"), [(2, ".zarray"), (3, "zarr.json")])
def test_an_unknown_zarr_codec_is_not_called_damage(version, name, tmp_path):
    path = forms.plain_zarr(version)(tmp_path, SECTIONS)
    stored = json.loads((path / name).read_text())
    if version == 2:
        stored["compressor"] = {"id": "rare"}
    else:
        stored["codecs"][-1] = {"name": "rare", "configuration": {}}
    (path / name).write_text(json.dumps(stored))
    with pytest.raises(InputError, match="compressed with rare"):
        opened(path)


@pytest.mark.parametrize("mode", [3, 16, 101])
def test_other_mrc_modes_are_not_called_damage(mode, tmp_path):
    with mrcfile.open(forms.mrc(forms.signed)(tmp_path, SECTIONS), "r+") as file:
        file.header.mode = mode
    with pytest.raises(InputError, match=f"MRC mode {mode}.*greyscale"):
        opened(tmp_path / "s.mrc")


@pytest.mark.parametrize("compression", ["gzip", "bzip2"])
def test_a_packed_mrc_is_not_read_as_pixels(compression, tmp_path):
    noise = np.random.default_rng(0).integers(-128, 128, (1000, 1000), np.int8)  # packing does not shrink it
    mrcfile.new(tmp_path / "s.mrc", noise, compression=compression).close()
    with pytest.raises(InputError, match="Unpack it"):
        opened(tmp_path / "s.mrc")


@pytest.mark.parametrize("address", ["http://me:word@127.0.0.1/s.zarr", "http://127.0.0.1/s.zarr?key=1"])
def test_an_address_with_a_secret_is_refused(address):
    with pytest.raises(InputError, match="Only public volumes"):
        opened(address)


def test_a_file_that_ilastik_holds_open_on_windows_is_read(tmp_path, monkeypatch):
    from stc.io.readers import hdf5

    with h5py.File(tmp_path / "held.h5", "w") as file:
        file["data"] = np.eye(3)
    real = h5py.File

    def locked(*arguments, locking=None):
        if locking is None:
            raise OSError("Unable to open file (unable to lock file, errno = 0, Win32 GetLastError() = 33)")
        return real(*arguments, locking=locking)

    monkeypatch.setattr(h5py, "File", locked)
    with hdf5.open_file(tmp_path / "held.h5") as file:
        assert file["data"][2, 2] == 1
