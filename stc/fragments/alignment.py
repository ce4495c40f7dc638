"""How well two sections match, and by how much one has jumped against the other."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from stc.arrays.smoothing import blur
from stc.fragments.downsampled import Crop

FINE, COARSE = 1.0, 6.0  # px; between these scales, membranes go on from one section to the next
LARGEST_SHIFT = 80  # px, about 1 micrometre; and a quarter of the window at most
LEAST_AREA = 64**2  # px of shared tissue; less is taken to match as it lies
SIGNIFICANT = 5.5  # deviations of the correlation; the best of all shifts of unrelated tissue has about 4
IN_PLACE, SIGNIFICANT_IN_PLACE = 3, 2.5  # px; and what so few shifts need


@dataclass(frozen=True)
class Match:
    shift: tuple[int, int] = (0, 0)  # px by which the earlier section must move
    similarity: float | None = None  # the correlation of the membranes then; None if too little is shared
    found: bool = True  # False: they do not show the same tissue


def membrane_pattern(crop: Crop) -> np.ndarray:
    return pattern_of(crop.probabilities, crop.fragments > 0)


def pattern_of(picture: np.ndarray, tissue: np.ndarray) -> np.ndarray:
    """Removes a picture's noise and broad patches by a difference of Gaussians. It is 0 off the tissue."""
    if not tissue.any():
        return np.zeros(tissue.shape, np.float32)
    centred = (picture - picture[tissue].mean()) * tissue
    return (blur(centred, FINE) - blur(centred, COARSE)) * tissue


def match(pattern: np.ndarray, earlier: np.ndarray, across_damage: bool = False) -> Match:
    """Finds the shift between two membrane patterns of one window, by cross-correlation.

    Across damage they are less alike, but seldom far apart.
    """
    shared = (pattern != 0) & (earlier != 0)
    if shared.sum() < LEAST_AREA:
        return Match()
    reach = [min(LARGEST_SHIFT, side // 4) for side in pattern.shape]
    size = [
        fft.next_fast_len(side + more, real=True) for side, more in zip(pattern.shape, reach, strict=True)
    ]
    whole = fft.irfft2(fft.rfft2(pattern, size) * fft.rfft2(earlier, size).conj(), size)
    near = whole[np.ix_(*(np.arange(-more, more + 1) for more in reach))]
    y, x = np.subtract(np.unravel_index(near.argmax(), near.shape), reach).tolist()
    similarity = float(near.max() / np.sqrt((pattern[shared] ** 2).sum() * (earlier[shared] ** 2).sum()))
    deviation = 1.48 * np.median(abs(near))  # robust, so that the peak itself does not count
    found = bool(near.max() > SIGNIFICANT * deviation)
    in_place = near[tuple(slice(more - IN_PLACE, more + IN_PLACE + 1) for more in reach)].max(initial=0)
    is_in_place = across_damage and bool(in_place > SIGNIFICANT_IN_PLACE * deviation)
    return Match((y, x) if found else (0, 0), similarity, found or is_in_place)
