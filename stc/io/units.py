"""Lengths from metadata in nanometres, and which of them a microscope can have."""

import math
from typing import Any

import numpy as np

from stc.errors import InputError

# Outside this range lie the values that programs write when they know none: 1 angstrom, 1 micron, 72 dpi.
SMALLEST, LARGEST = 0.25, 100.0
# nm, both excluded: ImageJ and others write a spacing of 1 nm or 1 micron when they know none.
THINNEST, THICKEST = 1.0, 1000.0
USUAL_THICKNESS = 30.0  # nm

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


def is_unit(length: float) -> bool:
    """Whether it is one of some unit, as programs write when they know no size."""
    return length in _UNITS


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
