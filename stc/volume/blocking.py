"""The tiling of a box into blocks, along any number of axes."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from stc.volume.boxes import Slices, Window, overlap, shape_of, within

READ_SIDE = 2048  # px of a section that are held at a time, where the size does not matter otherwise


@dataclass(frozen=True)
class Blocking:
    """A grid of blocks in row-major order, by default empty.

    Each decides its inner box, and sees its outer one.
    """

    cuts: Sequence[Sequence[int]] = ((0,), (0,))  # for each axis: where blocks start, and where the last ends
    halo: Sequence[int] = (0, 0)

    @classmethod
    def even(cls, shape: Sequence[int], largest: Sequence[int], halo: Sequence[int] = (0, 0)) -> "Blocking":
        """Covers a shape with blocks of about one size."""
        counts = (math.ceil(side / most) for side, most in zip(shape, largest, strict=True))
        cuts = [
            np.linspace(0, side, n + 1).astype(int).tolist() for side, n in zip(shape, counts, strict=True)
        ]
        return cls(cuts, halo)

    @property
    def counts(self) -> list[int]:
        return [len(cuts) - 1 for cuts in self.cuts]

    @property
    def middle(self) -> int:
        return int(np.ravel_multi_index([count // 2 for count in self.counts], self.counts))

    def __len__(self) -> int:
        return math.prod(self.counts)

    def __iter__(self) -> Iterator[Any]:
        """Yields the inner boxes."""
        return itertools.product(*([*map(slice, cuts, cuts[1:])] for cuts in self.cuts))

    def inner(self, block: int) -> Any:
        places = zip(self.cuts, map(int, np.unravel_index(block, self.counts)), strict=True)
        return tuple(slice(cuts[place], cuts[place + 1]) for cuts, place in places)

    def outer(self, block: int) -> Any:
        sides = zip(self.inner(block), self.halo, self.cuts, strict=True)
        return tuple(
            slice(max(s.start - halo, cuts[0]), min(s.stop + halo, cuts[-1])) for s, halo, cuts in sides
        )

    def following(self, block: int) -> Iterator[tuple[int, int]]:
        """Yields each axis along which a block has a next one, and the number of that."""
        for axis, place in enumerate(np.unravel_index(block, self.counts)):
            if place + 1 < self.counts[axis]:
                yield axis, block + math.prod(self.counts[axis + 1 :])

    def assemble(self, box: Slices, read: Callable[[int], np.ndarray], dtype: DTypeLike) -> np.ndarray:
        """Assembles any box from the inner boxes that `read` gives, with 0 where there is no block."""
        pixels = np.zeros(shape_of(box), dtype)
        spans = (
            range(
                max(bisect_right(cuts, side.start) - 1, 0), min(bisect_left(cuts, side.stop), len(cuts) - 1)
            )
            for cuts, side in zip(self.cuts, box, strict=True)
        )
        for place in itertools.product(*spans):
            block = int(np.ravel_multi_index(place, self.counts))
            shared = overlap(box, inner := self.inner(block))
            pixels[within(shared, box)] = read(block)[within(shared, inner)]
        return pixels


def blocks(window: Window, sides: int | tuple[int, int] = READ_SIDE) -> list[Window]:
    """Cuts a window into blocks of the given sides; those at its far edges are cut short."""
    steps = (sides, sides) if isinstance(sides, int) else sides
    return [
        *Blocking([[*range(s.start, s.stop, step), s.stop] for s, step in zip(window, steps, strict=True)])
    ]


def even_blocks(shape: tuple[int, ...], side: int) -> list[Window]:
    return [*Blocking.even(shape, (side, side))]
