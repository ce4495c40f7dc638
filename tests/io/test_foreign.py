"""Files that are not read are named and counted."""

import gzip
import logging

import h5py
import numpy as np
import pytest

from stc.errors import InputError
from stc.io.opening import open_stacks
from tests import forms

PIXELS = forms.section(shape=(24, 24))


def touch(folder, *names):
    for name in names:
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_bytes(bytes(range(256)))


def warnings(caplog):
    return [record.getMessage() for record in caplog.records if record.levelno >= logging.WARNING]


@pytest.mark.parametrize(
    ("name", "said"),
    [
        ("s.DM4", "Gatan.*dm2mrc"),
        ("s_1.ser", "TIA.*HyperSpy"),
        ("s.czi", "CZI.*Fiji"),
        ("s.nii.gz", "NIfTI.*Fiji"),
        ("s.jp2", "JPEG 2000.*Fiji"),
        ("s.dat", "FIB-SEM.*dat2hdf5"),
        ("s.zarr.zip", "zip.*unzip"),
        ("s.tar.gz", "tar -xf"),
        ("s.map.gz", "Unpack it with gunzip"),
        ("s.mrc.bz2", "Unpack it with bunzip2"),
    ],
)
def test_a_format_is_named_alone_in_a_folder_and_in_a_pattern(name, said, tmp_path):
    touch(tmp_path, name, "README")
    for path in (tmp_path / name, tmp_path, tmp_path / "s*"):
        with pytest.raises(InputError, match=said):
            open_stacks(path, "image")


def test_first_bytes_name_a_file_without_a_suffix(tmp_path):
    (tmp_path / "download").write_bytes(gzip.compress(PIXELS.tobytes()))
    with pytest.raises(InputError, match="gunzip"):
        open_stacks(tmp_path / "download", "image")


@pytest.mark.parametrize(
    ("file", "said"),
    [
        ("color/1/header.wkw", "WKW.*export-as-tiff"),
        ("mag1/knossos.conf", "KNOSSOS"),
        ("a.k.toml", "KNOSSOS"),
    ],
)
def test_a_folder_format_is_named_at_its_root(file, said, tmp_path):
    touch(tmp_path, file)
    with pytest.raises(InputError, match=said):
        open_stacks(tmp_path, "image")


def test_imaris_is_named_but_its_arrays_can_be_read(tmp_path):
    with h5py.File(tmp_path / "s.ims", "w") as file:
        file["DataSet/Data"], file["Thumbnail/Data"] = PIXELS, PIXELS[::2]
    with pytest.raises(InputError, match=r"Imaris.*Fiji"):
        open_stacks(tmp_path / "s.ims", "image")
    assert np.array_equal(open_stacks(tmp_path / "s.ims/DataSet", "image")[0][0].read(0), PIXELS)


@pytest.mark.parametrize("pattern", ["", "*"])
@pytest.mark.parametrize("preview", ["preview.jpg", "s1.jpg"])
def test_a_preview_does_not_hide_the_files_beside_it(pattern, preview, tmp_path, caplog):
    touch(tmp_path, "s1.dm4", "s2.dm4", "s3.dm3", "s4.xyz", ".DS_Store")
    forms.picture(name=preview)(tmp_path, PIXELS)
    open_stacks(tmp_path / pattern, "image")
    (warning,) = warnings(caplog)
    assert all(part in warning for part in ("skipped 4 files", "3 files are Gatan", "dm2mrc", ".xyz"))


def test_clutter_converted_originals_and_chunks_raise_no_alarm(tmp_path, caplog):
    caplog.set_level(logging.INFO, "stc")
    touch(tmp_path, "s.dm4", "s.tif.gz", "README", "Thumbs.db", "s.mdoc", "._s.tif")
    forms.tiff()(tmp_path, PIXELS)
    forms.plain_zarr(3)(tmp_path, PIXELS)
    for path in (tmp_path, tmp_path / "**/*"):
        caplog.clear()
        open_stacks(path, "image")
        assert "skipped 5 files" in caplog.text and not warnings(caplog)
