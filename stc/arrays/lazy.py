"""A stack that looks like an array to a viewer, and reads only what is indexed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stc.arrays.windows import Window, blocks, within

LARGEST_VIEW = 4096  # px; a larger section gets coarser levels
READ_SIDE = 2048  # px that are held at a time


@dataclass(frozen=True, eq=False)
class LazyStack:
    read: Callable[[int, Window], np.ndarray]
    sections: Sequence[int]  # what `read` calls each page
    sides: tuple[int, int]
    dtype: np.dtype
    step: int = 1  # it takes one pixel in so many, along y and x
    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.sections), *(-(-side // self.step) for side in self.sides)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __len__(self) -> int:
        return len(self.sections)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self[:], dtype)

    def __getitem__(self, key: Any) -> np.ndarray:
        """Whole numbers and slices."""
        keys = (*(key if isinstance(key, tuple) else (key,)), *[slice(None)] * 3)[:3]
        wanted = [np.arange(length)[each] for length, each in zip(self.shape, keys, strict=True)]
        pages, rows, columns = map(np.atleast_1d, wanted)
        pixels = np.zeros((len(pages), len(rows), len(columns)), self.dtype)
        for index, page in enumerate(pages.tolist() if pixels.size else ()):
            y, x = (slice(int(each.min()), int(each.max()) + 1) for each in (rows, columns))
            pixels[index] = self._window(self.sections[page], (y, x))[rows - y.start][:, columns - x.start]
        return pixels.reshape([len(each) for each in wanted if each.ndim])

    def _window(self, z: int, window: Window) -> np.ndarray:
        pixels = np.zeros([side.stop - side.start for side in window], self.dtype)
        for part in blocks(window, max(READ_SIDE // self.step, 1)):
            y, x = (slice(side.start * self.step, (side.stop - 1) * self.step + 1) for side in part)
            pixels[within(part, window)] = self.read(z, (y, x))[:: self.step, :: self.step]
        return pixels


def pyramid(stack: LazyStack) -> list[LazyStack]:
    levels = [stack]
    while max(levels[-1].shape[1:]) > LARGEST_VIEW:
        levels.append(replace(stack, step=2 * levels[-1].step))
    return levels
