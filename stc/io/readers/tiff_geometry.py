"""What the tags of a TIFF say about the size and place of its pixels, and about a data bar."""

import math
from typing import Any
from xml.etree.ElementTree import Element

import numpy as np

from stc.io.rulers import Ruler, Rulers, finite, ruler
from stc.io.texts import DamagedXml, parse_xml
from stc.io.units import nanometres

_RESOLUTION_UNITS = {2: "inch", 3: "cm", 4: "mm", 5: "um"}
_ZEISS_WIDTH = 1024  # pixels; Zeiss's older entry is the size that a pixel would have at this width
_GATAN = ((65010, 65004), (65009, 65003))  # DigitalMicrograph's tags of the step and its unit, along y and x
_FIBICS_XML = 51023  # the tag of Zeiss Atlas


def stated_rulers(file: Any, page: Any, of_ome: Rulers) -> Rulers:
    """Along z, y and x. A user's calibration goes before the microscope's, and that before a resolution."""
    imagej = file.imagej_metadata or {}
    tagged = _resolution_rulers(page, imagej)
    choices = [of_ome, (Ruler(), *_microscope_rulers(file, page)), tagged]
    if nanometres(1, imagej.get("unit")):
        choices.insert(1, tagged)
    z, y, x = (next((each for each in axis if each.unit), axis[-1]) for axis in zip(*choices, strict=True))
    return z, y, x


def data_bar(file: Any, page: Any) -> int:
    """The rows that FEI adds under the scan. Its tag stays when they are left out or cropped away."""
    fei = file.fei_metadata or {}
    rows = int(finite(fei.get("PrivateFei", {}).get("DatabarHeight")))
    scanned = fei.get("Image", {}).get("ResolutionY", page.imagelength - rows)
    return rows if 0 < rows < page.imagelength and scanned == page.imagelength - rows else 0


def _resolution_rulers(page: Any, imagej: dict[str, Any]) -> Rulers:
    """From the standard tags, and from what ImageJ's description adds to them."""
    unit = imagej.get("unit") or _RESOLUTION_UNITS.get(page.tags.valueof("ResolutionUnit", 2))

    def along(axis: str) -> Ruler:
        if axis == "z":
            step = imagej.get("spacing")
        else:
            pixels, length = np.resize(page.tags.valueof(f"{axis.upper()}Resolution", (0, 0)), 2)
            step = length / pixels if pixels else None
        # ImageJ's origin is the pixel at which the coordinate is zero.
        return ruler(step, imagej.get(f"{axis}unit", unit)).starting_at(-finite(imagej.get(f"{axis}origin")))

    return along("z"), along("y"), along("x")


def _microscope_rulers(file: Any, page: Any) -> tuple[Ruler, Ruler]:
    """Along y and x, from the private tags of FEI, Gatan, Zeiss SmartSEM and Zeiss Atlas."""
    fei, zeiss = file.fei_metadata or {}, file.sem_metadata or {}
    for scan in (fei.get(name, {}) for name in ("Scan", "EScan", "IScan")):
        if width := scan.get("PixelWidth"):
            return ruler(scan.get("PixelHeight", width), "m"), ruler(width, "m")
    for key, factor in (("ap_image_pixel_size", 1), ("ap_pixel_size", _ZEISS_WIDTH / page.imagewidth)):
        if len(zeiss.get(key, ())) == 3:
            _, size, unit = zeiss[key]
            return (ruler(finite(size) * factor, unit),) * 2
    y, x = (ruler(*map(page.tags.valueof, codes)) for codes in _GATAN)
    if y.unit and x.unit:
        return y, x
    # Atlas gives the step from one column to the next as a vector, in microns.
    atlas = _xml(file.pages.first.tags.valueof(_FIBICS_XML, ""))
    return (ruler(math.hypot(*(finite(atlas.findtext(f"Scan/U{axis}")) for axis in "xy")), "um"),) * 2


def _xml(text: Any) -> Element:
    """An empty element where the text is no XML."""
    try:
        return parse_xml(text.rstrip("\0") if isinstance(text, str) else bytes(text).rstrip(b"\0"))
    except (DamagedXml, TypeError):
        return Element("none")
