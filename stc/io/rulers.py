"""Where the voxels of an array lie along each of its axes."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stc.io.units import nanometres

NM = "nanometer"  # as OME-Zarr spells it
# What a format says of its offset: that it is the first voxel's centre; or its corner, which viewers heed; or
# only that there is one, even if it is 0.
CENTRE, CORNER, STATED = "centre", "corner", "stated"


@dataclass(frozen=True)
class Ruler:
    """Voxel i lies at `start + i * step`. The default stands for an axis of which the file says nothing."""

    step: float = 1.0
    start: float = 0.0
    unit: str | None = None
    origin: str = field(default="", compare=False)

    @property
    def nanometres(self) -> float | None:
        """The step, if it is a length."""
        return nanometres(self.step, self.unit)

    @property
    def centre(self) -> float:
        """That of the first voxel."""
        return self.start + self.step / 2 * (self.origin == CORNER)

    @property
    def start_in_voxels(self) -> float:
        return self.start / self.step

    def starting_at(self, voxels: Any) -> "Ruler":
        """For files that count their offset in voxels."""
        return replace(self, start=finite(voxels) * self.step)

    def with_step(self, size: float | None) -> "Ruler":
        """A step of `size` nm, or of one voxel for None, with the offset at the same number of voxels."""
        stepped = Ruler(size or 1.0, 0.0, NM if size else None, self.origin)
        return stepped.starting_at(self.start_in_voxels)


Rulers = tuple[Ruler, Ruler, Ruler]  # along z, y and x


def finite(value: Any) -> float:
    """A number from metadata, or 0 for anything else."""
    try:
        return float(value) if math.isfinite(float(value)) else 0.0
    except (TypeError, ValueError, OverflowError):
        return 0.0


def ruler(step: Any, unit: Any, start: Any = 0) -> Ruler:
    """A ruler in nm from a file's own numbers. Those of an unknown unit stay as they are."""
    if finite(step) <= 0:
        return Ruler()
    factor = nanometres(1, unit)
    if factor is None:
        return Ruler(finite(step), finite(start))
    # Seven digits are all that float32 holds: 0.004 um should come out as 4 nm.
    return Ruler(float(f"{finite(step) * factor:.7g}"), finite(start) * factor, NM)


def listed_rulers(steps: Any, units: Any, starts: Any = ()) -> tuple[Ruler, ...]:
    """From lists with an entry for each axis. One unit holds for all, and one step for y and x."""
    steps, units, starts = np.ravel(steps), np.ravel(units), np.ravel(starts)
    if len(steps) == 1:
        steps = np.repeat(steps, 2)
    if len(units) != len(steps):
        units = np.resize(units[-1:], len(steps))
    if len(starts) != len(steps):
        return tuple(map(ruler, steps, units))
    return counted_from(STATED, map(ruler, steps, units, starts))


def counted_from(origin: str, rulers: Iterable[Ruler]) -> tuple[Ruler, ...]:
    return tuple(replace(each, origin=origin) for each in rulers)


def attribute_rulers(attributes: Mapping[str, Any]) -> tuple[Ruler, ...]:
    """From the attributes that Fiji, CREMI and funlib put on arrays. `offset` is in the unit of the step."""
    unit, offset = attributes.get("units", attributes.get("unit", "nm")), attributes.get("offset", ())
    step = attributes.get("resolution", attributes.get("voxel_size"))
    stated = () if step is None else listed_rulers(step, unit, offset)
    if "element_size_um" in attributes:
        fijis = listed_rulers(attributes["element_size_um"], "um")
        if len(fijis) != len(stated):
            return fijis
        return tuple(a.starting_at(b.start_in_voxels) for a, b in zip(fijis, stated, strict=True))
    if not stated and np.size(offset) > 1:  # a single number is more likely an offset of the grey values
        return tuple(Ruler().starting_at(voxels) for voxels in np.ravel(offset))
    return stated
