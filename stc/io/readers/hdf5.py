"""HDF5, with the axis tags of ilastik."""

import json
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stc.errors import InputError
from stc.io.axes import parse_axistags, valid
from stc.io.source import Index, Source, only_image
from stc.io.units import attribute_spacing, nanometres


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except BlockingIOError:  # ilastik keeps a lock on what it has open
        return h5py.File(path, "r", locking=False)


def open_source(path: Path, inner: str, axistags: bool) -> Source:
    with open_file(path) as file:
        node = file.get(inner or "/")
        if node is None:
            held = ", ".join(list(_shapes(file))[:6]) or "no arrays"
            raise InputError(f"has no data set '{inner}'. It holds: {held}.")
        if isinstance(node, h5py.Group):
            node = file[only_image(path, _shapes(node))]
        shape, attributes = node.shape or (), node.attrs
        axes = "".join(axis.label[:1].lower() for axis in node.dims)
        axes = axes if valid(axes, len(shape)) else ""
        spacing: tuple[float | None, ...] = ()
        if axistags and "axistags" in attributes:
            axes, resolutions = parse_axistags(attributes["axistags"], len(shape))
            spacing = tagged_spacing(axes, resolutions, attributes.get("axis_units"))
        if not any(spacing):
            spacing = attribute_spacing(attributes)
        name = inner.strip("/") if node == file.get(inner or "/") else node.name.strip("/")
        return Source(shape, node.dtype, partial(_read, path, name), axes, spacing, inner=name)


def tagged_spacing(axes: str, resolutions: list[Any], axis_units: Any) -> tuple[float | None, ...]:
    """ilastik's resolutions, which mean something only together with its JSON of units by axis."""
    try:
        units = dict(json.loads(axis_units))
    except (TypeError, ValueError):
        return ()
    return tuple(nanometres(size, units.get(axis)) for axis, size in zip(axes, resolutions, strict=True))


def _shapes(group: h5py.Group) -> dict[str, tuple[int, ...]]:
    shapes = {}

    def note(_: str, node: h5py.HLObject) -> None:
        if isinstance(node, h5py.Dataset) and node.dtype.kind in "buif":
            shapes[node.name.strip("/")] = node.shape or ()

    group.visititems(note)
    return shapes


def _read(path: Path, name: str, index: Index) -> np.ndarray:
    with open_file(path) as file:
        return file[name][index]
