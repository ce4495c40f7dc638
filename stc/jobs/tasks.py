"""What a worker does. Each task reads its own input, writes its own files, and may safely run twice."""

import ctypes
import functools
import platform
import threading
import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

from stc.arrays.windows import whole
from stc.errors import InputError
from stc.inference import seams
from stc.inference.plan import Section, Tiling, plan_section
from stc.inference.results import conclude
from stc.inference.solving import solve_tile
from stc.io.model_folder import fingerprint, load_pipeline
from stc.jobs import pages
from stc.jobs.store import Store
from stc.jobs.truth import truth_for
from stc.methods.protocol import Options

if TYPE_CHECKING:
    from stc.methods.pipeline import Pipeline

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


def load_model(setup: Setup) -> None:
    _pipeline(setup)


def plan(setup: Setup, item: Item) -> None:
    item.store.save_plan(plan_section(item.section, setup.pixel_size, setup.tiling))


def solve(setup: Setup, item: Item, tile: int) -> None:
    plan = item.store.plan()
    shown = item.in_report and tile == plan.grid.middle
    solved = solve_tile(_pipeline(setup), setup.options, item.section, plan, tile, stages=shown)
    item.store.save_tile(tile, solved, with_probabilities=item.section.stack.kind == "image")


def finish(setup: Setup, item: Item) -> None:
    """Joins a section's tiles, scores it, and keeps what the report shows of it."""
    store, plan, started = item.store, item.store.plan(), time.perf_counter()
    neurons = seams.join(plan.grid, store.masks(plan.grid))
    store.save("neurons.npz", vars(neurons))
    tiles = [store.outcome(tile) for tile in range(len(plan.grid))]
    result = conclude(plan, tiles, neurons.areas, time.perf_counter() - started)
    try:
        truth, warnings = truth_for(item.section, item.truth, plan) if item.truth else (None, [])
    except InputError as error:  # no reason to lose the labels
        truth, warnings = None, [f"not scored: {str(error).rstrip('.')}"]
    result = replace(result, warnings=result.warnings + warnings)
    if truth is not None:
        from stc.metrics.scoring import score_section

        result = replace(result, scores=score_section(truth, store.reader("labels")(whole(truth.shape))))
    if item.in_report and len(plan.grid):
        pages.save(store, item.section, truth)
    store.save_result(result)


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
