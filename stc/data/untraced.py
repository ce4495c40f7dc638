"""Tells the 0 of membranes from the 0 of what nobody traced.

In a complete tracing all 0 is labelled, however wide: myelin, glia, the space between cells. So the first
question is whether a section is complete. If it is not, only a rim round each traced neuron is membrane.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stc.arrays.labels import faces_between, neurons_of
from stc.volume.boxes import Window

WIDEST_GAP = 14  # px; two neurons further apart have more than a membrane between them
USUAL_GAP = 4.0  # px; taken where no two traced neurons are neighbours
LEAST_CRACKS = 20  # of shared outline, to measure the membrane on
WIDE = 1.5  # membrane widths from any neuron
BLUR = 2.0  # px; evens out the grain of the image
CELL_BODY = 8  # membrane widths of radius; the space between cells is narrower
LEAST_CUT = 28  # px of outline in one row
SMALLEST_SECTION = 32  # px; a smaller one may show nothing but a membrane
# Shares of a section that make it partly traced. Complete stacks of fly and mouse have up to 0.015 of wide 0
# as bright as cytoplasm, and up to 0.11 of wide 0 with their myelin.
BRIGHT_SHARE, WIDE_SHARE = 0.03, 0.17
# The other sections of a stack move that bar, as people trace a whole stack in one way.
IN_PARTIAL_STACK, IN_COMPLETE_STACK = 0.3, 2.0
IF_TOUCHING = 0.05  # ids that touch need no 0 for membranes, so hardly any is evidence enough
JUDGED_SECTIONS = 5  # enough to tell how a stack was traced
# On the scale of `_brightness`: mitochondria are seldom darker than the first, membranes seldom brighter than
# the second.
MYELIN, CYTOPLASM = -1.0, 0.5


@dataclass(frozen=True)
class Tracing:
    """A section's neurons, and what helps to judge the 0 between them."""

    neurons: np.ndarray  # ids, 0 and UNLABELLED
    image: np.ndarray | None = None
    outside: np.ndarray | None = None  # where there is no tissue


@dataclass(frozen=True)
class Style:
    """How a stack was traced."""

    width: float  # px of 0 between neighbours
    touching: bool  # neighbours have no 0 between them
    bar: float = 1.0  # the evidence that makes one of its sections a partly traced one


@dataclass(frozen=True)
class _Gaps:
    """The measurements of the 0 in a tracing."""

    style: Style
    zero: np.ndarray  # within the box
    distance: np.ndarray  # px to the nearest neuron
    nearest: np.ndarray  # the flat index of that neuron's pixel
    brightness: np.ndarray | None
    beyond_box: np.ndarray
    wide: np.ndarray
    evidence: float  # 1 or more for a partly traced section


def judged_sections(count: int) -> list[int]:
    """Returns an even spread of the sections of a stack."""
    return np.linspace(0, count - 1, min(count, JUDGED_SECTIONS)).round().astype(int).tolist()


def style_of(sample: Sequence[Tracing]) -> Style:
    """Infers how a stack was traced, from some of its sections."""
    spacings = np.concatenate([_spacings(tracing.neurons) for tracing in sample])
    near = spacings[spacings <= WIDEST_GAP]
    if len(near) < 0.1 * len(spacings) and np.mean([np.mean(t.neurons > 0) for t in sample]) > 0.3:
        near = spacings[spacings <= 2 * np.quantile(spacings, 0.1)]  # very small pixels
    if len(near) < LEAST_CRACKS:
        style = Style(USUAL_GAP, False)
    elif np.mean(near == 0) > 2 * np.mean((near > 0) & (near <= USUAL_GAP)) + 0.1:
        style = Style(1.0, True, IF_TOUCHING)
    else:
        style = Style(max(float(np.median(near)), 2.0), False)
    if len(sample) < 3 or style.touching:
        return style
    evidence = [gaps.evidence if (gaps := _measure(tracing, style)) else 0 for tracing in sample]
    return replace(style, bar=IN_PARTIAL_STACK if np.median(evidence) >= 1 else IN_COMPLETE_STACK)


def find_untraced(tracing: Tracing, style: Style) -> tuple[np.ndarray, np.ndarray]:
    """Finds where 0 is unlabelled; and the pixels of neurons that are membrane, as the ids leave no room."""
    inner_rim = np.zeros(tracing.neurons.shape, bool)
    gaps = _measure(tracing, style)
    if gaps is None:
        return inner_rim, inner_rim
    traced = tracing.neurons > 0
    unknown = gaps.zero & ~_myelin(gaps) if gaps.evidence >= style.bar else _cell_bodies(gaps)
    if unknown.any():
        cut = cut_edges(traced, gaps.zero)
        rim = _rim(gaps) & ~cut.flat[gaps.nearest]
        unknown &= ~rim
        if style.touching:
            inner_rim = traced & ndimage.binary_dilation(rim & ~gaps.beyond_box)
    return unknown | gaps.beyond_box, inner_rim


def cut_edges(inside: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Returns the pixels of `inside` that meet `outside` along a ruled line, as at the edge of a box."""
    cut = np.zeros(inside.shape, bool)
    for turns in range(4):
        here, there, found = (np.rot90(mask, turns) for mask in (inside, outside, cut))
        ends = here[1:] & there[:-1]
        count = ends.sum(axis=1)
        # An outline that merely grazes a row has at least 0.4 times as many pixels in the next one.
        beside = ndimage.maximum_filter(count, footprint=np.arange(-4, 5) != 0, mode="constant")
        found[1:] |= ends & ((count >= LEAST_CUT) & (count > 3 * beside))[:, None]
    return cut


def _nearest(traced: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each pixel's distance to the nearest traced one, and that one's flat index."""
    distance, indices = ndimage.distance_transform_edt(~traced, return_indices=True)
    return distance, np.ravel_multi_index(indices, traced.shape)


def _spacings(neurons: np.ndarray) -> np.ndarray:
    """Returns the px between two neurons, all along the lines halfway between them."""
    if neurons.max() <= 0:
        return np.empty(0)
    distance, nearest = _nearest(neurons > 0)
    return distance.flat[faces_between(neurons.flat[nearest])].sum(axis=0)


def _measure(tracing: Tracing, style: Style) -> _Gaps | None:
    traced, zero, width = tracing.neurons > 0, tracing.neurons == 0, style.width
    if tracing.outside is not None:
        zero &= ~tracing.outside
    if not (traced.any() and zero.any()) or min(zero.shape) < SMALLEST_SECTION:
        return None
    distance, nearest = _nearest(traced)
    beyond_box = zero.copy()
    beyond_box[_box(traced, zero, width)] = False
    zero &= ~beyond_box
    wide = zero & (distance > WIDE * max(width, 2))
    brightness = _brightness(tracing.image, traced, zero & (distance <= max(width / 2, 1)))
    area = np.count_nonzero(traced | zero)
    if brightness is None:
        evidence = np.count_nonzero(wide) / area / WIDE_SHARE
    else:
        # Myelin is often split by bright clefts, which are no cells.
        cells = wide & (brightness > CYTOPLASM) & ~_pieces_with(wide, brightness < MYELIN, 0.3)
        evidence = (
            max(np.count_nonzero(cells) / BRIGHT_SHARE, np.count_nonzero(wide) / (2 * WIDE_SHARE)) / area
        )
    return _Gaps(style, zero, distance, nearest, brightness, beyond_box, wide, evidence)


def _box(traced: np.ndarray, zero: np.ndarray, width: float) -> Window:
    """Returns the section, less the margins beyond the straight edges at which the tracing stops."""
    (bounds,) = ndimage.find_objects(traced.astype(np.uint8))
    cut = cut_edges(traced, zero)

    def span(side: slice, lines: np.ndarray) -> slice:
        # A frame as thin as a membrane is one.
        first = side.start > 2 * width and lines[side.start].sum() >= LEAST_CUT
        last = len(lines) - side.stop > 2 * width and lines[side.stop - 1].sum() >= LEAST_CUT
        return slice(side.start if first else 0, side.stop if last else None)

    return span(bounds[0], cut), span(bounds[1], cut.T)


def _brightness(image: np.ndarray | None, traced: np.ndarray, rim: np.ndarray) -> np.ndarray | None:
    """Rescales an image to 0 for the grey of membranes and 1 for that of cytoplasm."""
    if image is None or not rim.any():
        return None
    smooth = ndimage.gaussian_filter(image.astype(np.float32), BLUR)
    cytoplasm = np.median(smooth[traced][::3])
    low, high = np.quantile(smooth[::3, ::3], [0.25, 0.75])
    if low == high:
        return None
    # A rim that is as much space between cells as membrane shows too little contrast, of either sign.
    contrast, least = cytoplasm - np.median(smooth[rim]), high - low
    contrast = min(contrast, -least) if contrast < -least / 2 else max(contrast, least)
    return 1 + (smooth - cytoplasm) / contrast


def _rim(gaps: _Gaps) -> np.ndarray:
    """Finds the rim of the traced neurons.

    It is as wide as the usual membrane; with an image, narrower where it turns bright and wider where dark.
    """
    reach: float | np.ndarray
    if gaps.style.touching:
        reach = 1.0
    elif gaps.brightness is None:
        reach = 0.9  # half of all membranes are narrower than the usual one
    else:
        reach = np.where(gaps.brightness < CYTOPLASM, 1.2, 0.75)
    return gaps.zero & (gaps.distance <= reach * gaps.style.width)


def _myelin(gaps: _Gaps) -> np.ndarray:
    """Finds sheaths far darker than membranes, where they lie against a traced neuron."""
    if gaps.brightness is None or gaps.style.touching:  # ids that touch have no 0 for anything
        return np.zeros_like(gaps.zero)
    dark = ndimage.minimum_filter(gaps.zero & (gaps.brightness < MYELIN), 9)
    dark = ndimage.maximum_filter(dark, 9)
    return _pieces_with(dark, gaps.distance <= 2)


def _cell_bodies(gaps: _Gaps) -> np.ndarray:
    """Finds cells that an otherwise complete tracing leaves out, if too large to be anything else."""
    radius = CELL_BODY * max(gaps.style.width, USUAL_GAP)
    if gaps.brightness is None or not (cores := gaps.wide & (gaps.distance > radius)).any():
        return np.zeros_like(gaps.zero)
    bodies = _pieces_with(gaps.wide, cores) & _pieces_with(gaps.wide, gaps.brightness > CYTOPLASM, 0.6)
    return gaps.zero & ndimage.maximum_filter(bodies, 2 * int(WIDE * max(gaps.style.width, 2)) + 1)


def _pieces_with(mask: np.ndarray, seeds: np.ndarray, share: float = 0) -> np.ndarray:
    """Returns the pieces of a mask of which more than this share is seeds."""
    pieces = neurons_of(~mask)
    inside = pieces[mask]
    chosen = np.bincount(inside, seeds[mask], 1) > share * np.bincount(inside, minlength=1)
    return chosen[pieces]
