"""A stack that looks like an array to a viewer, and reads only what is indexed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from stc.volume.boxes import Window, blocks, whole

LARGEST_VIEW = 4096  # px; a larger section gets coarser levels
READ_SIDE = 2048  # px that are held at a time


@dataclass(frozen=True, eq=False)
class LazyStack:
    read: Callable[[int, Window], np.ndarray]
    sections: Sequence[int]  # what `read` calls each page
    rows: range  # those of the section that it shows
    columns: range
    dtype: np.dtype
    ndim = 3

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.sections), len(self.rows), len(self.columns)

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def __len__(self) -> int:
        return len(self.sections)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array([*map(self._page, self.sections)], dtype or self.dtype).reshape(self.shape)

    def __getitem__(self, key: Any) -> Any:
        """Whole numbers and slices. Slices alone give a stack that is still lazy, as viewers crop first."""
        keys = (*(key if isinstance(key, tuple) else (key,)), *[slice(None)] * 3)[:3]
        pages, rows, columns = (
            each if isinstance(each, slice) else slice(each, each + 1 or None) for each in keys
        )
        part = replace(
            self, sections=self.sections[pages], rows=self.rows[rows], columns=self.columns[columns]
        )
        if all(isinstance(each, slice) for each in keys):
            return part
        return np.asarray(part)[tuple(slice(None) if isinstance(each, slice) else 0 for each in keys)]

    def _page(self, z: int) -> np.ndarray:
        pixels = np.zeros(self.shape[1:], self.dtype)
        for part in blocks(whole(self.shape), max(READ_SIDE // abs(self.rows.step), 1)):
            rows, columns = self.rows[part[0]], self.columns[part[1]]
            y, x = (slice(min(each), max(each) + 1) for each in (rows, columns))
            pixels[part] = self.read(z, (y, x))[:: rows.step, :: columns.step]
        return pixels


def pyramid(stack: LazyStack) -> list[LazyStack]:
    levels = [stack]
    while max(levels[-1].shape[1:]) > LARGEST_VIEW:
        levels.append(levels[-1][:, ::2, ::2])
    return levels
