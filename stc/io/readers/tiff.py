"""TIFF in all its variants. A window costs only the tiles or strips that it touches."""

import itertools
import logging
import math
import re
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from stc.errors import InputError
from stc.io.source import Index, Source, ends_early, read_raw
from stc.io.units import nanometres

_LETTERS = {"Y": "y", "X": "x", "Z": "z", "T": "t", "C": "c", "S": "s"}
_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}


def open_source(path: Path) -> Source:
    with _complaints() as complaints, tifffile.TiffFile(path) as file:
        if not file.pages:
            raise InputError("is truncated: it holds no page. Copy or export it again.")
        ome = file.ome_metadata or ""
        if len(set(re.findall('FileName="([^"]*)"', ome))) > 1:
            file.is_ome = False  # one file of a set: read its own pages, as the others are inputs too
        parts: list[Any] = _full_size(file.series)
        series, page = parts[0], parts[0].keyframe
        dtype = np.dtype(series.dtype).newbyteorder(file.byteorder)
        shape, axes = tuple(series.shape), _axes(file, series)
        if len(parts) == 1 and series.dataoffset is not None and dtype.kind != "b":
            read = partial(read_raw, path, series.dataoffset, dtype, shape)
            truncated = ends_early(path, series.dataoffset, dtype, shape)
        else:
            pages = [each for part in parts for each in part]
            if len(parts) > 1:
                shape, axes = (len(pages), *page.shape), "z" + "".join(_LETTERS[a] for a in page.axes)
            truncated = len(pages) * page.size != math.prod(shape) or not all(
                each is not None and _is_whole(each, file.filehandle.size) for each in pages
            )
            read = partial(_read_pages, path, np.array([each.offset for each in pages if each]), shape)
        down, across = _spacing(file, page, ome)
        spacing = tuple({"y": down, "x": across}.get(a) for a in axes) if axes else (down, across)
        palette = page.colormap if page.photometric == tifffile.PHOTOMETRIC.PALETTE else None
        if palette is not None:
            palette = (palette.T >> 8 * int(palette.max() > 255)).astype(np.uint8)
        white_is_zero = page.tags.valueof("PhotometricInterpretation") == tifffile.PHOTOMETRIC.MINISWHITE
    truncated = truncated or any(re.search("page offset|corrupted|failed to read", c) for c in complaints)
    return Source(shape, dtype, read, axes, spacing, palette, white_is_zero, truncated=truncated)


@contextmanager
def _complaints() -> Iterator[list[str]]:
    """tifffile only logs a broken chain of pages, and goes on with the pages before the break."""
    messages: list[str] = []

    def note(record: logging.LogRecord) -> bool:
        messages.append(record.getMessage())
        return False

    logger = logging.getLogger("tifffile")
    disabled, logger.disabled = logger.disabled, False
    logger.addFilter(note)
    try:
        yield messages
    finally:
        logger.removeFilter(note)
        logger.disabled = disabled


def _full_size(series: list[Any]) -> list[Any]:
    """All but thumbnails. A stack that was saved a page at a time has one series for each page."""
    largest = max((part.keyframe for part in series), key=lambda page: page.size)
    parts = [p for p in series if p.keyframe is largest or not p.keyframe.is_reduced]
    parts = [p for p in parts if 16 * p.keyframe.size > largest.size]
    if any((p.keyframe.shape, p.dtype) != (largest.shape, largest.dtype) for p in parts):
        raise InputError("holds pages of different sizes or types. Save each as a file of its own.")
    if len(parts) > 1 and any("C" in part.axes for part in parts):
        raise InputError("holds several images with channels. Save each as a file of its own.")
    return parts


def _axes(file: tifffile.TiffFile, series: Any) -> str:
    axes = "".join(_LETTERS.get(letter, "q") for letter in series.axes)
    if series.kind == "shaped":
        if "axes" in (file.shaped_metadata or ({},))[0]:
            return axes if set("yx") <= set(axes) else ""
        if not axes.endswith("yxs"):
            # A bare array: tifffile made up the axes, and calls three or four sections a colour image.
            return axes.replace("s", "?") if axes.endswith("syx") else ""
    composite = (file.imagej_metadata or {}).get("mode") == "composite"
    if axes in ("cyx", "cyxs") and not composite:
        return "?" + axes[1:]  # what a plain stack becomes when it is saved for ImageJ or as OME
    return axes


def _spacing(file: tifffile.TiffFile, page: Any, ome: str) -> tuple[float | None, float | None]:
    stated = dict(reversed(re.findall(r"""\b(PhysicalSize[XY](?:Unit)?)=["']([^"']*)""", ome)))
    imagej = file.imagej_metadata or {}
    unit = imagej.get("unit") or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2))

    def along(axis: str, unit: Any) -> float | None:
        if size := stated.get(f"PhysicalSize{axis}"):
            name = stated.get(f"PhysicalSize{axis}Unit", "um")
            return nanometres(size, re.sub("&#(181|xb5);", "u", name.lower()))
        pixels, length = np.resize(page.tags.valueof(f"{axis}Resolution", (0, 0)), 2)
        return nanometres(length / pixels, unit) if pixels else None

    return along("Y", imagej.get("yunit", unit)), along("X", unit)


def _is_whole(page: Any, file_size: int) -> bool:
    ends = [start + count for start, count in zip(page.dataoffsets, page.databytecounts, strict=False)]
    return len(ends) >= math.prod(page.keyframe.chunked) and max(ends) <= file_size


def _read_pages(path: Path, offsets: np.ndarray, shape: tuple[int, ...], index: Index) -> np.ndarray:
    """Apart from axes of length 1, `shape` is that of a grid of pages followed by that of one page."""
    long = [(size, cut) for size, cut in zip(shape, index, strict=True) if size > 1]
    with _complaints(), tifffile.TiffFile(path) as file:

        def load(number: int) -> Any:
            file.filehandle.seek(int(offsets[number]))
            return tifffile.TiffPage(file, index=number)

        shaped = load(0).shaped
        grid = long[: len(long) - sum(size > 1 for size in shaped)]
        cuts = (cut for _, cut in long[len(grid) :])
        window = tuple(next(cuts) if size > 1 else slice(0, 1) for size in shaped)
        numbers = np.arange(len(offsets)).reshape([size for size, _ in grid])[tuple(cut for _, cut in grid)]
        pixels = np.stack([_read_page(path, load(int(number)), window) for number in np.ravel(numbers)])
    return pixels.reshape([cut.stop - cut.start for cut in index])


def _read_page(path: Path, page: Any, window: Index) -> np.ndarray:
    """`window` cuts tifffile's five axes of a page: planes, depth, rows, columns and samples."""
    if page.is_final and page.dtype.kind != "b":
        dtype = page.dtype.newbyteorder(page.parent.byteorder)
        return read_raw(path, page.dataoffsets[0], dtype, page.shaped, window)
    if page.is_tiled:
        steps = (1, page.tiledepth, page.tilelength, page.tilewidth)
    else:
        steps = (1, 1, page.rowsperstrip, page.imagewidth)
    counts = [-(-size // step) for size, step in zip(page.shaped, steps, strict=False)]
    touched = [range(c.start // step, -(-c.stop // step)) for c, step in zip(window, steps, strict=False)]
    pixels = np.zeros([cut.stop - cut.start for cut in window], page.dtype)
    for position in itertools.product(*touched):
        number = int(np.ravel_multi_index(position, counts))
        if not page.databytecounts[number]:
            continue  # a sparse file leaves out its empty tiles
        page.parent.filehandle.seek(page.dataoffsets[number])
        encoded = page.parent.filehandle.read(page.databytecounts[number])
        segment = page.decode(encoded, number, jpegtables=page.jpegtables, jpegheader=page.jpegheader)[0]
        inside, target = [], []
        for cut, place, step in zip(window, position, steps, strict=False):
            start, stop = max(cut.start, place * step), min(cut.stop, (place + 1) * step)
            inside.append(slice(start - place * step, stop - place * step))
            target.append(slice(start - cut.start, stop - cut.start))
        pixels[tuple(target)] = segment[None][(*inside, window[4])]
    return pixels
