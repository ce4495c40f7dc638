"""HDF5, with the axis tags of ilastik."""

import json
import re
from functools import partial
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from stc.errors import InputError
from stc.io.axes import named_axes, parse_axistags
from stc.io.rulers import Ruler, attribute_rulers, ruler
from stc.io.source import Index, Source, no_such_array, only_image, unknown_codec


def open_file(path: Path) -> h5py.File:
    try:
        return h5py.File(path, "r")
    except OSError as error:  # ilastik keeps a lock on what it has open; on Windows only the text says so
        if not (isinstance(error, BlockingIOError) or "unable to lock" in str(error).lower()):
            raise
        return h5py.File(path, "r", locking=False)


def open_source(path: Path, inner: str, axistags: bool) -> Source:
    from stc.io.readers.bdv import with_geometry

    return with_geometry(open_array(path, inner, axistags), path)


def is_bdv(file: h5py.File) -> bool:
    return any(re.fullmatch("s[0-9]+", name) and f"{name}/resolutions" in file for name in file)


def open_array(path: Path, inner: str, axistags: bool) -> Source:
    with open_file(path) as file:
        inner = inner.strip("/")
        if isinstance(file.get(inner or "/"), h5py.Group):
            shapes = _shapes(file, inner)
            finest = {
                name: each for name, each in shapes.items() if name.endswith("/0/cells") and is_bdv(file)
            }
            inner = only_image(path, finest or shapes)
        array = file.get(inner)
        if not isinstance(array, h5py.Dataset):
            link = file.get(inner, getlink=True)
            if array is None and isinstance(link, h5py.ExternalLink):
                raise InputError(f"its '{inner}' links to {link.filename}, which is missing. Put it back.")
            raise no_such_array(inner, _shapes(file, ""))
        _check_filters(array)
        shape, attributes = array.shape or (), array.attrs
        # Not through `array.dims`: on labels of a fixed length, the HDF5 library crashes the process.
        names = (np.ravel(attributes.get(key, ())) for key in ("DIMENSION_LABELS", "axis_names"))
        axes = next(filter(None, (named_axes(map(as_text, each), len(shape)) for each in names)), "")
        rulers: tuple[Ruler, ...] = ()
        if axistags and "axistags" in attributes:
            axes, resolutions = parse_axistags(attributes["axistags"], len(shape))
            rulers = tagged_rulers(axes, resolutions, attributes.get("axis_units"))
        if not any(each.unit for each in rulers):
            rulers = attribute_rulers(attributes)
        return Source(shape, array.dtype, partial(_read, path, inner), axes, rulers, inner=inner)


def as_text(value: Any) -> str:
    """h5py gives some strings as bytes."""
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def tagged_rulers(axes: str, resolutions: list[Any], axis_units: Any) -> tuple[Ruler, ...]:
    """ilastik's resolutions, which mean something only together with its JSON of units by axis."""
    try:
        units = dict(json.loads(axis_units))
    except (TypeError, ValueError, RecursionError):
        return ()
    return tuple(ruler(size, units.get(axis)) for axis, size in zip(axes, resolutions, strict=True))


def _shapes(file: h5py.File, inner: str) -> dict[str, tuple[int, ...]]:
    """The numeric arrays under a group, by their path in this file, even where they lie in another."""
    group, shapes = file[inner or "/"], {}
    seen: set[h5py.Dataset] = set()  # an array may have several names

    def note(name: str, _: Any) -> None:
        node = group.get(name)
        if isinstance(node, h5py.Dataset) and node.dtype.kind in "buif" and node not in seen:
            seen.add(node)
            shapes[f"{inner}/{name}".lstrip("/")] = node.shape or ()

    group.visititems_links(note)
    return shapes


def _check_filters(array: h5py.Dataset) -> None:
    properties = array.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise unknown_codec(f"the HDF5 filter {code} {as_text(name)[:20]}".strip())


def _read(path: Path, name: str, index: Index) -> np.ndarray:
    with open_file(path) as file:
        return file[name][index]
