"""What a worker does. Each task reads its own input, writes its own files, and may safely run twice."""

import ctypes
import functools
import platform
import threading
import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stc.errors import InputError
from stc.io import writers
from stc.io.model_folder import fingerprint, load_pipeline
from stc.jobs import pages, seams
from stc.jobs.facts import conclude
from stc.jobs.inputs import read_truth
from stc.jobs.sections import Section, Tiling, plan_section
from stc.jobs.solving import solve_tile
from stc.jobs.store import Store
from stc.methods.outline import Options
from stc.windows import Window, blocks, shape_of, whole

if TYPE_CHECKING:
    from stc.pipeline import Pipeline

_loading = threading.Lock()  # a Dask worker may run tasks on several threads


@dataclass(frozen=True)
class Setup:
    """How a job segments."""

    model: str  # a shipped model's name, or a folder
    fingerprint: str
    pixel_size: float | None  # the model's
    device: str
    options: Options
    tiling: Tiling


@dataclass(frozen=True)
class Item:
    """One section of a job."""

    section: Section
    truth: Section | None
    store: Store
    in_report: bool


@dataclass(frozen=True)
class Layer:
    """One section of an output file."""

    store: Store | None  # None for a section that failed, which stays empty
    first_id: int  # the neurons in the sections before it


def load_model(setup: Setup) -> None:
    _pipeline(setup)


def survey(setup: Setup, item: Item) -> None:
    item.store.save_plan(plan_section(item.section, setup.pixel_size, setup.tiling))


def solve(setup: Setup, item: Item, tile: int) -> None:
    plan = item.store.plan()
    shown = item.in_report and tile == plan.grid.middle
    solved = solve_tile(_pipeline(setup), setup.options, item.section, plan, tile, stages=shown)
    item.store.save_tile(tile, solved, with_probabilities=item.section.stack.kind == "image")


def finish(setup: Setup, item: Item) -> None:
    """Joins a section's tiles, scores it, and keeps what the report shows of it."""
    from stc.pipeline import PROOF  # here, so that the process that only hands out tasks loads no torch

    store, plan, started = item.store, item.store.plan(), time.perf_counter()
    neurons = seams.join(plan.grid, store.masks(plan.grid))
    store.save("neurons.npz", vars(neurons))
    tiles = [store.tile_facts(tile) for tile in range(len(plan.grid))]
    facts = {"neurons": len(neurons.areas), **conclude(plan, tiles, time.perf_counter() - started)}
    facts["proof"] = PROOF[setup.options.method]
    try:
        truth = read_truth(item.truth) if item.truth else None
    except InputError as error:  # no reason to lose the labels
        truth = None
        facts["warnings"].append(f"not scored: {str(error).rstrip('.')}")
    if truth is not None:
        from stc.metrics.scoring import score_section

        facts["scores"] = score_section(truth, store.reader("labels")(whole(truth.shape)))
    if item.in_report and len(plan.grid):
        pages.save(store, item.section, truth)
    writers.write_json(store.path / "facts.json", facts)


def write_tiff(
    kind: str,
    dtype: np.dtype,
    layers: list[Layer],
    shape: tuple[int, ...],
    size: float | None,
    target: Path,
    scratch: Path,
) -> None:
    windows = list(blocks(whole(shape), writers.tiff_block(shape)))
    pixels = (block for layer in layers for _, block in _read(kind, dtype, layer, windows))
    with writers.atomic(target, scratch) as file:
        writers.write_tiff(file, pixels, shape, dtype, size)


def write_band(
    kind: str, dtype: np.dtype, layer: Layer, page: int, band: Window, image: Path, mark: Path
) -> None:
    """Writes one row of Zarr chunks, and leaves `mark` to say so."""
    writers.write_chunks(image, page, _read(kind, dtype, layer, list(blocks(band, writers.CHUNK))))
    mark.touch()


def _read(
    kind: str, dtype: np.dtype, layer: Layer, windows: list[Window]
) -> Iterator[tuple[Window, np.ndarray]]:
    read = (
        layer.store.reader("probabilities" if kind == "probabilities" else "labels") if layer.store else None
    )
    for window in windows:
        pixels = read(window) if read else np.zeros(shape_of(window), dtype)
        if kind == "membranes":
            pixels = (pixels == 0) * np.uint8(255)
        elif kind == "labels":
            pixels = (pixels.astype(dtype) + layer.first_id) * (pixels > 0)
        yield window, pixels


def _pipeline(setup: Setup) -> "Pipeline":
    with _loading:
        return _load(setup.model, setup.fingerprint, setup.device)


@functools.lru_cache(1)
def _load(model: str, expected: str, device: str) -> "Pipeline":
    if fingerprint(model) != expected:
        raise InputError(f"{model} is not the same model on a worker. Give all machines the same files.")
    _keep_freed_memory()
    return load_pipeline(model, device)


def _keep_freed_memory() -> None:
    """glibc hands large arrays back to the system, so each layer of a net would fault its pages in anew."""
    if platform.libc_ver()[0] == "glibc":
        trim_threshold, mmap_threshold = -1, -3
        libc = ctypes.CDLL(None)
        libc.mallopt(mmap_threshold, 2**27)
        libc.mallopt(trim_threshold, 2**29)
