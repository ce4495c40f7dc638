"""The tasks that write a file's outputs from its finished sections."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stc.io import writers
from stc.io.rulers import Ruler
from stc.jobs.store import Store
from stc.pipeline.ids import Ids, with_ids
from stc.pipeline.plan import Section
from stc.volume.boxes import Window, blocks, shape_of, whole


@dataclass(frozen=True)
class Layer:
    """One section of an output file."""

    store: Store | None  # None for a section that failed, which stays empty
    ids: Ids
    image: Section | None  # the raw one


def write_tiff(
    kind: str,
    dtype: np.dtype,
    layers: list[Layer],
    shape: tuple[int, ...],
    rulers: list[Ruler],
    target: Path,
    scratch: Path,
) -> None:
    windows = list(blocks(whole(shape), writers.tiff_block(shape)))
    pixels = (block for layer in layers for _, block in _read(kind, dtype, layer, windows))
    with writers.atomic(target, scratch) as file:
        writers.write_tiff(file, pixels, shape, dtype, rulers)


def write_band(
    kind: str, dtype: np.dtype, layer: Layer, page: int, band: Window, image: Path, mark: Path
) -> None:
    """Writes one row of Zarr chunks, and leaves `mark` to say so."""
    writers.write_chunks(image, page, _read(kind, dtype, layer, list(blocks(band, writers.CHUNK))))
    mark.touch()


def write_levels(image: Path, page: int, levels: int, mark: Path) -> None:
    writers.fill_pyramid(image, page, levels)
    mark.touch()


def image_type(layers: list[Layer]) -> np.dtype:
    """That of the raw images, but for the wide ones that Neuroglancer lacks."""
    corner = slice(0, 1), slice(0, 1)
    of_files = {layer.image.stack: layer.image.z for layer in layers if layer.store and layer.image}
    dtype = np.result_type(*{stack.read(z, corner).dtype for stack, z in of_files.items()})
    return dtype if dtype.kind in "iu" and dtype.itemsize <= 4 else np.dtype(np.float32)


def _read(
    kind: str, dtype: np.dtype, layer: Layer, windows: list[Window]
) -> Iterator[tuple[Window, np.ndarray]]:
    read: Callable[[Window], np.ndarray] | None = None
    if layer.store and layer.image and kind == "image":
        read = functools.partial(layer.image.stack.read, layer.image.z)
    elif layer.store:
        read = layer.store.reader("probabilities" if kind == "probabilities" else "labels")
    for window in windows:
        pixels = read(window) if read else np.zeros(shape_of(window), dtype)
        if kind == "membranes":
            pixels = (pixels == 0) * np.uint8(255)
        elif kind == "labels":
            pixels = with_ids(pixels, layer.ids, dtype)
        yield window, pixels
