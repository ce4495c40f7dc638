"""Zarr 2 and 3, and the full resolution of an OME-Zarr image."""

import json
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr

from stc.errors import InputError
from stc.io.axes import parse_axistags, valid
from stc.io.paths import is_zarr
from stc.io.source import Index, Source, only_image
from stc.io.units import attribute_spacing, nanometres


def open_source(path: Path, inner: str) -> Source:
    if not is_zarr(path / inner):
        raise InputError(f"has no array '{inner}'. It holds: {', '.join(list(_shapes(path, ''))[:6])}.")
    if isinstance(_open(path / inner), zarr.Group):
        inner = only_image(path, _shapes(path, inner))
    array = _open(path / inner)
    assert isinstance(array, zarr.Array)
    stored: Any = array.metadata.to_dict()
    codecs = {key: stored.get(key) for key in ("filters", "compressor", "codecs")}
    if "pickle" in json.dumps(codecs, default=repr).lower():
        raise InputError("is stored as pickles, which can run code. Save it with another codec.")
    attributes: dict[str, Any] = dict(array.attrs)
    names = stored.get("dimension_names") or attributes.get("_ARRAY_DIMENSIONS") or ()
    axes, spacing = _ome(path, inner)
    if not axes and "axistags" in attributes:
        tags = attributes["axistags"]
        axes, _ = parse_axistags(tags if isinstance(tags, str) else json.dumps(tags), array.ndim)
    axes = axes or "".join(str(name)[:1].lower() for name in names)
    axes = axes if valid(axes, array.ndim) else ""
    spacing = spacing or attribute_spacing(attributes)
    return Source(
        array.shape, np.dtype(array.dtype), partial(_read, path / inner), axes, spacing, inner=inner
    )


def _open(folder: Path) -> zarr.Array | zarr.Group:
    return zarr.open(zarr.storage.LocalStore(folder, read_only=True), mode="r")


def _multiscale(node: zarr.Array | zarr.Group) -> dict[str, Any] | None:
    attributes: dict[str, Any] = dict(node.attrs)
    multiscales = attributes.get("ome", attributes).get("multiscales")
    return multiscales[0] if multiscales else None


def _shapes(path: Path, inner: str) -> dict[str, tuple[int, ...]]:
    """The arrays under a node. A pyramid counts as its first level, and the labels inside it not at all."""
    node = _open(path / inner)
    if isinstance(node, zarr.Array):
        return {inner: node.shape}
    if multiscale := _multiscale(node):
        children = [multiscale["datasets"][0]["path"]]
    else:
        children = sorted(child.name for child in (path / inner).iterdir() if is_zarr(child))
    return {
        name: shape
        for child in children
        for name, shape in _shapes(path, str(PurePosixPath(inner, child))).items()
    }


def _ome(path: Path, inner: str) -> tuple[str, tuple[float | None, ...]]:
    """Axes and spacing of an array, from the pyramid that lists it."""
    for parent in PurePosixPath(inner).parents:
        multiscale = _multiscale(_open(path / parent)) if is_zarr(path / parent) else None
        for level in multiscale["datasets"] if multiscale else ():
            if multiscale and parent / level["path"] == PurePosixPath(inner):
                return _level(multiscale, level)
    return "", ()


def _level(multiscale: dict[str, Any], level: dict[str, Any]) -> tuple[str, tuple[float | None, ...]]:
    # Version 0.3 lists bare names, and those before it always have five axes.
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]
    steps = [*level.get("coordinateTransformations", ()), *multiscale.get("coordinateTransformations", ())]
    scales = [step["scale"] for step in steps if len(step.get("scale", ())) == len(axes)]
    letters = "".join(
        {"channel": "c", "time": "t"}.get(a.get("type", ""), a["name"][:1].lower()) for a in axes
    )
    if not scales:
        return letters, ()
    return letters, tuple(map(nanometres, np.prod(scales, axis=0), (axis.get("unit") for axis in axes)))


def _read(folder: Path, index: Index) -> np.ndarray:
    return np.asarray(zarr.open_array(zarr.storage.LocalStore(folder, read_only=True), mode="r")[index])
