"""Keeps training data on disk, so that a stack need not fit in memory."""

import tempfile
from typing import IO

import numpy as np

FILE_BYTES = 2**28  # many arrays share a file, as each open one counts against the system's limit
ALIGNMENT = 64  # bytes


class _Scratch:
    """A temporary file, mapped into memory. It goes when the last array in it does."""

    def __init__(self, size: int) -> None:
        self.file: IO[bytes] = tempfile.TemporaryFile()  # noqa: SIM115
        self.file.truncate(size)
        self.bytes, self.used = np.asarray(np.memmap(self.file, np.uint8, "r+")), 0

    def add(self, array: np.ndarray) -> np.ndarray:
        start, self.used = self.used, self.used + -(-array.nbytes // ALIGNMENT) * ALIGNMENT
        self.file.seek(start)
        self.file.write(array.tobytes())  # through the mapping, a full disk would crash the process
        self.file.flush()
        return self.bytes[start : start + array.nbytes].view(array.dtype).reshape(array.shape)


_current: _Scratch | None = None


def spilled(array: np.ndarray) -> np.ndarray:
    """Returns a copy on disk, of which the system holds in memory only the parts that are in use."""
    global _current
    if _current is None or _current.used + array.nbytes > len(_current.bytes):
        if _current:
            _current.file.close()
        _current = _Scratch(max(FILE_BYTES, array.nbytes))
    return _current.add(array)
