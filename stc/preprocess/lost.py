"""Where an image has lost its data: absent chunks or tiles, and the rest of a scan that stopped early."""

import itertools

import numpy as np
from scipy import ndimage

from stc.preprocess.padding import Bounds, Reader
from stc.preprocess.sides import SIDES, lines_from, moved_in
from stc.volume.boxes import Window, corner_of, shape_of

SMALLEST_HOLE = 31  # px along each side
STRIDE = SMALLEST_HOLE // 3
PLAIN = 0.4  # share of one value among the pixels round an area, from which it is no hole
MEMBRANE = 0.4  # a probability that no soft map reaches in one step from 0
SURE = 0.012  # steps from or to 0 for each pixel, from which a map has zeros of its own
THINNEST = 3  # px across a membrane
FADING = 0.2  # share of the steps from 0 that may still do so, as at holes
REPEATS = 16  # lines; no enlarged image repeats so many


def holes(pixels: np.ndarray, block: Window) -> list[Bounds]:
    """Returns the boxes of the rectilinear areas of one value that are cut out of a texture."""
    if not _is_flat(pixels[::STRIDE, ::STRIDE], 3).any():  # which is far quicker to tell
        return []
    cores, found = ndimage.label(_is_flat(pixels, SMALLEST_HOLE))[0], []
    for number, box in enumerate(ndimage.find_objects(cores), 1):
        near = tuple(slice(max(side.start - SMALLEST_HOLE, 0), side.stop + SMALLEST_HOLE) for side in box)
        area = ndimage.maximum_filter(cores[near] == number, SMALLEST_HOLE)
        ring = pixels[near][ndimage.binary_dilation(area) & ~area]
        steps = np.flatnonzero(np.diff(area, axis=0, prepend=False, append=False).any(axis=1)).tolist()
        # Saturation goes on beyond the squares that fit in it, and a drawn shape has a plain outline.
        is_cut_out = np.unique(ring, return_counts=True)[1].max(initial=0) <= PLAIN * ring.size
        if is_cut_out and len(steps) <= 1 + len(area) / SMALLEST_HOLE:
            y, x = (outer.start + inner.start for outer, inner in zip(block, near, strict=True))
            for top, bottom in itertools.pairwise(steps):
                ends = np.flatnonzero(np.diff(area[top], prepend=False, append=False)).reshape(-1, 2).tolist()
                found += [(y + top, y + bottom, x + left, x + right) for left, right in ends]
    return found


def holes_in_probabilities(pixels: np.ndarray, gone: np.ndarray, block: Window) -> list[Bounds]:
    """In a sure map, a hole is as blank as the neurons round it. But membranes end at it without fading."""
    is_zero, is_membrane = (pixels == 0) & ~gone, pixels > MEMBRANE
    edges = np.count_nonzero(_steps(is_zero, ~is_zero))
    if edges < SURE * pixels.size:
        return holes(pixels, block)
    if np.count_nonzero(_steps(is_zero, is_membrane)) > FADING * edges:
        return []
    walls = []
    for zeros, membranes in ((is_zero, is_membrane), (is_zero.T, is_membrane.T)):
        cuts = np.flatnonzero(_steps(zeros, membranes).sum(axis=1) >= THINNEST) + 1
        ends = [0, *cuts.tolist(), len(zeros)]
        walls.append([pair for pair in itertools.pairwise(ends) if pair[1] - pair[0] >= SMALLEST_HOLE])
    y, x = corner_of(block)
    return [
        (y + top, y + bottom, x + left, x + right)
        for (top, bottom), (left, right) in itertools.product(*walls)
        if is_zero[top:bottom, left:right].all()
        and is_membrane[max(top - 1, 0) : bottom + 1, max(left - 1, 0) : right + 1].any()
    ]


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


def _steps(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """Where one mask lies directly above or below the other."""
    return (one[1:] & other[:-1]) | (one[:-1] & other[1:])


def _is_flat(pixels: np.ndarray, side: int) -> np.ndarray:
    """Whether a whole square of one value lies round each pixel."""
    values = pixels.astype(np.float64)
    return ndimage.maximum_filter(values, side) == ndimage.minimum_filter(
        values, side, mode="constant", cval=-np.inf
    )
