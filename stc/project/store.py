"""Named files of arrays or JSON, in a folder or in memory. Each appears whole or not at all."""

import functools
import hashlib
import json
import shutil
import zipfile
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stc.errors import InputError
from stc.io.texts import parse_json, read_small
from stc.io.writers import atomic, write_json

FORMAT = 1  # it is part of every hash, so raising it also makes jobs redo their unfinished stages
CHECK = "checksum"  # the key, in each JSON file; an archive of arrays has its own
LARGEST_RECORD = 2**28  # bytes of JSON; that of a job with half a million sections

Arrays = dict[str, np.ndarray]


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, sort_keys=True).encode()).hexdigest()[:20]


def remove(path: Path, scratch: Path) -> None:
    """Removes a file or a folder so that no half of it is ever left under its name."""
    if path.is_dir() and not path.is_symlink():
        shutil.rmtree(scratch / "removed", ignore_errors=True)
        shutil.rmtree(path.rename(scratch / "removed"))
    else:
        path.unlink(missing_ok=True)


@dataclass(frozen=True, eq=False)
class Store:
    path: Path
    scratch: Path | None = None  # where a file lies until it is whole
    memory: dict[Path, Any] | None = None  # takes the place of the disk

    @classmethod
    def in_memory(cls) -> "Store":
        return cls(Path(), None, {})

    def __truediv__(self, name: str) -> "Store":
        return replace(self, path=self.path / name)

    def has(self, name: str) -> bool:
        return (self.path / name).exists() if self.memory is None else self.path / name in self.memory

    def save(self, name: str, content: Any, compress: bool = False) -> None:
        """Writes .json, or named arrays as .npz, at a level of compression five times as fast as NumPy's."""
        path, kind = self.path / name, zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
        if self.memory is not None:
            self.memory[path] = json.loads(json.dumps(content)) if name.endswith(".json") else content
            return
        path.parent.mkdir(parents=True, exist_ok=True)
        if name.endswith(".json"):
            write_json(path, content | {CHECK: digest(json.loads(json.dumps(content)))}, self.scratch)
            return
        with atomic(path, self.scratch) as file, zipfile.ZipFile(file, "w", kind, compresslevel=1) as archive:
            for key, array in content.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    def load(self, name: str, prefix: str = "") -> Any:
        """Reads a file. Of its arrays, only those whose names start with `prefix` need be there.

        The caller may change none of them.
        """
        path = self.path / name
        if self.memory is not None:
            return self.memory[path]
        try:
            if name.endswith(".json"):
                content = parse_json(read_small(path, LARGEST_RECORD))
                if content.pop(CHECK) != digest(content) and content.get("format", 0) <= FORMAT:
                    raise ValueError
                return content
            with np.load(path) as arrays:
                return {key: arrays[key] for key in arrays if key.startswith(prefix)}
        except PermissionError:
            raise
        except Exception:  # of which a damaged archive raises nearly every kind
            raise InputError(
                f"{path} is missing or damaged. If a run has changed the result, open it again; "
                "if not, copy it again, or run stc-infer with overwrite=true."
            ) from None


class Cache:
    """A cache of the files that were last loaded. It reaches another process empty."""

    def __init__(self, size: int) -> None:
        self._size = size
        self.load = functools.lru_cache(size)(Store.load)

    def __reduce__(self) -> tuple[type, tuple[int]]:
        return Cache, (self._size,)
