"""What N5 and Neuroglancer precomputed share: tensorstore, and axes that run from x to z."""

from pathlib import Path
from typing import Any

import numpy as np

from stc.errors import InputError
from stc.io.source import Index


def local_folder(folder: Path) -> dict[str, str]:
    """A key-value store that is spelt out, since tensorstore would take a string for a URL."""
    return {"driver": "file", "path": f"{folder.resolve().as_posix()}/"}


def open_array(spec: dict[str, Any], context: Any = None) -> Any:
    """The array in NumPy's order of axes, counted from 0. All its metadata is in `spec`."""
    import tensorstore

    opened = tensorstore.open(spec, open=True, read=True, assume_metadata=True, context=context)
    return opened.result().T.translate_to[0]


def read_window(spec: dict[str, Any], index: Index) -> np.ndarray:
    return open_array(spec)[index].read().result()


def no_chunks(level: str, others: list[str]) -> InputError:
    """Absent chunks read as zeros, so a level without any would pass for a blank volume."""
    way_out = f"Name a level that has some, such as {others[0]}" if others else "Copy or export it again."
    return InputError(
        f"has no chunks in '{level or '.'}' under the names that its metadata implies. {way_out}"
    )
