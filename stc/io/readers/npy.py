"""NumPy's .npy."""

from functools import partial
from pathlib import Path

import numpy as np

from stc.io.source import Index, Source, ends_early


def open_source(path: Path) -> Source:
    with path.open("rb") as file:
        old = np.lib.format.read_magic(file) == (1, 0)
        read_header = np.lib.format.read_array_header_1_0 if old else np.lib.format.read_array_header_2_0
        shape, _, dtype = read_header(file)
        truncated = ends_early(path, file.tell(), dtype, shape)
    return Source(shape, dtype, partial(_read, path), truncated=truncated)


def _read(path: Path, index: Index) -> np.ndarray:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])
