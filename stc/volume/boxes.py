"""Rectangular windows of a section, as pairs of slices."""

import itertools
from collections.abc import Iterator

import numpy as np

Window = tuple[slice, slice]


def whole(shape: tuple[int, ...]) -> Window:
    """The window that holds all of a section, or of a stack's section."""
    return slice(0, shape[-2]), slice(0, shape[-1])


def shape_of(window: Window) -> tuple[int, int]:
    return window[0].stop - window[0].start, window[1].stop - window[1].start


def overlap(first: Window, second: Window) -> Window:
    y, x = (slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(first, second, strict=True))
    return y, x


def within(inner: Window, outer: Window) -> Window:
    """`inner` as an index into an array that holds `outer`."""
    y, x = (slice(a.start - b.start, a.stop - b.start) for a, b in zip(inner, outer, strict=True))
    return y, x


def blocks(window: Window, sides: int | tuple[int, int]) -> Iterator[Window]:
    """`window` in blocks of the given sides, row by row; those at its far edges are cut short."""
    (rows, columns), (height, width) = window, (sides, sides) if isinstance(sides, int) else sides
    for y, x in itertools.product(
        range(rows.start, rows.stop, height), range(columns.start, columns.stop, width)
    ):
        yield overlap((slice(y, y + height), slice(x, x + width)), window)


def even_blocks(shape: tuple[int, ...], side: int) -> list[Window]:
    """A section in blocks of about one size, with sides of at most `side`."""
    rows, columns = (itertools.pairwise(np.linspace(0, n, -(-n // side) + 1).astype(int)) for n in shape)
    return [(slice(*y), slice(*x)) for y, x in itertools.product(rows, columns)]
