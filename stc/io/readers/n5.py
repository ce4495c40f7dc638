"""N5, and the first level of its pyramids. Its attributes list the axes from x to z."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from stc.errors import InputError
from stc.io.axes import named_axes
from stc.io.readers import volumes
from stc.io.rulers import CENTRE, CORNER, Ruler, attribute_rulers, counted_from, finite, listed_rulers
from stc.io.source import Index, Source, no_such_array, only_image, unknown_codec
from stc.io.stores import is_n5_array
from stc.io.texts import read_object

# The compressions that tensorstore decodes, and the settings that it knows. It refuses any others.
_COMPRESSIONS = ("raw", "gzip", "bzip2", "xz", "blosc", "zstd")
_SETTINGS = ("type", "useZlib", "cname", "clevel", "shuffle")
ASSIGNMENT = "fragment-segment-assignment"
NO_SEGMENT = 2**64 - 4  # from here on, Paintera's ids stand for "transparent", "outside" and the like
_GEOMETRY = ("axes", "pixelResolution", "resolution", "voxel_size", "offset", "units", "unit")


def open_source(path: Path, inner: str) -> Source:
    if not (path / inner).is_dir():
        raise no_such_array(inner, _shapes(path, ""))
    if "painteraData" in _attributes(path / inner) and (path / inner / "data").is_dir():
        inner = str(PurePosixPath(inner, "data"))
    if not is_n5_array(path / inner):
        inner = only_image(path, _shapes(path, inner))
    attributes = _attributes(path / inner)
    array = volumes.open_array(spec := _spec(path / inner))
    if not _has_chunks(path / inner, array.ndim):
        levels = sorted(level for level in (path / inner).parent.glob("s[0-9]*") if inner)
        raise volumes.no_chunks(inner, [str(level) for level in levels if _has_chunks(level, array.ndim)])
    groups = [path / group for group in reversed(PurePosixPath(inner).parents)] or [path.parent]
    chain = [*map(_attributes, groups), attributes]
    chain[0] = chain[0] if inner else {k: v for k, v in chain[0].items() if k not in _GEOMETRY}
    source = source_of(array, partial(volumes.read_window, spec), chain, (path / inner).name)
    source = replace(source, inner=inner)
    for group in (path / inner).parents[:2]:
        if (table := group / ASSIGNMENT).is_dir() and is_n5_array(table):
            return _with_merges(source, path / inner, table)
    return source


def source_of(
    array: Any, read: Callable[[Index], np.ndarray], chain: list[dict[str, Any]], name: str
) -> Source:
    names, rulers = _geometry(chain, name)
    rulers = tuple(each if each.origin == CENTRE else replace(each, origin=CORNER) for each in rulers)
    return Source(array.shape, array.dtype.numpy_dtype, read, named_axes(names, array.ndim), rulers)


def _with_merges(source: Source, folder: Path, table: Path) -> Source:
    """Paintera stores fragments, and beside them a table of the segment that each has been merged into."""
    pairs = volumes.open_array(_spec(table)).read().result().astype(np.uint64)
    if pairs.size and (pairs.ndim != 2 or len(pairs) != 2):
        raise InputError(f"its {ASSIGNMENT} is no table of pairs. Commit it again in Paintera.")
    pairs = pairs.reshape(2, -1)
    read = partial(_read_merged, source.read, *pairs[:, pairs[0].argsort()])
    return replace(source, dtype=np.dtype(np.uint64), read=read, files=(folder, table))


def _read_merged(
    read: Callable[[Index], np.ndarray], fragments: np.ndarray, segments: np.ndarray, index: Index
) -> np.ndarray:
    ids = read(index).astype(np.uint64)
    if len(fragments):
        rows = np.searchsorted(fragments, ids).clip(max=len(fragments) - 1)
        ids = np.where(fragments[rows] == ids, segments[rows], ids)
    return np.where(ids >= NO_SEGMENT, np.uint64(0), ids)


def _spec(folder: Path) -> dict[str, Any]:
    return spec_of(_attributes(folder), volumes.local_folder(folder))


def spec_of(attributes: dict[str, Any], kvstore: dict[str, Any]) -> dict[str, Any]:
    if attributes.get("isLabelMultiset"):
        raise InputError("holds Paintera's label multisets. Export them from Paintera as plain labels.")
    return {"driver": "n5", "kvstore": kvstore, "metadata": _layout(attributes)}


def _attributes(folder: Path) -> dict[str, Any]:
    return read_object(folder / "attributes.json")


def _shapes(path: Path, inner: str) -> dict[str, tuple[int, ...]]:
    """The arrays under a group. A pyramid counts as its first level."""
    if is_n5_array(path / inner):
        return {inner: tuple(_attributes(path / inner)["dimensions"][::-1])}
    children = sorted(child.name for child in (path / inner).iterdir() if child.is_dir())
    if levels := [child for child in children if re.fullmatch("s[0-9]+", child)]:
        children = [min(levels, key=lambda level: int(level[1:]))]
    elif "0" in children and not _attributes(path / inner / "0") and _has_chunks(path / inner, None):
        raise InputError(f"the attributes.json of '{inner or '.'}' is missing or damaged. Copy it again.")
    found = (_shapes(path, str(PurePosixPath(inner, child))) for child in children)
    return {name: shape for shapes in found for name, shape in shapes.items()}


def _has_chunks(folder: Path, depth: int | None) -> bool:
    """Whether a file lies `depth` numbered folders down, or any number of them for None."""
    numbered = (entry for entry in folder.iterdir() if entry.name.isdigit())
    below = depth and depth - 1
    return any(_has_chunks(entry, below) if entry.is_dir() else not below for entry in numbered)


def _layout(attributes: dict[str, Any]) -> dict[str, Any]:
    """Only what is needed to decode the chunks, as tensorstore is strict about all else that it knows."""
    compression = attributes.get("compression") or {"type": attributes.get("compressionType", "raw")}
    if compression["type"] not in _COMPRESSIONS:
        raise unknown_codec(compression["type"])
    layout = {key: attributes[key] for key in ("dimensions", "blockSize", "dataType")}
    return layout | {"compression": {key: compression[key] for key in _SETTINGS if key in compression}}


def _geometry(chain: list[dict[str, Any]], name: str) -> tuple[list[str], tuple[Ruler, ...]]:
    """Returns axis names and rulers in NumPy's order.

    `chain` has the attributes of the groups that the array `name` inherits from, and last its own.
    """
    own = chain[-1]
    transform = own.get("transform")
    if isinstance(transform, dict) and "scale" in transform:  # COSEM's, already in NumPy's order by default
        order = -1 if transform.get("ordering", transform.get("order")) == "F" else 1
        rulers = listed_rulers(
            transform["scale"], transform.get("units", "nm"), transform.get("translate", ())
        )
        return transform.get("axes", [])[::order], counted_from(CENTRE, rulers[::order])
    stated = {key: value for group in chain for key, value in group.items() if key in _GEOMETRY}
    names, viewers = list(stated.get("axes", ()))[::-1], stated.get("pixelResolution")
    if "resolution" in own or "voxel_size" in own:  # of this very level
        return names, attribute_rulers(stated)[::-1]
    if isinstance(viewers, dict):
        rulers = listed_rulers(viewers.get("dimensions", ()), viewers.get("unit"), stated.get("offset", ()))
    else:  # a bare list of N5 Viewer's is in microns
        rulers = listed_rulers(viewers, "um") if viewers else attribute_rulers(stated)
    factors = _factors(chain[-2], own, name, len(rulers))
    if factors is None:  # the size is unknown, unless the level states it itself
        return names, rulers[::-1] if "pixelResolution" in own else ()
    scaled = [replace(each, step=each.step * factor) for each, factor in zip(rulers, factors, strict=True)]
    return names, tuple(scaled[::-1])


def downsampling(array: Path, count: int) -> list[float] | None:
    """How much coarser than the first level an array is along `count` axes. None if nothing says so."""
    return _factors(_attributes(array.parent), _attributes(array), array.name, count)


def _factors(group: dict[str, Any], own: dict[str, Any], name: str, count: int) -> list[float] | None:
    level, factors = int(name[1:]) if re.fullmatch("s[0-9]+", name) else 0, own.get("downsamplingFactors")
    table = group.get("downsamplingFactors", group.get("scales")) or []
    if factors is None and np.ndim(table) == 2 and level < len(table):
        factors = table[level]
    if factors is None or np.shape(factors) != (count,):
        return None if level else [1.0] * count
    return [finite(factor) or 1.0 for factor in factors]
