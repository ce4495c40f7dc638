"""BigDataViewer: an XML file with the geometry, beside an HDF5 or N5 file with the pixels."""

import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from stc.errors import InputError
from stc.io.readers import hdf5, n5
from stc.io.rulers import Ruler, finite, ruler
from stc.io.source import Index, Source, reading
from stc.io.texts import parse_xml, read_small
from stc.io.values import as_unsigned

CELLS = re.compile(r"t(?P<time>[0-9]+)/s(?P<setup>[0-9]+)/(?P<level>[0-9]+)/cells")
BLOCKS = re.compile(r"setup(?P<setup>[0-9]+)/timepoint(?P<time>[0-9]+)/s(?P<level>[0-9]+)")


def open_source(path: Path, inner: str) -> Source:
    """From its XML file."""
    root = parse_xml(read_small(path))
    if not (pixels := _pixels_of(path, root)):
        raise InputError("is no XML file of BigDataViewer with HDF5 or N5. Give the file with the pixels.")
    if not pixels.exists():
        raise InputError(f"its pixels are in {pixels}, which is missing. Put that back.")
    if pixels.is_dir():
        source = n5.open_source(pixels, inner)
        factors = n5.downsampling(pixels / source.inner, 3) or [0.0] * 3
        return replace(_placed(source, root, BLOCKS, factors), files=(path, pixels / source.inner))
    return replace(with_geometry(hdf5.open_array(pixels, inner, False), pixels, root), files=(path, pixels))


def with_geometry(source: Source, path: Path, root: Element | None = None) -> Source:
    """For an array of its HDF5 file, which keeps unsigned values in a signed type. Others are unchanged."""
    if not (found := CELLS.fullmatch(source.inner)):
        return source
    with hdf5.open_file(path) as file:
        if not hdf5.is_bdv(file):
            return source
        group = file[f"s{found['setup']}"]
        factors, stated = (
            group["resolutions"][int(found["level"])].tolist(),
            group.attrs.get("dataType", "uint16"),
        )
    if source.dtype.kind == "i" and hdf5.as_text(stated).startswith("u"):
        dtype = np.dtype(f"u{source.dtype.itemsize}")
        source = replace(source, dtype=dtype, read=partial(_read_unsigned, source))
    root = _beside(path) if root is None else root
    return replace(source, axes="zyx") if root is None else _placed(source, root, CELLS, factors)


def _beside(path: Path) -> Element | None:
    """The XML that names this file. One of the same name must be sound, as it is surely meant."""
    for file in sorted(path.parent.glob("*.xml"), key=lambda each: each.stem != path.stem):
        try:
            with reading(file):
                root = parse_xml(read_small(file))
        except InputError:
            if file.stem == path.stem:
                raise
            continue
        if (named := _pixels_of(file, root)) and named.resolve() == path.resolve():
            return root
    return None


def _pixels_of(path: Path, root: Element) -> Path | None:
    name = root.findtext("*/ImageLoader/hdf5") or root.findtext("*/ImageLoader/n5")
    return path.parent / (root.findtext("BasePath") or ".").strip() / name.strip() if name else None


def _placed(source: Source, root: Element, layout: re.Pattern, factors: list[float]) -> Source:
    """All of BigDataViewer's lists run x, y, z."""
    if not (found := layout.fullmatch(source.inner)):
        return source
    setup, time = str(int(found["setup"])), str(int(found["time"]))
    views = (
        each for each in root.iterfind("*/ViewSetups/ViewSetup") if each.findtext("id", "").strip() == setup
    )
    view = next(views, Element(""))
    sizes, unit = view.findtext("voxelSize/size", "").split(), view.findtext("voxelSize/unit")
    affine = np.eye(4)
    for each in root.iterfind("ViewRegistrations/ViewRegistration"):
        for step in (
            each.iterfind("*/affine") if (each.get("setup"), each.get("timepoint")) == (setup, time) else ()
        ):
            affine = affine @ np.reshape([*map(finite, (step.text or "").split()), 0, 0, 0, 1], (4, 4))
    scales = affine.diagonal()[:3]
    is_upright = np.allclose(affine[:3, :3], np.diag(scales)) and (scales > 0).all()
    starts = affine[:3, 3] / scales / np.maximum(factors, 1) if is_upright else np.zeros(3)
    rulers = [Ruler()] * 3
    if len(sizes) == 3:
        rulers = [ruler(finite(size) * factor, unit) for size, factor in zip(sizes, factors, strict=True)]
    placed = tuple(each.starting_at(start) for each, start in zip(rulers, starts, strict=True))
    return replace(source, axes="zyx", rulers=placed[::-1], offset_in_voxels=True)


def _read_unsigned(source: Source, index: Index) -> np.ndarray:
    return as_unsigned(source.read(index))
