"""A data set of webKnossos. Its arrays are padded to whole shards, and a file at its top has the true box."""

from dataclasses import replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

from stc.errors import InputError
from stc.io.foreign import WKW
from stc.io.readers import n5, zarr
from stc.io.rulers import STATED, Ruler, ruler
from stc.io.source import Index, Source, no_such_array, only_image
from stc.io.stores import PROPERTIES, is_n5_array
from stc.io.texts import read_object


def open_source(path: Path, inner: str) -> Source:
    """`inner` may name a layer, and a level of that."""
    properties = read_object(path / PROPERTIES)
    layers, (name, _, wanted) = (
        {each["name"]: each for each in properties["dataLayers"]},
        inner.partition("/"),
    )
    if name and name not in layers:
        raise no_such_array(inner, dict.fromkeys(layers, ()))
    layer = layers[name or only_image(path, dict.fromkeys(layers, (9, 9)))]
    if layer.get("dataFormat") == "wkw":
        raise InputError(WKW.refusal())
    levels = {_name_of(level): level for level in sorted(_levels(layer), key=lambda level: level["mag"])}
    if (wanted := wanted or next(iter(levels))) not in levels:
        raise no_such_array(inner, {f"{layer['name']}/{each}": () for each in levels})
    level, inner = levels[wanted], f"{layer['name']}/{wanted}"
    if "://" in (place := level.get("path") or inner).removeprefix("file://"):
        raise InputError(f"its layer {layer['name']} lies at a web address. Download it first.")
    folder = path / place.removeprefix("file://")
    source = n5.open_source(folder, "") if is_n5_array(folder) else zarr.open_source(folder, "", False)
    axes = _axes(source, level.get("axisOrder"))
    scale, box = properties["scale"], layer["boundingBox"]
    steps, unit = (scale["factor"], scale.get("unit", "nm")) if isinstance(scale, dict) else (scale, "nm")
    sides, rulers = [slice(0, side) for side in source.shape], [Ruler()] * len(axes)
    lengths = box["width"], box["height"], box["depth"]
    for axis, start, length, mag, step in zip(
        "xyz", box["topLeft"], lengths, level["mag"], steps, strict=True
    ):
        at = axes.index(axis)
        sides[at] = slice(start // mag, min(-(-(start + length) // mag), source.shape[at]))
        if not 0 <= sides[at].start < sides[at].stop:
            raise InputError(f"the boundingBox in its {PROPERTIES} lies outside {inner}. Export it again.")
        rulers[at] = replace(ruler(step * mag, unit).starting_at(sides[at].start), origin=STATED)
    shape, read = tuple(side.stop - side.start for side in sides), partial(_read, source, sides)
    files = folder, path / PROPERTIES
    return Source(
        shape, source.dtype, read, axes, tuple(rulers), inner=inner, files=files, offset_in_voxels=True
    )


def _levels(layer: dict[str, Any]) -> list[dict[str, Any]]:
    """Earlier versions list only the factors, and one number for all three axes."""
    levels = layer.get("mags") or [{"mag": each} for each in layer["resolutions"]]
    return [each | {"mag": [each["mag"]] * 3} if isinstance(each["mag"], int) else each for each in levels]


def _name_of(level: dict[str, Any]) -> str:
    factors = level["mag"][: 1 if len({*level["mag"]}) == 1 else 3]
    return PurePosixPath(level.get("path") or "-".join(map(str, factors))).name


def _axes(source: Source, order: dict[str, int] | None) -> str:
    count = len(source.shape)
    if source.axes or not order:
        return source.axes or "cxyz"[-count:]
    shift = count - 1 - max(order.values())  # it counts a channel axis even where there is none
    by_place = {place + shift: axis for axis, place in order.items()}
    return "".join(by_place.get(place, "q") for place in range(count))


def _read(source: Source, sides: list[slice], index: Index) -> Any:
    return source.read(
        tuple(slice(s.start + i.start, s.start + i.stop) for s, i in zip(sides, index, strict=True))
    )
