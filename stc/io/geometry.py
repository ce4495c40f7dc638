"""The one place that settles a stack's voxel size and its place, from what the reader found in the file."""

import logging
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage

from stc.errors import InputError
from stc.io import units
from stc.io.rulers import Ruler, Rulers
from stc.io.stack import Stack

SQUARE, EQUAL = 0.05, 0.01  # by which two sizes may differ, and count as a square pixel; as one number
OBLONG = 1.5  # the ratio of a pixel's sides up to which the nets have learnt from such pixels
PRINTED = 1e4  # nm; larger pixels are those of a screen, a printer or a camera's chip
# Sections are thick if one differs more from the next than from itself, moved by this many pixels.
LAG, PROBED_SIDE, PROBED_PAIRS = 3, 256, 3


log = logging.getLogger(__name__)


def settled(stack: Stack, pixel_size: float | None) -> Stack:
    """With its rulers, and the sizes that are believed. `pixel_size` is the user's, and goes first."""
    stack = replace(stack, rulers=_in_order(stack, _stated(stack)))
    if pixel_size:
        stack = replace(stack, pixel_size=float(pixel_size))
    elif stack.kind != "labels" and (sides := _pixel(stack)):
        is_square = math.isclose(*sides, rel_tol=SQUARE)
        size = sides[1] if is_square else float(f"{math.sqrt(math.prod(sides)):.5g}")
        stack = replace(stack, pixel_size=size, sides=sides if sides[0] != sides[1] else None)
    return _with_thickness(stack)


def _stated(stack: Stack) -> Rulers:
    """Along the sections, y and x."""
    axes, stated = stack.axes, stack.source.rulers
    ruled = axes if len(stated) == len(axes) else axes.rstrip("q").replace("c", "")
    by_axis = dict(zip(reversed(ruled), reversed(stated), strict=False))
    if "z" in axes and stack.source.shape[axes.index("z")] != stack.shape[0]:
        by_axis.pop("z", None)  # time counts sections too, so they do not follow each other in space
    elif ruled == "yx" and len(stated) == 3:  # one section of a volume
        by_axis["z"] = stated[0]
    return by_axis.get("z", Ruler()), by_axis.get("y", Ruler()), by_axis.get("x", Ruler())


def _in_order(stack: Stack, rulers: Rulers) -> Rulers:
    """Tools disagree on whether a list starts with z or with x. Only one reading gives square pixels."""
    z, y, x = (each.nanometres or each.step for each in rulers)
    if Ruler() in rulers or math.isclose(y, x, rel_tol=SQUARE) or not math.isclose(z, y, rel_tol=EQUAL):
        return rulers
    log.warning(
        "%s: it states %g along x, and %g along y and z. That is taken to be in the wrong order, so the "
        "sections are %g apart. If the file is right, give pixel_size= and section_thickness=.",
        *(stack.name, x, y, x),
    )
    if not stack.source.offset_in_voxels:
        return rulers[::-1]
    through, down, across = rulers
    return across.starting_at(through.start_in_voxels), down, through.starting_at(across.start_in_voxels)


def _pixel(stack: Stack) -> tuple[float, float] | None:
    """Its height and width, if an electron microscope can have them."""
    if not all(each.nanometres for each in stack.rulers[1:]):
        return None
    height, width = (_rounded(each.nanometres) for each in stack.rulers[1:])
    if not all(units.SMALLEST <= side <= units.LARGEST for side in (height, width)):
        if width < PRINTED and not units.is_unit(width) and not units.SMALLEST <= width <= units.LARGEST:
            shown = f"{width / 1e3:.2g} \u00b5m" if width > 1e3 else f"{width:g} nm"
            log.warning(
                "%s: its pixels of %s are no size for outlining neurons, which takes %g to %g nm, so the "
                "size is ignored. If the file is wrong, set pixel_size= in nm.",
                *(stack.name, shown, units.SMALLEST, units.LARGEST),
            )
        return None
    if not 1 / OBLONG <= height / width <= OBLONG:
        log.warning(
            "%s: its pixels of %g x %g nm are far from square, so expect more errors. If they are square, "
            "give pixel_size=; if the sections run along another axis, give axes=.",
            *(stack.name, height, width),
        )
    return height, width


def _with_thickness(stack: Stack) -> Stack:
    """Where a spacing equals the pixel width, the program may only have copied that. The pixels tell."""
    thickness, width = (_rounded(stack.rulers[axis].nanometres) for axis in (0, 2))
    if not units.THINNEST < thickness < units.THICKEST:
        return stack
    if stack.kind == "labels" or not math.isclose(thickness, width, rel_tol=EQUAL) or not _looks_thick(stack):
        return replace(stack, section_thickness=thickness)
    doubt = f"it states {thickness:g} nm, as for the pixel width, but the sections look further apart"
    return replace(stack, section_thickness=None if stack.source.copies_width else thickness, doubt=doubt)


def _looks_thick(stack: Stack) -> bool:
    window, through, along = stack.middle(PROBED_SIDE), 0.0, 0.0
    for z in range(0, stack.shape[0] - 1, math.ceil(stack.shape[0] / PROBED_PAIRS)):
        try:
            pair = np.array([stack.read(z + n, window) for n in (0, 1)], np.float32)
        except InputError:  # a damaged section fails in its own turn
            continue
        pair = ndimage.gaussian_filter(pair, (0, 1, 1))
        if min(pair.shape[1:]) > LAG and (spreads := pair.std((1, 2), keepdims=True)).all():
            pair = (pair - pair.mean((1, 2), keepdims=True)) / spreads
            through += np.mean((pair[0] - pair[1]) ** 2)
            along += np.mean((pair[..., LAG:] - pair[..., :-LAG]) ** 2)
    return bool(through > 1.25 * along)  # noise differs as much either way


def _rounded(length: float | None) -> float:
    """Rationals and float32 leave noise in the last digits."""
    return float(f"{length or 0:.5g}")


def spacing(
    thickness: float | None, name: object, doubt: str = "", option: str = "section_thickness"
) -> float:
    """The nm from one section to the next, for linking. It warns unless that is sure."""
    if thickness is None or doubt:
        state = "in doubt" if thickness else "unknown"
        log.warning(
            "%s: the spacing of its sections is %s, so %g nm is assumed. Give the true one in nm with %s=.",
            *(name, f"{state} ({doubt})" if doubt else state, thickness or units.USUAL_THICKNESS, option),
        )
    return thickness or units.USUAL_THICKNESS
