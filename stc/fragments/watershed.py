"""Cuts a section or a volume into fragments, the nodes of its region graph."""

import numpy as np
from scipy import ndimage

from stc.arrays.compiled import compiled
from stc.arrays.depth import depth_inside
from stc.arrays.growing import seeded_watershed
from stc.arrays.smoothing import blur

CLEAR = 0.3  # under this probability a pixel is clearly interior
# In a linked run, this many px from any membrane, this share of that level also counts as a line. It may be
# all that parts two wide neurons, and a fragment that spanned it would tie them together through the stack.
WIDE, FAINT = 12, 0.2
DEEPEST = 50  # px from a membrane; a neck wider than twice this gets no boundary
DEPTH_SHARE = 0.1  # of the height that fragments grow over; so little that even a faint membrane stops them
SEED_REACH = 2  # px
LEAST_AREA = 25  # px
DEEPEST_IN_3D, LEAST_VOLUME = 20, 100  # voxels


def fragments(probabilities: np.ndarray, linked: bool = False) -> np.ndarray:
    """Runs a distance-transform watershed, with a fragment, from 0, for each local maximum of the distance.

    So none lies wholly in a membrane, where it could tie two neurons together.
    """
    is_clear = probabilities < (level := _clear_level(probabilities))
    if probabilities.ndim == 2:
        if linked:
            is_clear &= (probabilities < FAINT * level) | (depth_inside(is_clear, WIDE) < WIDE)
        deepest, least, depth = DEEPEST, LEAST_AREA, depth_inside(is_clear, DEEPEST)
        seeds, ridges = _seeds(_peaks(blur(depth, 1)), depth, SEED_REACH), blur(probabilities, 1)
    else:  # a membrane is a voxel or two wide, and a blur would move it
        deepest, least, depth = DEEPEST_IN_3D, LEAST_VOLUME, depth_inside(is_clear, DEEPEST_IN_3D)
        seeds, ridges = _peaks_in_3d(blur(depth, 1)) & is_clear, probabilities
    heights = (1 - DEPTH_SHARE) * ridges + DEPTH_SHARE * (1 - depth / deepest)
    grown = seeded_watershed(ndimage.label(seeds)[0], heights, seeds.size, apart=False)
    kept = np.bincount(grown.ravel()) >= least
    numbers = (kept.cumsum() * kept).astype(np.int32)
    return (seeded_watershed(numbers[grown], heights, seeds.size, apart=False) - 1).clip(0)


def _clear_level(probabilities: np.ndarray) -> float:
    """Returns the level of clear interior. A timid map may lie above `CLEAR` nearly everywhere."""
    some = probabilities[..., ::4, ::4]
    return max(CLEAR, float(np.median(some[some < 0.5]))) if (some < 0.5).any() else CLEAR


@compiled
def _seeds(peaks: np.ndarray, depth: np.ndarray, furthest: int) -> np.ndarray:
    """Marks a square round each peak, within the interior, so close peaks share a seed and grow no strips."""
    seeds = np.zeros_like(peaks)
    for y in range(len(peaks)):
        for x in range(peaks.shape[1]):
            if peaks[y, x] and depth[y, x] > 0:
                reach = min(int(0.7 * depth[y, x]), furthest)
                seeds[max(y - reach, 0) : y + reach + 1, max(x - reach, 0) : x + reach + 1] = True
    return seeds


@compiled
def _peaks(picture: np.ndarray) -> np.ndarray:
    """Finds the local maxima: the pixels that have no higher one among the eight around them."""
    height, width = picture.shape
    peaks = np.ones((height, width), np.bool_)
    for y in range(height):
        for v in range(max(y - 1, 0), min(y + 2, height)):
            row, other, found = picture[y], picture[v], peaks[y]
            for x in range(width):
                found[x] &= row[x] >= max(other[max(x - 1, 0)], other[x], other[min(x + 1, width - 1)])
    return peaks


def _peaks_in_3d(volume: np.ndarray) -> np.ndarray:
    highest = volume
    for axis in range(3):
        along = np.moveaxis(highest, axis, 0)
        wider = along.copy("K")
        np.maximum(wider[1:], along[:-1], out=wider[1:])
        np.maximum(wider[:-1], along[1:], out=wider[:-1])
        highest = np.moveaxis(wider, 0, axis)
    return volume == highest
