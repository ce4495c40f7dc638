"""One normalisation for a whole section, so that all of its tiles agree."""

import math
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
from scipy import ndimage

from stc.io.polarity import SIDE, has_bright_membranes
from stc.io.stack import Stack
from stc.preprocess.drawn import without_data_bars
from stc.preprocess.foreign import Artefacts, find_foreign, holes_in_map, marked, tissue_limits, with_fringe
from stc.preprocess.lost import without_repeats
from stc.preprocess.padding import BLOCK, Bounds, Reader, box_of, find_tissue_within, flat_areas, outside
from stc.preprocess.sides import BOTTOM, middle_of, moved_in
from stc.volume.blocking import blocks
from stc.volume.boxes import Window, overlap, whole

STEPS = 64  # per standard deviation: far below the noise, far above the rounding of any stored type
AGREEMENT = 0.3  # on ISBI a map correlates by 0.6-0.8 with its image, and by up to 0.25 with the next section
DATA_BAR = "a data bar"
REPEATED = "lines that repeat, as where a scan stopped early"
LEFT_OUT = "of it is not tissue and gets label 0"
OVERRULE = "if that is wrong, mark the tissue with mask="
ALL_MASKED = "the mask leaves nothing of it, so it has no neurons"
NO_TISSUE = f"it shows only noise, like empty resin, so it has no neurons; {OVERRULE}"


@dataclass(frozen=True)
class Normalisation:
    """Plain values only, so one that went through JSON works like the original."""

    shape: tuple[int, int]
    box: Bounds  # the tissue's top, bottom, left and right; half-open
    mean: float = 0.0
    std: float = 1.0  # negative to invert
    fill: float | None = None  # the value of the padding, if there is any
    hull: list[list[int]] = field(default_factory=list)  # see Tissue
    ragged: bool = False
    bays: int = 0
    blank: bool = False
    warnings: list[str] = field(default_factory=list)  # they name neither file nor section
    limits: tuple[float, float] | None = None  # pixels beyond them are hot or dead
    marks: str = ""  # this and the next three: what in the box is not tissue; see Foreign
    cell: int = 1
    boxes: list[Bounds] = field(default_factory=list)
    shades: list[tuple[float, float]] = field(default_factory=list)

    @property
    def window(self) -> Window:
        """The tissue's box, as `Stack.read` takes it."""
        return slice(*self.box[:2]), slice(*self.box[2:])


def measure_normalisation(stack: Stack, z: int, mask: Reader | None = None) -> Normalisation:
    """Go through a section block by block. Bad pixels anywhere in it raise here, before any other work.

    `mask` reads where the user says that the tissue is. It replaces the search for bars, resin and folds.
    """
    read, is_map = partial(stack.read, z), stack.kind == "map"
    levels, kinds = _find_tissue(stack, read, mask)
    if levels.blank:
        return levels
    mean, std, low, high, area = _moments(read, levels, mask)
    if not low < high:
        warning = "the map is constant" if is_map else "the section is blank"
        return replace(levels, mean=mean, blank=True, warnings=[f"{warning}, so it has no neurons"])
    levels = replace(levels, mean=mean, std=std)
    advice = "leave out invert=true" if stack.invert else "set invert=true"
    warnings = []
    if kinds:
        share = max(1 - area / math.prod(levels.shape), 0.001)
        warnings.append(f"{share:.1%} {LEFT_OUT}: {', '.join(kinds)}; {OVERRULE}")
    if is_map and high < 0.1:
        warnings.append(
            f"no probability is above {high:.2g}; the scale comes from the type, "
            "so certainty is 255 in uint8, 65535 in uint16 and 1 in float"
        )
    elif is_map and not stack.offsets and has_bright_membranes(-_middle(read, levels, mask)):
        warnings.append(f"the map looks inverted, with dark membranes; {advice}, or choose another channel=")
    elif not is_map and has_bright_membranes(_middle(read, levels, mask)):
        warnings.append(f"the polarity looks wrong, with bright membranes on dark; if so, {advice}")
    return replace(levels, warnings=warnings)


def padding(
    pixels: np.ndarray, levels: Normalisation, window: Window | None = None, mask: Reader | None = None
) -> np.ndarray:
    """Which pixels are not tissue. For a part of the section, pass the `window` that it was read from."""
    top, left = (window[0].start or 0, window[1].start or 0) if window else (0, 0)
    window = slice(top, top + pixels.shape[0]), slice(left, left + pixels.shape[1])
    gone = marked(levels.marks, levels.cell, levels.boxes, levels.window, window)
    gone = with_fringe(gone, pixels, levels.shades, levels.cell)
    if levels.hull or overlap(window, levels.window) != window:
        beyond = outside(levels.box, levels.hull, (top, left), pixels.shape)
        if levels.bays:
            beyond = ndimage.binary_dilation(beyond, iterations=levels.bays, mask=pixels == levels.fill)
        gone |= beyond
    if levels.ragged:
        gone |= flat_areas(pixels == levels.fill)
    return gone | ~mask(window) if mask else gone


def standardise(
    pixels: np.ndarray, levels: Normalisation, window: Window | None = None, mask: Reader | None = None
) -> np.ndarray:
    """Mean 0 and deviation 1 over the tissue, and 0 elsewhere. Hot and dead pixels take the grey around them.

    Rounding to steps makes the result the same, bit for bit, for any type, scale and offset of the pixels.
    """
    steps = np.rint((pixels.astype(np.float64) - levels.mean) / levels.std * STEPS)
    gone, stray = padding(pixels, levels, window, mask), _strays(pixels, levels)
    steps[gone | stray] = 0
    if (stray := stray & ~gone).any():
        total, count = (
            ndimage.convolve(values, np.ones((3, 3)), mode="constant")[stray]
            for values in (steps, 1.0 * ~(gone | stray))
        )
        steps[stray] = np.rint(total / np.maximum(count, 1))
    return (steps / STEPS).astype(np.float32) + np.float32(0)  # the sum turns -0 into 0


def _strays(pixels: np.ndarray, levels: Normalisation) -> np.ndarray:
    if levels.limits is None:
        return np.zeros(pixels.shape, bool)
    low, high = np.array(levels.limits)  # as float64, which a narrower type of pixel must not round
    return (pixels < low) | (pixels > high)


def _find_tissue(stack: Stack, read: Reader, mask: Reader | None) -> tuple[Normalisation, list[str]]:
    """Where the tissue is, and in words what else was found, other than padding."""
    shape, is_map = stack.shape[1:], stack.kind == "map"
    frame = moved_in(whole(shape), BOTTOM, min(stack.data_bar, shape[0] - 1))
    if not (is_map or mask):
        frame = without_data_bars(read, frame)
    levels, has_bar = Normalisation(shape, box_of(frame)), frame != whole(shape)
    if tissue := find_tissue_within(read, frame, is_map):
        levels = replace(levels, **vars(tissue))
    if mask:
        if (window := _extent(mask, levels.window)) is None:
            return replace(levels, blank=True, warnings=[ALL_MASKED]), []
        levels = replace(levels, box=box_of(window))
    elif tissue and not is_map:  # an image may have been padded together with its bar
        levels = replace(levels, box=box_of(without_data_bars(read, levels.window)))
        has_bar |= levels.box != tissue.box
    kinds = [DATA_BAR] if has_bar and not mask else []
    if not (is_map or mask) and (scanned := without_repeats(read, levels.window)) != levels.window:
        levels, kinds = replace(levels, box=box_of(scanned)), [*kinds, REPEATED]

    def left_out(pixels: np.ndarray, window: Window) -> np.ndarray:
        return padding(pixels, levels, window, mask)

    if is_map:
        found = Artefacts(levels.window) if mask else holes_in_map(read, left_out, levels.window)
    else:
        found = (tissue_limits if mask else find_foreign)(read, left_out, levels.window, stack.pixel_size)
    if found.no_tissue:
        return replace(levels, blank=True, warnings=[NO_TISSUE]), []
    rest = replace(levels, box=box_of(found.window), limits=found.limits, shades=found.shades)
    return replace(rest, marks=found.marks, cell=found.cell, boxes=found.boxes), kinds + found.kinds


def _extent(mask: Reader, window: Window) -> Window | None:
    """The part of a window in which a mask keeps anything."""
    rows, columns = (np.zeros(span.stop, bool) for span in window)
    for block in blocks(window, BLOCK):
        kept = mask(block)
        rows[block[0]] |= kept.any(axis=1)
        columns[block[1]] |= kept.any(axis=0)
    if not rows.any():
        return None
    (top, bottom), (left, right) = (np.flatnonzero(lines)[[0, -1]].tolist() for lines in (rows, columns))
    return slice(top, bottom + 1), slice(left, right + 1)


def _moments(
    read: Reader, levels: Normalisation, mask: Reader | None
) -> tuple[float, float, float, float, int]:
    """Mean, deviation, minimum, maximum and area of the tissue, merged over blocks without cancellation."""
    count, mean, squares, low, high = 0, 0.0, 0.0, math.inf, -math.inf
    for window in blocks(levels.window, BLOCK):
        pixels = read(window)
        tissue = pixels[~(padding(pixels, levels, window, mask) | _strays(pixels, levels))].astype(np.float64)
        if tissue.size:
            shift = float(tissue.mean()) - mean
            share = tissue.size / (count + tissue.size)
            squares += float(tissue.var()) * tissue.size + shift**2 * count * share
            count, mean = count + tissue.size, mean + shift * share
            low, high = min(low, float(tissue.min())), max(high, float(tissue.max()))
    return mean, math.sqrt(squares / max(count, 1)), low, high, count


def beside_map(
    raw: Normalisation, read_raw: Reader, read_map: Reader, mask: Reader | None = None
) -> Normalisation | None:
    """The levels of a map's raw image, turned so that membranes are dark. None if it is another picture."""
    window = middle_of(raw.window, SIDE)
    tissue = ~padding(read_raw(window), raw, window, mask)
    image = ndimage.gaussian_filter(_middle(read_raw, raw, mask), 1.5)[tissue]
    probabilities = read_map(window)[tissue]
    if not (image.size and image.std() and probabilities.std()):
        return raw
    agreement = -np.corrcoef(image, probabilities)[0, 1]
    if abs(agreement) < AGREEMENT:  # a small window may hold no membrane
        return raw if min(tissue.shape) < 128 or image.size < 128**2 else None
    return replace(raw, std=math.copysign(raw.std, agreement))


def _middle(read: Reader, levels: Normalisation, mask: Reader | None) -> np.ndarray:
    window = middle_of(levels.window, SIDE)
    return standardise(read(window), levels, window, mask)
