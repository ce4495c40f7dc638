"""How a section is cut into overlapping tiles, and how their cores are put together again."""

import itertools
import math
from bisect import bisect_left, bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import DTypeLike

from stc.volume.boxes import Window, overlap, shape_of, within

STRIDE = 16  # of the nets: windows that start on its multiples give the same probabilities
LARGEST_CORE = 4096  # input pixels; bounds a tile's memory where the input is much finer than the model


@dataclass(frozen=True)
class Grid:
    """Tiles in row-major order, in the input's pixels. The default has no tile."""

    rows: tuple[int, ...] = (0,)  # where the cores start, and where the last one ends
    columns: tuple[int, ...] = (0,)
    halo: int = 0
    zoom: float = 1.0  # model pixels per input pixel

    def __len__(self) -> int:
        return (len(self.rows) - 1) * self.across

    @property
    def across(self) -> int:
        return len(self.columns) - 1

    @property
    def middle(self) -> int:
        return (len(self.rows) - 1) // 2 * self.across + self.across // 2

    def core(self, tile: int) -> Window:
        """The pixels that this tile decides."""
        row, column = divmod(tile, self.across)
        return slice(*self.rows[row : row + 2]), slice(*self.columns[column : column + 2])

    def window(self, tile: int) -> Window:
        """The pixels that this tile sees."""
        y, x = (slice(side.start - self.halo, side.stop + self.halo) for side in self.core(tile))
        box = slice(self.rows[0], self.rows[-1]), slice(self.columns[0], self.columns[-1])
        return overlap((y, x), box)

    def following(self, tile: int) -> Iterator[tuple[int, int]]:
        """The axis and number of the tile below and of the tile to the right, where they exist."""
        if tile + self.across < len(self):
            yield 0, tile + self.across
        if (tile + 1) % self.across:
            yield 1, tile + 1

    def assemble(self, window: Window, core: Callable[[int], np.ndarray], dtype: DTypeLike) -> np.ndarray:
        """Any window of the section from the tiles' cores, with 0 where there is no tile."""
        pixels = np.zeros(shape_of(window), dtype)
        spans = (
            range(
                max(bisect_right(edges, side.start) - 1, 0),
                min(bisect_left(edges, side.stop), len(edges) - 1),
            )
            for edges, side in zip((self.rows, self.columns), window, strict=True)
        )
        for row, column in itertools.product(*spans):
            tile = row * self.across + column
            shared = overlap(window, self.core(tile))
            pixels[within(shared, window)] = core(tile)[within(shared, self.core(tile))]
        return pixels


def lay_out(box: Window, tile: int, halo: int, zoom: float = 1.0) -> Grid:
    """Covers `box` with cores of equal size, near `tile` at most. `tile` and `halo` are in model pixels."""
    tile = min(tile, round(LARGEST_CORE * zoom))
    halo = math.ceil(halo / STRIDE) * STRIDE

    def edges(side: slice) -> tuple[int, ...]:
        length = (side.stop - side.start) * zoom
        count = 1 if length <= tile + 2 * halo else math.ceil(length / tile)
        starts = (round(n * length / count / STRIDE) * STRIDE for n in range(count))
        return (*(side.start + round(start / zoom) for start in starts), side.stop)

    return Grid(edges(box[0]), edges(box[1]), math.ceil(halo / zoom), zoom)
