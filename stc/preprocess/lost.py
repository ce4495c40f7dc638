"""Where an image has lost its data: absent chunks or tiles, and the rest of a scan that stopped early."""

import itertools

import numpy as np
from scipy import ndimage

from stc.preprocess.padding import Box, Reader
from stc.preprocess.sides import SIDES, lines_from, moved_in
from stc.volume.boxes import Window, shape_of

SMALLEST_HOLE = 31  # px along each side
STRIDE = SMALLEST_HOLE // 3
REPEATS = 16  # lines; no enlarged image repeats so many


def holes(pixels: np.ndarray, block: Window) -> list[Box]:
    """Returns the boxes of the sharp, rectilinear areas of one value. Saturated tissue is neither."""
    if not _is_flat(pixels[::STRIDE, ::STRIDE], 3).any():  # which is far quicker to tell
        return []
    cores, found = ndimage.label(_is_flat(pixels, SMALLEST_HOLE))[0], []
    for number, box in enumerate(ndimage.find_objects(cores), 1):
        near = tuple(slice(max(side.start - SMALLEST_HOLE, 0), side.stop + SMALLEST_HOLE) for side in box)
        area = ndimage.maximum_filter(cores[near] == number, SMALLEST_HOLE)
        ring = pixels[near][ndimage.binary_dilation(area) & ~area]
        steps = np.flatnonzero(np.diff(area, axis=0, prepend=False, append=False).any(axis=1)).tolist()
        is_sharp = np.count_nonzero(ring == pixels[near][area][0]) <= 0.2 * ring.size
        if is_sharp and len(steps) <= 1 + len(area) / SMALLEST_HOLE:
            y, x = (outer.start + inner.start for outer, inner in zip(block, near, strict=True))
            for top, bottom in itertools.pairwise(steps):
                ends = np.flatnonzero(np.diff(area[top], prepend=False, append=False)).reshape(-1, 2).tolist()
                found += [(y + top, y + bottom, x + left, x + right) for left, right in ends]
    return found


def without_repeats(read: Reader, window: Window) -> Window:
    """Cuts off each band along a side in which one line of tissue is repeated."""
    for side in SIDES:
        length, depth = shape_of(window)[side // 2], 0
        line = lines_from(read, window, side, 0, 1)[0]
        # Tissue differs as much from line to line as along one. Half of that allows for JPEG.
        allowed = np.median(abs(np.diff(line, prepend=line[0]))) / 2
        for start in range(0, length, REPEATS):
            is_same = (
                abs(lines_from(read, window, side, start, start + REPEATS) - line).mean(axis=1) < allowed
            )
            if not is_same.all():
                depth = start + int(is_same.argmin())
                break
        if depth > REPEATS:
            window = moved_in(window, side, depth - 1)  # the innermost is the one that was scanned
    return window


def _is_flat(pixels: np.ndarray, side: int) -> np.ndarray:
    """Whether a whole square of one value lies round each pixel."""
    values = pixels.astype(np.float64)
    return ndimage.maximum_filter(values, side) == ndimage.minimum_filter(
        values, side, mode="constant", cval=-np.inf
    )
