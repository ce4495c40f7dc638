"""Shows labels, a mask or an image on the grid of another stack, by the geometry that both state."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from stc.io import units
from stc.io.rulers import CENTRE, Ruler
from stc.io.source import Index, Source
from stc.io.stack import Stack

MOST_RATIO = 64  # of two steps; beyond it, one of them is a placeholder

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Axis:
    """Voxel i of the other grid has its centre at `first + i * step`, in voxels from this one's corner."""

    first: float
    step: float
    length: int  # of this one

    def places(self, side: slice) -> np.ndarray:
        return self.first + np.arange(side.start, side.stop) * self.step

    def covered(self, count: int) -> slice:
        start, stop = (math.ceil((edge - self.first) / self.step - 1e-6) for edge in (0, self.length))
        return slice(min(max(start, 0), count), min(max(stop, 0), count))


def placed(stack: Stack, like: Stack, in_plane: bool = False) -> Stack:
    """With the shape of `like`; or as it is, if it has that grid already or does not say where it lies.

    Labels are 0 beyond their own box, and an image must cover all. `in_plane` leaves z as it is.
    """
    shape = (stack.shape[0], *like.shape[1:]) if in_plane else like.shape
    has_place = any(ruler.start or ruler.origin for ruler in stack.rulers[in_plane:])
    axes = [
        _Axis(0.5, 1, stack.shape[0]) if in_plane and not n else _axis(stack, like, n, has_place)
        for n in range(3)
    ]
    box = tuple(axis.covered(count) for axis, count in zip(axes, shape, strict=True))
    is_whole = all(side == slice(0, count) for side, count in zip(box, shape, strict=True))
    is_same_size = all(
        abs(a.length - a.step * count) <= max(a.step, 1) for a, count in zip(axes, shape, strict=True)
    )
    if stack.shape == shape:  # as a rule a copy, of which only one has kept the offset or has the right size
        both_say = any(r.start for r in stack.rulers) and any(r.start or r.origin for r in like.rulers)
        if is_whole or not (both_say and stack.kind == "labels" and all(a.step == 1 for a in axes)):
            return stack
    elif not has_place and not (is_same_size and any(axis.step != 1 for axis in axes)):
        return stack
    if any(side.start >= side.stop for side in box) or not (
        stack.kind == "labels" or is_whole or is_same_size
    ):
        return stack
    spans = ", ".join(f"{axis} {side.start}-{side.stop - 1}" for axis, side in zip("zyx", box, strict=True))
    log.info("%s is placed on %s by its voxel size and offset, and covers %s.", stack.name, like.name, spans)
    read = partial(_read, stack, axes)
    dtype = read((slice(0, 1),) * 3).dtype
    source = Source(shape, dtype, read, inner=stack.source.inner)
    return replace(
        Stack(stack.path, stack.stem, stack.kind, source, "zyx", in_memory=stack.in_memory),
        pixel_size=like.pixel_size,
        made_of=stack,
        notes=(str(axes),),
        covered=None if is_whole else box,  # type: ignore[arg-type]
    )


def _axis(stack: Stack, like: Stack, axis: int, has_place: bool) -> _Axis:
    own, other, length = stack.rulers[axis], like.rulers[axis], stack.shape[axis]
    steps = [_step(ruler, axis) for ruler in (own, other)]
    ratio = steps[1] / steps[0] if steps[0] and steps[1] and bool(own.unit) == bool(other.unit) else 1.0
    if not 1 / MOST_RATIO <= ratio <= MOST_RATIO or math.isclose(ratio, 1, rel_tol=1e-3):
        ratio = 1.0
    corner = other.start_in_voxels * ratio - own.start_in_voxels if has_place else 0.0
    # OME-Zarr counts from a voxel's centre. But many of its writers give each level of a pyramid one offset.
    if has_place and not (own.origin == other.origin and abs(corner) < 1e-3):
        shifted = corner + (own.origin == CENTRE) / 2 - (other.origin == CENTRE) * ratio / 2
        corner = min(shifted, corner, key=lambda each: round(abs((each / min(ratio, 1) + 0.5) % 1 - 0.5), 3))
    return _Axis(corner + ratio / 2 + 1e-6, ratio, length)


def _step(ruler: Ruler, axis: int) -> float | None:
    """None for a placeholder."""
    if not ruler.unit:
        return ruler.step if ruler.step != 1 or ruler.origin else None
    step = ruler.nanometres
    return step if step and step < units.THICKEST and (axis or step > units.THINNEST) else None


def _read(stack: Stack, axes: Sequence[_Axis], index: Index) -> np.ndarray:
    places = [axis.places(side) for axis, side in zip(axes, index, strict=True)]
    inside = [(each >= 0) & (each < axis.length) for each, axis in zip(places, axes, strict=True)]
    nearest = [np.floor(e).astype(int).clip(0, axis.length - 1) for e, axis in zip(places, axes, strict=True)]
    y, x = (
        slice(max(e.min() - 1, 0), min(e.max() + 2, a.length))
        for e, a in zip(nearest[1:], axes[1:], strict=True)
    )
    planes = np.stack([stack.read(z, (y, x)) for z in nearest[0].tolist()])
    if stack.kind == "labels":
        is_inside = inside[0][:, None, None] & inside[1][:, None] & inside[2]
        return planes[:, nearest[1] - y.start][..., nearest[2] - x.start] * is_inside
    for number, side in ((1, y), (2, x)):
        at = (places[number] - 0.5 - side.start).clip(0, planes.shape[number] - 1)
        share = (at % 1).astype(np.float32).reshape(-1, *[1] * (2 - number))
        low, high = (planes.take(rounded(at).astype(int), number) for rounded in (np.floor, np.ceil))
        planes = low * (1 - share) + high * share
    return planes.astype(np.float32)
