"""A stack that behaves like an array, and reads only what is indexed."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from stc.volume.blocking import READ_SIDE, blocks
from stc.volume.boxes import Window, whole

LARGEST_VIEW = 4096  # px; a larger section gets coarser levels


@dataclass(frozen=True, eq=False)
class LazyStack:
    """A lazy stack for viewers, which crop before they read: an index of slices alone keeps it lazy."""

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
        pixels = np.zeros(self.shape, dtype or self.dtype)
        for page, z in zip(pixels, self.sections, strict=True):
            for part in blocks(whole(self.shape), max(READ_SIDE // abs(self.rows.step), 1)):
                rows, columns = self.rows[part[0]], self.columns[part[1]]
                y, x = (slice(min(each), max(each) + 1) for each in (rows, columns))
                page[part] = self.read(z, (y, x))[:: rows.step, :: columns.step]
        return pixels

    def __getitem__(self, key: Any) -> Any:
        """Indexes the stack by whole numbers and slices."""
        keys = (*(key if isinstance(key, tuple) else (key,)), *[slice(None)] * 3)[:3]
        pages, rows, columns = (
            each if isinstance(each, slice) else slice(at := range(side)[each], at + 1)
            for each, side in zip(keys, self.shape, strict=True)
        )
        part = replace(
            self, sections=self.sections[pages], rows=self.rows[rows], columns=self.columns[columns]
        )
        if all(isinstance(each, slice) for each in keys):
            return part
        return np.asarray(part)[tuple(slice(None) if isinstance(each, slice) else 0 for each in keys)]


class LazyArray(NDArrayOperatorsMixin):
    """A lazy array for programs: whole numbers and slices read that part; any other use reads it whole."""

    def __init__(self, stack: LazyStack, is_2d: bool) -> None:
        self._stack, self._page = stack, (0,) if is_2d else ()
        self.shape, self.ndim, self.size, self.dtype = stack.shape[is_2d:], 3 - is_2d, stack.size, stack.dtype

    @classmethod
    def of(
        cls,
        read: Callable[[int, Window], np.ndarray],
        sections: Sequence[int],
        shape: Sequence[int],
        dtype: DTypeLike,
        is_2d: bool,
    ) -> Any:
        return cls(LazyStack(read, sections, range(shape[0]), range(shape[1]), np.dtype(dtype)), is_2d)

    def where_zero(self) -> Any:
        read = self._stack.read
        return LazyArray(
            replace(self._stack, read=lambda *at: read(*at) == 0, dtype=np.dtype(bool)), bool(self._page)
        )

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self.dtype} array of shape {self.shape}, read on demand>"

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.asarray(self._stack, dtype)[self._page]

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **options: Any) -> Any:
        if any(isinstance(each, LazyArray) for each in options.get("out", ())):
            raise ValueError("This array is read-only. Change a copy of it.")
        return getattr(ufunc, method)(
            *(np.asarray(a) if isinstance(a, LazyArray) else a for a in inputs), **options
        )

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        pixels = np.asarray(self)
        pixels.flags.writeable = False  # or `fill` and the like would change a copy, in silence
        return getattr(pixels, name)

    def __contains__(self, value: Any) -> bool:
        return value in np.asarray(self)

    def __reduce__(self) -> Any:
        return np.asarray(self).__reduce__()

    def __getitem__(self, key: Any) -> Any:
        keys = key if isinstance(key, tuple) else (key,)
        if len(keys) > self.ndim or not all(
            isinstance(k, slice | np.integer) or type(k) is int for k in keys
        ):
            return np.asarray(self)[key]
        part = self._stack[(*self._page, *keys)]
        return np.asarray(part) if isinstance(part, LazyStack) else part


def pyramid(stack: LazyStack) -> list[LazyStack]:
    levels = [stack]
    while max(levels[-1].shape[1:]) > LARGEST_VIEW:
        levels.append(levels[-1][:, ::2, ::2])
    return levels
