"""Windows of TIFF pages. A window costs only the tiles or strips that it touches."""

import itertools
import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from stc.io.source import Index, read_raw


@contextmanager
def open_quietly(path: Path) -> Iterator[tifffile.TiffFile]:
    """tifffile logs many harmless oddities of a file. What matters among them, we check ourselves."""

    def drop(_: logging.LogRecord) -> bool:
        return False

    logger = logging.getLogger("tifffile")
    logger.addFilter(drop)
    try:
        with tifffile.TiffFile(path) as file:
            yield file
    finally:
        logger.removeFilter(drop)


def read_pages(path: Path, offsets: np.ndarray, shape: tuple[int, ...], index: Index) -> np.ndarray:
    """Apart from axes of length 1, `shape` is that of a grid of pages followed by that of one page."""
    long = [(size, cut) for size, cut in zip(shape, index, strict=True) if size > 1]
    with open_quietly(path) as file:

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
