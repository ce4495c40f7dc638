"""One section, from stored pixels to the membranes of its tiles. The API and the command both run this."""

import functools
import time
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from stc.errors import InputError
from stc.ilp.states import relative_gap
from stc.io.stacks import Stack
from stc.jobs.tiles import Grid, lay_out, shape_of, within
from stc.methods.outline import Options
from stc.prepare.levels import Levels, padding, standardise, survey
from stc.prepare.scale import membranes_to_grid, resample

if TYPE_CHECKING:
    from stc.pipeline import Pipeline

STATUSES = ("blank", "optimal", "within_gap", "heuristic", "time_limit")  # a whole has its parts' last
SAME_SIZE = 0.03  # pixel sizes this close to the model's are not worth the blur of resampling
LARGEST_ZOOM = 10
NO_RAW = "This model also looks at the raw images, and makes more errors without them. Give them with raw=."


@dataclass(frozen=True)
class Tiling:
    """In the model's pixels."""

    tile: int = 1024
    halo: int = 80

    def __post_init__(self) -> None:
        for name, value, least in (("tile", self.tile, 64), ("halo", self.halo, 16)):
            if not isinstance(value, int | np.integer) or value < least:
                raise InputError(f"{name}={value} is not a usable size. Give whole pixels, {least} or more.")


@dataclass(frozen=True)
class Section:
    """A section that is not yet read. A map may come with its raw image."""

    stack: Stack
    z: int
    raw: "Section | None" = None

    @property
    def pixel_size(self) -> float | None:
        return self.stack.pixel_size or (self.raw.pixel_size if self.raw else None)

    def zoom(self, model_size: float | None) -> float:
        """Model pixels per input pixel."""
        if not self.pixel_size or not model_size or abs(self.pixel_size / model_size - 1) <= SAME_SIZE:
            return 1.0
        if not 1 / LARGEST_ZOOM <= self.pixel_size / model_size <= LARGEST_ZOOM:
            raise InputError(
                f"{self.stack.path}: pixels of {self.pixel_size:g} nm are over {LARGEST_ZOOM} times off the "
                f"model's {model_size:g} nm. Correct the size with pixel_size=, or train a model for it."
            )
        return self.pixel_size / model_size


@dataclass(frozen=True)
class Plan:
    """What all tiles of a section share."""

    levels: Levels
    raw_levels: Levels | None
    grid: Grid
    seconds: float

    @property
    def warnings(self) -> list[str]:
        of_raw = self.raw_levels.warnings if self.raw_levels and not self.raw_levels.blank else []
        return [*self.levels.warnings, *(f"in its raw image {warning}" for warning in of_raw)]


@dataclass(frozen=True)
class Tile:
    """A solved tile, on the input's grid."""

    membranes: np.ndarray  # of its window; padding counts as membrane
    probabilities: np.ndarray  # of its core; 0 on padding
    facts: dict[str, Any]  # status, objective, bound and seconds
    stages: dict[str, np.ndarray] = field(default_factory=dict)  # of its core, with "image" if there is one


def plan_section(section: Section, model_size: float | None, tiling: Tiling) -> Plan:
    started = time.perf_counter()
    zoom, levels = section.zoom(model_size), survey(section.stack, section.z)
    raw_levels = survey(section.raw.stack, section.raw.z) if section.raw else None
    # An image shows its padding more surely than a map, on which a classifier may have drawn anything.
    tissue = raw_levels if raw_levels and raw_levels.fill is not None else levels
    if raw_levels and raw_levels.blank:
        levels = raw_levels
    grid = Grid() if levels.blank else lay_out(tissue.window, tiling.tile, tiling.halo, zoom)
    return Plan(levels, raw_levels, grid, time.perf_counter() - started)


def solve_tile(
    pipeline: "Pipeline", options: Options, section: Section, plan: Plan, tile: int, stages: bool = False
) -> Tile:
    started = time.perf_counter()
    window = plan.grid.window(tile)
    shape, core = shape_of(window), within(plan.grid.core(tile), window)
    height, width = (max(round(side * plan.grid.zoom), 1) for side in shape)
    image, given, padded = _read(section, plan, tile)
    if padded[core].all():
        return Tile(np.ones(shape, bool), np.zeros(padded[core].shape, np.float32), combine([]))
    scaled = None if image is None else resample(image, (height, width))
    seconds = {"read": time.perf_counter() - started}

    with _one_thread() as torch:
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
    shown = {name: _nearest(stage, shape)[core] for name, stage in outline.stages.items()}
    if stages and image is not None:
        shown["image"] = image[core]
    seconds |= {**outline.seconds, "total": time.perf_counter() - started}
    facts = {"status": outline.status, "objective": float(outline.objective), "bound": float(outline.bound)}
    return Tile(membranes, np.where(padded, 0, given)[core], {**facts, "seconds": seconds}, shown)


def combine(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """The facts of several tiles as one. Objectives and bounds count from "all interior", so they add up."""
    status = max((part["status"] for part in parts), key=STATUSES.index, default="blank")
    objective, bound = (sum((part[key] for part in parts), 0.0) for key in ("objective", "bound"))
    seconds: Counter[str] = Counter(total=0)
    for part in parts:
        seconds.update(part["seconds"])
    gap = None if status == "heuristic" else relative_gap(objective, bound)
    return {"status": status, "gap": gap, "objective": objective, "bound": bound, "seconds": dict(seconds)}


def conclude(plan: Plan, tiles: list[dict[str, Any]], joining: float) -> dict[str, Any]:
    """A section's facts, from those of its tiles and the seconds that it took to join them."""
    seconds = {"survey": plan.seconds, "join": joining, "total": plan.seconds + joining}
    facts = combine([*tiles, {**combine([]), "seconds": seconds}])
    warnings = plan.warnings
    if facts["status"] == "time_limit":
        warnings.append(f"the solver hit its time limit, so the proven gap is {facts['gap']:.2%}")
    return {**facts, "tiles": len(plan.grid), "warnings": warnings}


def _read(section: Section, plan: Plan, tile: int) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray]:
    """A window's image and map, where there is one, and its padding."""
    window = plan.grid.window(tile)
    pixels = section.stack.read(section.z, window)
    padded = padding(pixels, plan.levels, window)
    if section.stack.kind == "image":
        return standardise(pixels, plan.levels, window), None, padded
    if section.raw is None or plan.raw_levels is None:
        return None, pixels, padded
    raw = section.raw.stack.read(section.raw.z, window)
    return standardise(raw, plan.raw_levels, window), pixels, padded | padding(raw, plan.raw_levels, window)


def _nearest(array: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    centres = (
        (2 * np.arange(new) + 1) * old // (2 * new) for old, new in zip(array.shape, shape, strict=True)
    )
    return array[np.ix_(*centres)]


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def _one_thread() -> Iterator[Any]:
    """Yields torch on one thread: workers then share the cores, and sums run in one order everywhere."""
    import torch

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1):
            yield torch
    finally:
        torch.set_num_threads(before)
