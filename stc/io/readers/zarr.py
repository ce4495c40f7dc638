"""Zarr 2 and 3, and the full resolution of an OME-Zarr image."""

import json
import re
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np
import zarr

from stc.errors import InputError
from stc.io.axes import named_axes, parse_axistags
from stc.io.rulers import CENTRE, Ruler, attribute_rulers, finite
from stc.io.source import Index, Source, no_such_array, only_image, unknown_codec
from stc.io.stores import is_zarr
from stc.io.texts import read_object

Level = tuple[list[str], tuple[Ruler, ...]]  # the axis names and rulers that a pyramid gives an array


def open_source(path: Path, inner: str, axistags: bool) -> Source:
    if not is_zarr(path / inner):
        raise no_such_array(inner, _shapes(path, ""))
    if isinstance(_open(path / inner), zarr.Group):
        inner = only_image(path, _shapes(path, inner))
    array = _open(path / inner)
    assert isinstance(array, zarr.Array)
    stored: Any = array.metadata.to_dict()
    codecs = {key: stored.get(key) for key in ("filters", "compressor", "codecs")}
    if "pickle" in json.dumps(codecs, default=repr).lower():
        raise InputError("is stored as pickles, which can run code. Save it with another codec.")
    axes, rulers = geometry(dict(array.attrs), stored, _ome(path, inner), axistags)
    return Source(array.shape, np.dtype(array.dtype), partial(_read, path / inner), axes, rulers, inner=inner)


def geometry(
    attributes: dict[str, Any], stored: dict[str, Any], ome: Level, axistags: bool = True
) -> tuple[str, tuple[Ruler, ...]]:
    """Returns the axes and rulers of an array, from its attributes, its metadata and its pyramid."""
    (names, rulers), count = ome, len(stored["shape"])
    axes = named_axes(names, count)
    if not axes and axistags and "axistags" in attributes:
        tags = attributes["axistags"]
        axes, _ = parse_axistags(tags if isinstance(tags, str) else json.dumps(tags), count)
    listed = (attributes.get(key) for key in ("_ARRAY_DIMENSIONS", "axis_names", "axes"))
    names = stored.get("dimension_names") or next((each for each in listed if isinstance(each, list)), [])
    return axes or named_axes(names, count), rulers or attribute_rulers(attributes)


def _open(folder: Path) -> zarr.Array | zarr.Group:
    for name in ("zarr.json", ".zarray", ".zgroup", ".zattrs", ".zmetadata"):
        read_object(folder / name)  # Zarr itself would read one of any size
    try:
        return zarr.open(zarr.storage.LocalStore(folder, read_only=True), mode="r")
    except (ValueError, KeyError) as error:
        # The class and the wording of this error change between releases, but it always names the codec.
        stored = "".join(
            p.read_text("utf-8") for p in (folder / ".zarray", folder / "zarr.json") if p.is_file()
        )
        for name in re.findall(r'"(?:id|name)"\s*:\s*"([^"]+)"', stored):
            if "codec" in repr(error).lower() and name in re.split(r"[\s'\"\\]+", str(error)):
                raise unknown_codec(name) from None
        raise


def multiscale_of(attributes: dict[str, Any]) -> dict[str, Any] | None:
    multiscales = attributes.get("ome", attributes).get("multiscales")
    return multiscales[0] if multiscales else None


def _shapes(path: Path, inner: str) -> dict[str, tuple[int, ...]]:
    """The arrays under a node. A pyramid counts as its first level, and the labels inside it not at all."""
    node = _open(path / inner)
    if isinstance(node, zarr.Array):
        return {inner: node.shape}
    if multiscale := multiscale_of(dict(node.attrs)):
        children = [multiscale["datasets"][0]["path"]]
    else:
        children = sorted(child.name for child in (path / inner).iterdir() if is_zarr(child))
    return {
        name: shape
        for child in children
        for name, shape in _shapes(path, str(PurePosixPath(inner, child))).items()
    }


def _ome(path: Path, inner: str) -> Level:
    groups = (parent for parent in PurePosixPath(inner).parents if is_zarr(path / parent))
    return level_in({group: dict(_open(path / group).attrs) for group in groups}, PurePosixPath(inner))


def level_in(groups: dict[PurePosixPath, dict[str, Any]], array: PurePosixPath) -> Level:
    """Returns what the pyramid that lists an array says of it. `groups` has their attributes."""
    for group, attributes in groups.items():
        if multiscale := multiscale_of(attributes):
            for level in multiscale["datasets"]:
                if group / level["path"] == array:
                    return _level(multiscale, level)
    return [], ()


def _level(multiscale: dict[str, Any], level: dict[str, Any]) -> Level:
    # Version 0.3 lists bare names, and those before it always have five axes.
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscale.get("axes", "tczyx")]
    names = [axis["type"] if axis.get("type") in ("channel", "time") else axis["name"] for axis in axes]
    spatial = [i for i, axis in enumerate(axes) if axis.get("type") == "space"]
    if not named_axes(names, len(names)):  # names are free; the order z, y, x is what is recommended
        for i, letter in zip(reversed(spatial), "xyz", strict=False):
            names[i] = letter
    steps = [*level.get("coordinateTransformations", ()), *multiscale.get("coordinateTransformations", ())]
    return names, _rulers(steps, [axis.get("unit") for axis in axes])


def _rulers(steps: list[dict[str, Any]], units: list[str | None]) -> tuple[Ruler, ...]:
    """Applies the transformations in turn. Units are kept, as some viewers go by the numbers alone."""
    scale, translation = np.ones(len(units)), np.zeros(len(units))
    scales = [step.get("scale", ()) for step in steps if step.get("type", "scale") == "scale"]
    if {len(each) for each in scales} != {len(units)}:  # none, or one that is kept in a file of its own
        return ()
    for step in steps:
        if "scale" in step:
            factors = list(map(finite, step["scale"]))
            scale, translation = scale * factors, translation * factors
        elif len(step.get("translation", ())) == len(units):
            translation = translation + list(map(finite, step["translation"]))
    stated = zip(scale.tolist(), translation.tolist(), units, strict=True)
    return tuple(Ruler(step, start, unit, CENTRE) if step > 0 else Ruler() for step, start, unit in stated)


def _read(folder: Path, index: Index) -> np.ndarray:
    return np.asarray(zarr.open_array(zarr.storage.LocalStore(folder, read_only=True), mode="r")[index])
