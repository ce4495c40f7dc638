"""Hands the writing of a file's outputs to the workers."""

import asyncio
import shutil
from collections.abc import Awaitable, Callable
from pathlib import Path
from typing import Any

import numpy as np

from stc.export.placement import output_rulers
from stc.io import writers
from stc.io.rulers import Ruler
from stc.jobs import writing
from stc.jobs.folder import OutputFolder, remove
from stc.jobs.writing import Layer
from stc.project.inputs import Input

Call = Callable[..., Awaitable[Any]]  # runs a task on a worker
STAGED = "staged"


async def write_missing(
    call: Call, folder: OutputFolder, each: Input, layers: list[Layer], id_type: np.dtype
) -> None:
    work, rulers = folder.work(each), output_rulers(each)
    writes: list[Awaitable[None]] = []
    dtypes = {"labels": id_type, "membranes": np.dtype(np.uint8), "probabilities": np.dtype(np.float32)}
    for kind, target in folder.targets(each).items():
        if target.exists():
            continue
        dtype = dtypes.get(kind) or writing.image_type(layers)
        if each.is_zarr:
            writes.append(_zarr(call, each, kind, dtype, layers, rulers, target, work))
        else:
            writes.append(call(writing.write_tiff, kind, dtype, layers, each.shape, rulers, target, work))
    await asyncio.gather(*writes)


def remove_written(folder: OutputFolder, each: Input) -> None:
    work = folder.work(each)
    for stale in (*folder.targets(each).values(), work / STAGED):
        remove(stale, work)


async def _zarr(
    call: Call,
    each: Input,
    kind: str,
    dtype: np.dtype,
    layers: list[Layer],
    rulers: list[Ruler],
    target: Path,
    work: Path,
) -> None:
    staged = work / STAGED / kind
    image, (height, width) = staged / "image", each.shape[-2:]
    levels = writers.pyramid_levels(each.shape) if each.format == "zarr" else 1
    if not image.exists():
        remove(staged, work)
        writers.create_ome_zarr(
            staged / "new", each.shape, dtype, rulers, each.stem, kind == "labels", levels
        )
        (staged / "new").rename(image)

    async def write(page: int, layer: Layer) -> None:
        bands = []
        for top in range(0, height, writers.CHUNK):
            band = slice(top, min(top + writers.CHUNK, height)), slice(0, width)
            if not (mark := staged / f"{page}-{top}").exists():
                bands.append(call(writing.write_band, kind, dtype, layer, page, band, image, mark))
        await asyncio.gather(*bands)
        if levels > 1 and not (mark := staged / f"{page}-levels").exists():
            await call(writing.write_levels, image, page, levels, mark)

    await asyncio.gather(*(write(page, layer) for page, layer in enumerate(layers)))
    for litter in image.rglob("*.partial"):  # Zarr's own, from a writer that was killed
        litter.unlink()
    image.rename(target)
    shutil.rmtree(staged)
