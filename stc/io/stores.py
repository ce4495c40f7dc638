"""Folders that are one volume: Zarr, N5, Neuroglancer precomputed and webKnossos."""

import itertools
import os
import re
from pathlib import Path

from stc.io.texts import read_json

PROPERTIES = "datasource-properties.json"  # of webKnossos
DESCRIPTIONS = ("info", "attributes.json", PROPERTIES)
SAMPLE = 256  # entries that are looked at in a folder of chunks, which may have millions


def some_names(folder: Path) -> set[str]:
    """Returns the names of a sample of the folder's entries, or none if it is no folder."""
    if not folder.is_dir():
        return set()
    with os.scandir(folder) as entries:  # pathlib would list them all first
        return {entry.name for entry in itertools.islice(entries, SAMPLE)}


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zarray", ".zgroup"))  # noqa: PTH113


def is_n5_array(folder: Path) -> bool:
    return {"dimensions", "blockSize"} <= read_json(folder / "attributes.json").keys()


def store_format(folder: Path) -> str | None:
    """The name of the reader for a folder that is a store by its own looks."""
    if (folder / PROPERTIES).is_file():
        return "webknossos"
    if is_zarr(folder):
        return "zarr"
    if {"scales", "data_type"} <= read_json(folder / "info").keys():
        return "precomputed"
    if _is_n5_root(folder) or is_n5_array(folder) or is_n5_array(folder / "s0"):
        return "n5"
    return None


def zarr_root(folder: Path) -> Path | None:
    """The root of the Zarr store that a folder is, or lies in."""
    root = None
    for parent in (folder, *folder.parents):
        if parent.suffix.lower() == ".zarr" and (root or is_zarr(parent)):
            return parent
        if is_zarr(parent):
            root = parent
        elif root:
            break
    return root


def volume_root(folder: Path) -> Path | None:
    """The root of the N5 or precomputed volume that a folder is, or lies in."""
    root = next((parent for parent in (folder, *folder.parents) if store_format(parent)), None)
    if root is None or store_format(root) != "n5":
        return None if root is None or is_zarr(root) else root
    # N5 groups need no attributes of their own, and some writers leave out the root's as well.
    if re.fullmatch("s[0-9]+", root.name) and store_format(root.parent) == "n5":
        root = root.parent
    return next((parent for parent in (root, *root.parents) if _is_n5_root(parent)), root)


def _is_n5_root(folder: Path) -> bool:
    return folder.suffix.lower() == ".n5" or "n5" in read_json(folder / "attributes.json")
