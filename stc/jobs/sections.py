"""A section, and the plan for it: how it is normalised, rescaled and cut into tiles."""

import time
from dataclasses import dataclass

import numpy as np

from stc.errors import InputError
from stc.io.stack import Stack
from stc.jobs.tiles import Grid, lay_out
from stc.prepare.levels import Levels, survey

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
