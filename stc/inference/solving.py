"""One tile, from stored pixels to membranes. The API and the command both run this."""

import functools
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from stc.arrays.windows import shape_of, within
from stc.inference.plan import Plan, Section
from stc.inference.results import Outcome
from stc.methods.protocol import Options
from stc.preprocess.levels import padding, standardise
from stc.preprocess.scale import membranes_to_grid, nearest, resample

if TYPE_CHECKING:
    from stc.methods.pipeline import Pipeline


@dataclass(frozen=True)
class Tile:
    """A solved tile, on the input's grid."""

    membranes: np.ndarray  # of its window; what is not tissue counts as membrane
    probabilities: np.ndarray  # of its core; 0 where there is no tissue
    outcome: Outcome
    stages: dict[str, np.ndarray] = field(default_factory=dict)  # of its core, with "image" if there is one


def solve_tile(
    pipeline: "Pipeline", options: Options, section: Section, plan: Plan, tile: int, stages: bool = False
) -> Tile:
    import torch  # here, so that the process that only hands out tasks does without it

    started = time.perf_counter()
    window = plan.grid.window(tile)
    shape, core = shape_of(window), within(plan.grid.core(tile), window)
    height, width = (max(round(side * plan.grid.zoom), 1) for side in shape)
    image, given, padded = _read(section, plan, tile)
    if padded[core].all():
        return Tile(np.ones(shape, bool), np.zeros(padded[core].shape, np.float32), Outcome())
    scaled = None if image is None else resample(image, (height, width))
    seconds = {"read": time.perf_counter() - started}

    with _one_thread():
        if given is None:
            assert scaled is not None
            found = pipeline.predict(scaled)
            given = resample(found.cpu().numpy(), shape)
            seconds["classifier"] = time.perf_counter() - started - seconds["read"]
        else:
            found = torch.from_numpy(resample(given, (height, width)))
        if padded.any():  # as membrane, or neurons would meet in it
            outside = torch.from_numpy(resample(padded, (height, width)) > 0.5)
            found = found.masked_fill(outside.to(found.device), 1.0)
        outline = pipeline.outline(found, scaled, options, stages=stages)

    membranes = membranes_to_grid(outline.membranes, shape) | padded
    shown = {name: nearest(stage, shape)[core] for name, stage in outline.stages.items()}
    if stages and image is not None:
        shown["image"] = image[core]
    seconds |= {**outline.seconds, "total": time.perf_counter() - started}
    tissue = int(np.count_nonzero(~padded[core]))
    outcome = Outcome(outline.status, float(outline.objective), float(outline.bound), seconds, tissue)
    return Tile(membranes, np.where(padded, 0, given)[core], outcome, shown)


def _read(section: Section, plan: Plan, tile: int) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray]:
    """A window's image and map, where there is one, and where it is not tissue."""
    window = plan.grid.window(tile)
    pixels = section.stack.read(section.z, window)
    padded = padding(pixels, plan.levels, window, section.kept)
    if section.stack.kind == "image":
        return standardise(pixels, plan.levels, window, section.kept), None, padded
    if section.raw is None or plan.raw_levels is None:
        return None, pixels, padded
    raw = section.raw.stack.read(section.raw.z, window)
    image = standardise(raw, plan.raw_levels, window, section.kept)
    return image, pixels, padded | padding(raw, plan.raw_levels, window)


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _one_thread() -> Iterator[None]:
    """On one thread each, workers share the cores, and sums run in one order everywhere."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)
