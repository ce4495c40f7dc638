"""What a microscope's software draws into an image: data bars and scale bars. Neither has any grain."""

import numpy as np
from scipy import ndimage

from stc.preprocess.cells import QUARTILES
from stc.preprocess.padding import Bounds, Reader
from stc.preprocess.sides import SIDES, lines_from, middle_of, moved_in
from stc.volume.boxes import Window, shape_of

DEEPEST_BAR = 1024  # px; that of a 16k image has about this many rows
SAME_GREY = 0.15  # deviations of the tissue; allows for JPEG
INK = 1.5  # deviations of the tissue between lettering and its background, at the least
PLAIN, BUSY = 0.85, 0.5  # share of a line at one grey: above it in a bar's margin, below it in tissue
TALLEST_TEXT = 48  # px; tissue goes on for longer than this without a plain line
SHORTEST_SCALE_BAR, THINNEST_SCALE_BAR = 24, 3  # px


def without_data_bars(read: Reader, window: Window) -> Window:
    """Cuts off each band along a side that has lettering or lines on a plain background."""
    if min(shape_of(window)) < TALLEST_TEXT:
        return window
    low, high = np.quantile(read(middle_of(window, 256)).astype(np.float64), [0.25, 0.75])
    deviation = float(high - low) / QUARTILES
    for side in SIDES:
        if _plainness(lines_from(read, window, side, 0, 4), deviation).max() > BUSY:
            depth = min(shape_of(window)[side // 2] * 2 // 3, DEEPEST_BAR + TALLEST_TEXT)
            window = moved_in(window, side, _bar_depth(lines_from(read, window, side, 0, depth), deviation))
    return window


def scale_bars(pixels: np.ndarray, block: Window) -> list[Bounds]:
    """The sharp rectangles, lettered or not, in a block's blackest or whitest value."""
    found = []
    for value in {pixels.min(), pixels.max()}:
        solid = pixels == value
        if np.count_nonzero(solid) < SHORTEST_SCALE_BAR * THINNEST_SCALE_BAR:
            continue
        lying, upright = _rectangles(solid), [(rows, columns) for columns, rows in _rectangles(solid.T)]
        top, left = block[0].start, block[1].start
        found += [(top + y.start, top + y.stop, left + x.start, left + x.stop) for y, x in lying + upright]
    return sorted(set(found))


def _plainness(lines: np.ndarray, deviation: float) -> np.ndarray:
    return np.mean(abs(lines - np.median(lines, axis=1, keepdims=True)) <= SAME_GREY * deviation, axis=1)


def _bar_depth(lines: np.ndarray, deviation: float) -> int:
    """How many of the lines are a data bar. A band without ink is padding, and is found as that."""
    plainness = _plainness(lines, deviation)
    for last in np.flatnonzero(plainness[:-8] >= PLAIN):
        beyond = plainness[last + 1 : last + 1 + TALLEST_TEXT]
        if beyond.max() < PLAIN and max(beyond[1], np.median(beyond)) < BUSY:
            bar = lines[: max(last - 1, 1)]  # slanted tissue may reach into the last two
            inked = np.mean(abs(bar - np.median(bar)) > INK * deviation) > 0.002
            return int(last) + 1 if last > 4 and inked and plainness[:last].mean() > BUSY else 0
    return 0


def _rectangles(solid: np.ndarray) -> list[Window]:
    """Those that are long along the rows. Saturated tissue has neither straight sides nor sharp ones."""
    runs = solid
    for step in (1, 2, 4, 8):  # true where 16 in a row are
        runs = runs[:, step:] & runs[:, :-step]
    if not runs.any():
        return []
    found = []
    for rows, starts in ndimage.find_objects(ndimage.label(runs)[0]):
        columns = slice(starts.start, starts.stop + 15)
        height, width = shape_of((rows, columns))
        if height >= THINNEST_SCALE_BAR and width >= max(SHORTEST_SCALE_BAR, height):
            inside = solid[[rows.start, rows.stop - 1], columns]
            beside = solid[[row for row in (rows.start - 1, rows.stop) if 0 <= row < len(solid)], columns]
            if inside.mean() > 0.9 and beside.size and beside.mean() < 0.2:
                found.append((rows, columns))
    return found
