"""The XML of an OME-TIFF, which may describe many files, and may lie in another of them or beside them."""

import functools
import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any
from xml.etree.ElementTree import Element

from stc.errors import InputError
from stc.io.readers.tiff_pages import open_quietly
from stc.io.rulers import Ruler, finite, ruler
from stc.io.source import reading
from stc.io.texts import parse_xml, read_small
from stc.io.units import nanometres

COMPANION = ".companion.ome"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Described:
    """One file's image."""

    pixels: Element
    planes: dict[str, list[tuple[int, int]]]  # if its sections lie in several files: by name, each z and page

    def rulers(self, z: int = 0) -> tuple[Ruler, Ruler, Ruler]:
        """Of the part that starts with that section."""
        first = next((e.attrib for e in self.pixels.iterfind("Plane") if e.get("TheZ", "0") == "0"), {})

        def along(axis: str) -> Ruler:
            size, unit = (
                self.pixels.get(f"PhysicalSize{axis}"),
                self.pixels.get(f"PhysicalSize{axis}Unit", "um"),
            )
            # A position without a unit is in the stage's own steps.
            factor = nanometres(1, first.get(f"Position{axis}Unit")) or 0
            return replace(ruler(size, unit), start=finite(first.get(f"Position{axis}")) * factor)

        return along("Z").starting_at(along("Z").start_in_voxels + z), along("Y"), along("X")


def described(path: Path, images: list[Described], height: int, width: int) -> Described:
    """What a file's XML says of its pages of that size. An overview has a pixel size of its own."""
    images = [
        e for e in images if (e.pixels.get("SizeY"), e.pixels.get("SizeX")) == (str(height), str(width))
    ]
    own = (each for each in images if any(e.get("FileName") == path.name for e in each.pixels.iter("UUID")))
    return next((each for each in images if path.name in each.planes), None) or next(
        own, next(iter(images), Described(Element(""), {}))
    )


def files_with(path: Path) -> list[Path]:
    """All that hold sections of the same image as this file, in their order; or else it alone."""
    is_companion = path.name.lower().endswith(COMPANION)
    if not is_companion and not path.name.lower().endswith((".ome.tif", ".ome.tiff", ".ome.btf", ".ome.tf8")):
        return [path]
    try:
        images = _images_in(path, path.stat().st_mtime_ns)
    except InputError:
        if is_companion:
            raise
        return [path]  # it is named when it is opened
    sets = [each.planes for each in images if is_companion or path.name in each.planes]
    if is_companion and not (len(sets) == 1 and sets[0]):
        raise InputError(
            "does not describe one stack of sections in several files. Give the TIFF files themselves."
        )
    return [path.with_name(name) for name in sorted(sets[0], key=sets[0].__getitem__)] if sets else [path]


def xml_of(file: Any) -> str:
    """Also one that is cut short, which tifffile takes for a plain description."""
    text = file.pages.first.description
    return text if text.lstrip().startswith("<") and ("<OME" in text[:2000] or file.is_ome) else ""


def images_of(path: Path, text: str) -> list[Described]:
    root = _parsed(text or "<none/>")
    if not (name := next((Path(each.get("MetadataFile", "")).name for each in root.iter("BinaryOnly")), "")):
        return _listed(root)
    if not path.with_name(name).is_file():
        log.warning("%s: its description is in %s, which is missing. Put that beside it.", path, name)
        return []
    return _images_in(path.with_name(name), path.with_name(name).stat().st_mtime_ns, True)


@functools.lru_cache(2)
def _images_in(path: Path, changed: int, is_last: bool = False) -> list[Described]:
    """Cached, as each of a thousand files may name it."""
    with reading(path):
        if path.name.lower().endswith((".ome", ".xml")):
            return _listed(parse_xml(read_small(path)))
        with open_quietly(path) as file:
            text = xml_of(file) or "<none/>"
        return _listed(_parsed(text)) if is_last else images_of(path, text)


_parsed = functools.lru_cache(2)(parse_xml)


@functools.lru_cache(2)
def _listed(root: Element) -> list[Described]:
    return [Described(pixels, _planes(pixels)) for pixels in root.iter("Pixels")]


def _planes(pixels: Element) -> dict[str, list[tuple[int, int]]]:
    """Empty unless there are several files, of one channel and one time."""
    planes: dict[str, list[tuple[int, int]]] = {}
    for data in pixels.iterfind("TiffData"):
        name = next((Path(each.get("FileName", "")).name for each in data.iterfind("UUID")), "")
        if finite(data.get("FirstC")) or finite(data.get("FirstT")) or name in ("", ".."):
            return {}
        planes.setdefault(name, []).append((int(finite(data.get("FirstZ"))), int(finite(data.get("IFD")))))
    is_plain = finite(pixels.get("SizeT", 1)) == 1 and len(pixels.findall("Channel")) <= 1
    return {name: sorted(each) for name, each in planes.items()} if len(planes) > 1 and is_plain else {}
