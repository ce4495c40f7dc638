import numpy as np
import pytest
import tifffile
import zarr
from ome_zarr_models.v04.image_label import ImageLabel
from PIL import Image

from stc.io import writers
from stc.io.rulers import Ruler
from stc.volume.blocking import blocks
from stc.volume.boxes import whole


def rulers(shape, pixel_size):
    return [Ruler(), *[Ruler().with_step(pixel_size)] * 2][-len(shape) :]


def write(path, pixels, pixel_size=None):
    side, sections = writers.tiff_block(pixels.shape), pixels.reshape(-1, *pixels.shape[-2:])
    pieces = (section[window] for section in sections for window in blocks(whole(pixels.shape), side))
    with writers.atomic(path) as file:
        writers.write_tiff(file, pieces, pixels.shape, pixels.dtype, rulers(pixels.shape, pixel_size))


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "a"
    path.write_text("old")
    with pytest.raises(OSError, match="full"), writers.atomic(path) as file:
        file.write(b"half")
        raise OSError("full")
    assert path.read_text() == "old" and list(tmp_path.iterdir()) == [path]


@pytest.mark.parametrize("shape", [(9, 3), (3, 20, 4), (4, 1, 30)])
@pytest.mark.parametrize("dtype", ["uint8", "uint16", "uint32", "float32"])
@pytest.mark.parametrize("pixel_size", [None, 4.6])
def test_tiff_keeps_pixels_shape_and_size(tmp_path, shape, dtype, pixel_size):
    pixels = np.random.default_rng(0).integers(0, 2**20, shape).astype(dtype)
    write(tmp_path / "a.tif", pixels, pixel_size)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert np.array_equal(tiff.asarray(), pixels) and tiff.asarray().dtype == dtype
        if pixel_size:
            assert tiff.imagej_metadata["unit"] == "nm"
            assert np.allclose(tiff.pages[0].resolution, 1 / 4.6)
    with Image.open(tmp_path / "a.tif") as picture:
        assert np.array_equal(picture, pixels.reshape(-1, *shape[-2:])[0])


@pytest.mark.parametrize("dtype", ["uint32", "float32"])
def test_a_large_tiff_is_written_tile_by_tile(tmp_path, monkeypatch, dtype):
    monkeypatch.setattr(writers, "CHUNK", 32)
    monkeypatch.setattr(writers, "LARGEST_PAGE", 1000)
    monkeypatch.setattr(writers, "LARGEST_CLASSIC_TIFF", 1000)
    pixels = np.arange(2 * 50 * 70, dtype=dtype).reshape(2, 50, 70)
    write(tmp_path / "a.tif", pixels, 4)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.pages[0].is_tiled and tiff.is_bigtiff
        assert np.array_equal(tiff.asarray(), pixels)


@pytest.mark.parametrize("shape", [(30, 40), (2, 30, 40)])
@pytest.mark.parametrize("pixel_size", [None, 4.6])
def test_labels_follow_the_ome_zarr_specification(tmp_path, shape, pixel_size):
    path = tmp_path / "a.zarr"
    writers.create_ome_zarr(path, shape, np.dtype("uint32"), rulers(shape, pixel_size), "a", is_labels=True)
    writers.write_chunks(path, iter([((slice(1, 2), *whole(shape)), np.full((1, 30, 40), 70000, "uint32"))]))
    group = zarr.open_group(path, mode="r")
    attributes = ImageLabel.from_zarr(group).attributes
    assert attributes.image_label is not None
    scale = attributes.multiscales[0]
    assert scale.datasets[0].coordinateTransformations[0].scale[-2:] == [pixel_size or 1] * 2
    assert scale.axes[-1].unit == (pixel_size and "nanometer")
    assert group["0"][:].sum() == 70000 * 30 * 40 == group["0"][:].reshape(-1, 30, 40)[-1].sum()


def test_padded_tiles_count_towards_the_limit_of_a_classic_tiff(tmp_path, monkeypatch):
    pixels = np.ones((3, 33, 33), np.float32)
    monkeypatch.setattr(writers, "CHUNK", 32)
    monkeypatch.setattr(writers, "LARGEST_PAGE", 1000)
    monkeypatch.setattr(writers, "LARGEST_CLASSIC_TIFF", 2 * pixels.nbytes)
    write(tmp_path / "a.tif", pixels)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert tiff.filehandle.size > 2 * pixels.nbytes and tiff.is_bigtiff


def test_an_uncompressed_stack_lies_in_one_piece_as_imagej_expects(tmp_path):
    write(tmp_path / "a.tif", np.ones((3, 20, 30), np.float32), 4)
    with tifffile.TiffFile(tmp_path / "a.tif") as tiff:
        assert np.diff([page.dataoffsets[0] for page in tiff.pages]).tolist() == [2400, 2400]
