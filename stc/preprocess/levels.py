"""One normalisation for a whole section, so that all of its tiles agree."""

import math
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from stc.arrays.windows import Window, blocks
from stc.preprocess.padding import BLOCK, Box, Reader, find_tissue, flat_areas, outside
from stc.preprocess.polarity import SIDE, has_bright_membranes

if TYPE_CHECKING:
    from stc.io.stack import Stack

STEPS = 64  # per standard deviation: far below the noise, far above the rounding of any stored type
AGREEMENT = 0.3  # on ISBI a map correlates by 0.6-0.8 with its image, and by up to 0.25 with the next section


@dataclass(frozen=True)
class Levels:
    """Plain values only: `Levels(**json.loads(json.dumps(asdict(levels))))` works like the original."""

    shape: tuple[int, int]
    box: Box  # the tissue's top, bottom, left and right; half-open
    mean: float = 0.0
    std: float = 1.0  # negative to invert
    fill: float | None = None  # the value of the padding, if there is any
    hull: list[list[int]] = field(default_factory=list)  # see Tissue
    ragged: bool = False
    blank: bool = False
    warnings: list[str] = field(default_factory=list)  # they name neither file nor section

    @property
    def window(self) -> Window:
        """The tissue's box, as `Stack.read` takes it."""
        return slice(*self.box[:2]), slice(*self.box[2:])


def measure_levels(stack: "Stack", z: int) -> Levels:
    """Go through a section block by block. Bad pixels anywhere in it raise here, before any other work."""
    read, shape, is_map = partial(stack.read, z), stack.shape[1:], stack.kind == "map"
    levels = Levels(shape, (0, shape[0], 0, shape[1]))
    if tissue := find_tissue(read, shape, is_map):
        levels = replace(levels, **vars(tissue))
    mean, std, low, high = _moments(read, levels)
    if not low < high:
        warning = "the map is constant" if is_map else "the section is blank"
        return replace(levels, mean=mean, blank=True, warnings=[f"{warning}, so it has no neurons"])
    levels = replace(levels, mean=mean, std=std)
    advice = "leave out invert=true" if stack.invert else "set invert=true"
    warnings = []
    if is_map and high < 0.1:
        warnings.append(
            f"no probability is above {high:.2g}; the scale comes from the type, "
            "so certainty is 255 in uint8, 65535 in uint16 and 1 in float"
        )
    elif is_map and has_bright_membranes(-_middle(read, levels)):
        warnings.append(f"the map looks inverted, with dark membranes; {advice}, or choose another channel=")
    elif not is_map and has_bright_membranes(_middle(read, levels)):
        warnings.append(f"the polarity looks wrong, with bright membranes on dark; if so, {advice}")
    return replace(levels, warnings=warnings)


def padding(pixels: np.ndarray, levels: Levels, window: Window | None = None) -> np.ndarray:
    """Which pixels are padding. For a part of the section, pass the `window` that it was read from."""
    if levels.fill is None:
        return np.zeros(pixels.shape, bool)
    origin = (window[0].start or 0, window[1].start or 0) if window else (0, 0)
    mask = outside(levels.box, levels.hull, origin, pixels.shape)
    return mask | flat_areas(pixels == levels.fill) if levels.ragged else mask


def standardise(pixels: np.ndarray, levels: Levels, window: Window | None = None) -> np.ndarray:
    """Mean 0 and deviation 1 over the tissue, and 0 on padding.

    Rounding to steps makes the result the same, bit for bit, for any type, scale and offset of the pixels.
    """
    steps = np.rint((pixels.astype(np.float64) - levels.mean) / levels.std * STEPS)
    image = (steps / STEPS).astype(np.float32) + np.float32(0)  # the sum turns -0 into 0
    image[padding(pixels, levels, window)] = 0
    return image


def _moments(read: Reader, levels: Levels) -> tuple[float, float, float, float]:
    """Mean, deviation, minimum and maximum of the tissue, merged over blocks without cancellation."""
    count, mean, squares, low, high = 0, 0.0, 0.0, math.inf, -math.inf
    for window in blocks(levels.window, BLOCK):
        pixels = read(window)
        tissue = pixels[~padding(pixels, levels, window)].astype(np.float64)
        if tissue.size:
            shift = float(tissue.mean()) - mean
            share = tissue.size / (count + tissue.size)
            squares += float(tissue.var()) * tissue.size + shift**2 * count * share
            count, mean = count + tissue.size, mean + shift * share
            low, high = min(low, float(tissue.min())), max(high, float(tissue.max()))
    return mean, math.sqrt(squares / max(count, 1)), low, high


def beside_map(raw: Levels, read_raw: Reader, read_map: Reader) -> Levels | None:
    """The levels of a map's raw image, turned so that membranes are dark. None if it is another picture."""
    window = _middle_window(raw)
    image, probabilities = ndimage.gaussian_filter(_middle(read_raw, raw), 1.5), read_map(window)
    if not (image.std() and probabilities.std()):
        return raw
    agreement = -np.corrcoef(image.ravel(), probabilities.ravel())[0, 1]
    if abs(agreement) < AGREEMENT:
        return raw if min(image.shape) < 128 else None  # a small window may hold no membrane
    return replace(raw, std=math.copysign(raw.std, agreement), warnings=[])


def _middle_window(levels: Levels) -> Window:
    top, bottom, left, right = levels.box
    top, left = max(top, (top + bottom - SIDE) // 2), max(left, (left + right - SIDE) // 2)
    return slice(top, min(top + SIDE, bottom)), slice(left, min(left + SIDE, right))


def _middle(read: Reader, levels: Levels) -> np.ndarray:
    window = _middle_window(levels)
    return standardise(read(window), levels, window)
