"""Lengths from metadata in nanometres, and which of them to believe."""

import logging
import math
from typing import Any

import numpy as np

from stc.errors import InputError

log = logging.getLogger(__name__)

# Outside this range lie the values that programs write when they know none: 1 angstrom, 1 micron, 72 dpi.
SMALLEST, LARGEST = 0.25, 100.0
# nm, both excluded: ImageJ and others write a spacing of 1 nm or 1 micron when they know none.
THINNEST, THICKEST = 1.0, 1000.0
USUAL_THICKNESS = 30.0  # nm
PRINTED = 1e4  # nm; larger pixels are those of a screen, a printer or a camera's chip

_UNITS = {
    1e-3: "pm picometer",
    0.1: "a å angstrom ångström",
    1.0: "nm nanometer",
    1e3: "um µm μm micron micrometer",
    1e6: "mm millimeter",
    1e7: "cm centimeter",
    2.54e7: "in inch",
    1e9: "m meter",
}
_NANOMETRES = {name: size for size, names in _UNITS.items() for name in names.split()}


def nanometres(size: Any, unit: Any) -> float | None:
    """None where the size is missing or the unit unknown."""
    name = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    name = name.strip().lower().replace("metre", "meter").removesuffix("s")
    for escape, letter in (("\\u00b5", "u"), ("\\u03bc", "u"), ("\\u00c5", "a"), ("\\u212b", "a")):
        name = name.replace(escape, letter)  # ImageJ escapes everything outside ASCII
    try:
        length = float(size) * _NANOMETRES[name]
    except (KeyError, TypeError, ValueError, OverflowError):
        return None
    return length if 0 < length < math.inf else None


def stored_pixel_size(height: float | None, width: float | None, name: str) -> float | None:
    """The side of a pixel, if the file gives one that an electron microscope can have."""
    if height is None or width is None:
        return None
    # Rationals and float32 leave noise in the last digits.
    height, width = float(f"{height:.5g}"), float(f"{width:.5g}")
    if not (SMALLEST <= height <= LARGEST and SMALLEST <= width <= LARGEST):
        if width < PRINTED and width not in _UNITS and not SMALLEST <= width <= LARGEST:
            log.warning(
                "%s: its pixels of %s are no size for outlining neurons, which takes %g to %g nm, so the "
                "size is ignored. If the file is wrong, set pixel_size= in nm.",
                *(name, f"{width / 1e3:.2g} \u00b5m" if width > 1e3 else f"{width:g} nm", SMALLEST, LARGEST),
            )
        return None
    if not math.isclose(height, width, rel_tol=0.05):
        log.warning(
            "%s: its pixels of %g x %g nm are not square, so their size is ignored. Set pixel_size= in nm.",
            *(name, height, width),
        )
        return None
    return width


def stored_thickness(spacing: float | None) -> float | None:
    """The spacing of sections, if the file gives one that a knife or an ion beam can cut."""
    rounded = float(f"{spacing or 0:.5g}")
    return rounded if THINNEST < rounded < THICKEST else None


def spacing(thickness: float | None, name: object, option: str = "section_thickness") -> float:
    """The nm from one section to the next, for linking."""
    if thickness is None:
        log.warning(
            "%s: the spacing of its sections is unknown, so %g nm is assumed. "
            "If it is another, give it in nm with %s=.",
            *(name, USUAL_THICKNESS, option),
        )
    return thickness or USUAL_THICKNESS


def check_thickness(thickness: Any) -> None:
    number = isinstance(thickness, int | float | np.number) and not isinstance(thickness, bool)
    if thickness is not None and not (number and THINNEST <= thickness <= THICKEST):
        raise InputError(
            f"section_thickness={thickness} is no spacing of EM sections. Give one number in nm, "
            f"from {THINNEST:g} to {THICKEST:g}."
        )


def check_pixel_size(size: Any) -> None:
    number = isinstance(size, int | float | np.number) and not isinstance(size, bool)
    if size is not None and not (number and SMALLEST <= size <= LARGEST):
        raise InputError(
            f"pixel_size={size} is not the size of an EM pixel. Give one number in nm, "
            f"from {SMALLEST:g} to {LARGEST:g}."
        )
