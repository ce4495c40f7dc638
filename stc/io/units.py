"""Pixel sizes from metadata, in nanometres."""

import logging
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from stc.errors import InputError

log = logging.getLogger(__name__)

# Outside this range lie the values that programs write when they know none: 1 angstrom, 1 micron, 72 dpi.
SMALLEST, LARGEST = 0.25, 100.0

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


def attribute_spacing(attributes: Mapping[str, Any]) -> tuple[float | None, ...]:
    """Spacing from the attributes that Fiji, CREMI and funlib put on HDF5 and Zarr arrays."""
    stated = attributes.get("units", attributes.get("unit", "nm"))
    for key, unit in (("element_size_um", "um"), ("resolution", stated), ("voxel_size", stated)):
        if key in attributes:
            sizes, units = np.ravel(attributes[key]), np.ravel(unit)
            if len(units) != len(sizes):
                units = np.resize(units[-1:], len(sizes))
            spacing = tuple(map(nanometres, sizes, units))
            return spacing * 2 if len(spacing) == 1 else spacing
    return ()


def stored_pixel_size(height: float | None, width: float | None, name: str) -> float | None:
    """The side of a pixel, if the file gives one that an electron microscope can have."""
    if height is None or width is None:
        return None
    # Rationals and float32 leave noise in the last digits.
    height, width = float(f"{height:.5g}"), float(f"{width:.5g}")
    if not (SMALLEST <= height <= LARGEST and SMALLEST <= width <= LARGEST):
        return None
    if not math.isclose(height, width, rel_tol=0.05):
        log.warning(
            "%s: its pixels of %g x %g nm are not square, so their size is ignored. Set pixel_size= in nm.",
            *(name, height, width),
        )
        return None
    return width


def check_pixel_size(size: Any) -> None:
    number = isinstance(size, int | float | np.number) and not isinstance(size, bool)
    if size is not None and not (number and SMALLEST <= size <= LARGEST):
        raise InputError(
            f"pixel_size={size} is not the size of an EM pixel. Give one number in nm, "
            f"from {SMALLEST:g} to {LARGEST:g}."
        )
