"""Writes files that appear whole or not at all: JSON, calibrated TIFF and OME-Zarr."""

import json
import math
import os
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import IO, Any

import numpy as np
import tifffile

from stc.io.rulers import Ruler
from stc.volume.blocking import blocks
from stc.volume.boxes import Slices, whole

CHUNK = 1024  # side of a Zarr chunk and of a TIFF tile
CUBIC_CHUNK = (64, 64, 64)  # of an isotropic volume, which viewers also cut along z
TOP_SIDE = 128  # px; a pyramid ends with the level that is this small
LARGEST_PAGE = 4096**2  # pixels; larger pages are tiled, which ImageJ reads only through Bio-Formats
LARGEST_CLASSIC_TIFF = (
    3.5 * 2**30
)  # bytes of pixels; leaves room for tags, and for pixels that zlib makes larger


@contextmanager
def atomic(path: Path, scratch: Path | None = None, flushed: bool = True) -> Iterator[IO[bytes]]:
    """A file that takes the name `path` once it is complete. Till then it lies in `scratch`, or beside it.

    Unless it is `flushed` to the disk, which takes milliseconds, a power cut may still damage it.
    """
    partial = (scratch or path.parent) / f"{uuid.uuid4().hex}.partial"
    try:
        with partial.open("wb") as file:
            yield file
            if flushed:
                file.flush()
                os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:  # it would name the partial file, or none
        if error.errno and error.filename in (None, str(partial)):
            raise OSError(error.errno, error.strerror, str(path)) from error
        raise
    finally:
        partial.unlink(missing_ok=True)


def partial_files(path: Path) -> Iterator[Path]:
    """What a writer of that file may have left beside it when it was killed."""
    return path.parent.glob(f"{'[0-9a-f]' * 32}.partial")


def write_json(path: Path, value: Any, scratch: Path | None = None) -> None:
    with atomic(path, scratch) as file:
        file.write(json.dumps(value, indent=1).encode() + b"\n")


def inert(text: str) -> str:
    """Keeps a spreadsheet from running a CSV cell as a formula."""
    return f"'{text}" if text.startswith(("\t", "\r")) or text.lstrip().startswith(tuple("=+-@")) else text


def tiff_block(shape: tuple[int, ...]) -> int:
    """The side of the squares in which `write_tiff` takes its pixels."""
    return CHUNK if shape[-2] * shape[-1] > LARGEST_PAGE else max(shape[-2:])


def write_tiff(
    file: IO[bytes],
    squares: Iterator[np.ndarray],
    shape: tuple[int, ...],
    dtype: np.dtype,
    rulers: Sequence[Ruler],
) -> None:
    """Streams a section or a stack, given section by section in squares of `tiff_block`, row by row."""
    tags: dict[str, Any] = {"metadata": {"axes": "ZYX"[-len(shape) :]}}
    if any(ruler.unit for ruler in rulers) or any(ruler.start for ruler in rulers[-2:]):
        tags = _imagej_tags(shape, rulers)
    if dtype.kind != "f":  # probabilities hardly shrink
        tags.update(compression="zlib", compressionargs={"level": 1})
    stored = list(shape)
    if tiff_block(shape) < max(shape[-2:]):
        tags["tile"] = (CHUNK, CHUNK)
        stored[-2:] = [math.ceil(side / CHUNK) * CHUNK for side in shape[-2:]]  # the last tiles are padded
    big = math.prod(stored) * dtype.itemsize > LARGEST_CLASSIC_TIFF
    with tifffile.TiffWriter(file, bigtiff=big) as tiff:
        tiff.write(squares, shape=shape, dtype=dtype, photometric="minisblack", maxworkers=1, **tags)


def _imagej_tags(shape: tuple[int, ...], rulers: Sequence[Ruler]) -> dict[str, Any]:
    """ImageJ's calibration. tifffile's own ImageJ mode refuses 32-bit integers, which ImageJ reads well."""
    axes = "zyx"[-len(shape) :]
    by_axis = dict(zip(axes, rulers, strict=True))
    fields: dict[str, Any] = {"unit": "nm" if by_axis["x"].unit else "pixel"}
    if spacing := by_axis.get("z", Ruler()).nanometres:
        fields |= {"spacing": spacing} | ({} if by_axis["x"].unit else {"zunit": "nm"})
    for axis, ruler in by_axis.items():
        if ruler.start:  # ImageJ's origin is the pixel at which the coordinate is zero
            fields[f"{axis}origin"] = round(-ruler.start_in_voxels, 6)
    return {
        "metadata": None,
        "description": tifffile.imagej_description(shape, axes.upper(), **fields),
        "resolution": tuple(1 / (by_axis[axis].nanometres or 1) for axis in "xy"),
        "resolutionunit": "NONE",
    }


def pyramid_levels(shape: tuple[int, ...], isotropic: bool = False) -> int:
    return 1 + max(0, math.ceil(math.log2(max(shape[-3 if isotropic else -2 :]) / TOP_SIDE)))


def chunk_shape(isotropic: bool) -> tuple[int, int, int]:
    return CUBIC_CHUNK if isotropic else (1, CHUNK, CHUNK)


def write_shape(isotropic: bool) -> tuple[int, int, int]:
    """How much is written at a time: whole chunks."""
    depth, side, _ = chunk_shape(isotropic)
    return depth, *[CHUNK // 4 if isotropic else side] * 2  # type: ignore[return-value]


def create_ome_zarr(
    path: Path,
    shape: tuple[int, ...],
    dtype: np.dtype,
    rulers: Sequence[Ruler],
    name: str,
    is_labels: bool,
    levels: int = 1,
    isotropic: bool = False,
) -> None:
    """An empty OME-Zarr 0.4 image, which most viewers read. A level halves y and x, and if isotropic z."""
    import zarr

    axes = [
        {"name": axis, "type": "space"} | ({"unit": ruler.unit} if ruler.unit else {})
        for axis, ruler in zip("zyx"[-len(shape) :], rulers, strict=True)
    ]
    factors = [(2**level if isotropic else 1, 2**level, 2**level)[-len(shape) :] for level in range(levels)]
    datasets = []
    for level, factor in enumerate(factors):
        scale = [ruler.step * times for ruler, times in zip(rulers, factor, strict=True)]
        steps = [{"type": "scale", "scale": scale}]
        if any(ruler.centre for ruler in rulers):
            steps.append({"type": "translation", "translation": [ruler.centre for ruler in rulers]})
        datasets.append({"path": str(level), "coordinateTransformations": steps})
    attributes: dict[str, Any] = {
        "multiscales": [{"version": "0.4", "name": name, "axes": axes, "datasets": datasets}]
    }
    if is_labels:
        attributes["image-label"] = {"version": "0.4"}
    blosc: dict[str, Any] = {"id": "blosc", "cname": "zstd", "clevel": 3}
    group = zarr.create_group(path, zarr_format=2, attributes=attributes)
    for level, factor in enumerate(factors):
        sides = tuple(math.ceil(side / times) for side, times in zip(shape, factor, strict=True))
        group.create_array(
            str(level),
            shape=sides,
            dtype=dtype,
            chunks=tuple(map(min, sides, chunk_shape(isotropic)[-len(shape) :])),
            fill_value=0,
            chunk_key_encoding={"name": "v2", "separator": "/"},
            compressors=blosc,
        )


def write_chunks(path: Path, chunks: Iterator[tuple[Slices, np.ndarray]]) -> None:
    """Fills whole chunks of an image from `create_ome_zarr`. A box always has three axes."""
    import zarr

    array = zarr.open_array(path / "0", mode="r+", zarr_format=2)
    for box, pixels in chunks:
        array[box[-array.ndim :]] = pixels if array.ndim == 3 else pixels[0]


def fill_level(path: Path, level: int, first: int, isotropic: bool) -> None:
    """One layer of chunks, from the section `first` of that level on.

    A level takes every second pixel of the one below, so ids stay ids and the first pixel stays put.
    """
    import zarr

    finer, coarser = (zarr.open_array(path / str(n), mode="r+", zarr_format=2) for n in (level - 1, level))
    (depth, side, _), steps = write_shape(isotropic), (2 if isotropic else 1, 2, 2)
    for window in blocks(whole(coarser.shape), side):
        box = slice(first, first + depth), *window
        source = tuple(slice(step * s.start, step * s.stop, step) for s, step in zip(box, steps, strict=True))
        coarser[box[-coarser.ndim :]] = finer[source[-finer.ndim :]]
