"""Boxes, as a slice for each axis. A window is a box in one section."""

from collections.abc import Sequence
from typing import Any

Window = tuple[slice, slice]  # y, x
Box = tuple[slice, slice, slice]  # z, y, x
Slices = tuple[slice, ...]  # either


def whole(shape: Sequence[int]) -> Window:
    """Returns the window that holds all of a section, or of a stack's section."""
    return slice(0, shape[-2]), slice(0, shape[-1])


def box_at(corner: Sequence[int], shape: Sequence[int]) -> Any:
    return tuple(slice(int(start), int(start + side)) for start, side in zip(corner, shape, strict=True))


def corner_of(box: Slices) -> list[int]:
    return [side.start for side in box]


def shape_of(box: Slices) -> Any:
    return tuple(side.stop - side.start for side in box)


def grown(box: Slices, margin: int) -> Any:
    return tuple(slice(side.start - margin, side.stop + margin) for side in box)


def overlap(first: Slices, second: Slices) -> Any:
    return tuple(
        slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True)
    )


def within(inner: Slices, outer: Slices) -> Any:
    """Returns `inner` as an index into an array that holds `outer`."""
    return tuple(slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))
