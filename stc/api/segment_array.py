"""Segments an image that is open in a viewer. It runs as a job, so its result is a folder like any other."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stc.config import Config
from stc.errors import InputError
from stc.io import writers
from stc.io.opening import open_stacks
from stc.io.rulers import Ruler
from stc.jobs.job import infer
from stc.progress import report
from stc.volume.blocking import blocks
from stc.volume.boxes import whole

COPY = "input.tif"


def segment(pixels: Any, source: str | None, output: Path, config: Config) -> Path:
    """Segments an array as a job, and returns the folder of the result.

    `pixels` may be lazy. They are copied into the folder, unless their `source` file can be read.
    """
    if pixels.ndim not in (2, 3):
        raise InputError(f"The layer has {pixels.ndim} axes. Give a grey section, or a stack of them.")
    output = output.expanduser().absolute()
    if not (source and _holds(source, pixels)):
        source = str(output / COPY)
        if not (output / COPY).exists():
            report("Copying the image")
            _copy(pixels, output / COPY)
        elif not _holds(source, pixels):
            raise InputError(f"{output} holds the result of another image. Choose another folder.")
    return infer(replace(config, input=source, output=str(output))).folder


def _holds(path: str, pixels: Any) -> bool:
    """Tells whether a file holds these pixels, by the shape and the middle section."""
    try:
        stacks = open_stacks(path, "image")[0]
        pages = [(stack, z) for stack in stacks for z in range(stack.shape[0])]
        if len(pages) != (pixels.shape[0] if pixels.ndim == 3 else 1):
            return False
        stack, z = pages[len(pages) // 2]
        return np.array_equal(
            stack.read_channels(z, None)[0], pixels[len(pages) // 2] if pixels.ndim == 3 else pixels
        )
    except InputError:
        return False


def _copy(pixels: Any, path: Path) -> None:
    pages = [(z,) for z in range(pixels.shape[0])] if pixels.ndim == 3 else [()]
    windows = [*blocks(whole(pixels.shape), writers.tiff_block(pixels.shape))]
    squares = (np.asarray(pixels[(*page, *window)]) for page in pages for window in windows)
    path.parent.mkdir(parents=True, exist_ok=True)
    with writers.atomic(path) as file:
        writers.write_tiff(
            file, squares, tuple(pixels.shape), np.dtype(pixels.dtype), [Ruler()] * pixels.ndim
        )
