"""The four sides of a window, so that one piece of code serves them all."""

import numpy as np

from stc.preprocess.padding import Reader
from stc.volume.boxes import Window, overlap

SIDES = TOP, BOTTOM, LEFT, RIGHT = range(4)  # in the order of a Box
LONGEST_LINE = 4096  # px; the middle of a longer one is evidence enough


def middle_of(window: Window, length: int) -> Window:
    """The square in the middle of a window, as far as it fits."""
    starts = ((span.start + span.stop - length) // 2 for span in window)
    rows, columns = (slice(start, start + length) for start in starts)
    return overlap((rows, columns), window)


def moved_in(window: Window, side: int, depth: int) -> Window:
    """The window without its outermost lines on one side."""
    edges = [edge for span in window for edge in (span.start, span.stop)]
    edges[side] += -depth if side % 2 else depth
    return slice(*edges[:2]), slice(*edges[2:])


def seen_from(array: np.ndarray, side: int) -> np.ndarray:
    """A view whose first row lies along that side."""
    lines = array.T if side in (LEFT, RIGHT) else array
    return lines[::-1] if side % 2 else lines


def lines_from(read: Reader, window: Window, side: int, start: int, stop: int) -> np.ndarray:
    """The lines at these depths from a side, the outermost first."""
    axis, spans = side // 2, list(middle_of(window, LONGEST_LINE))
    first, last = window[axis].start, window[axis].stop
    spans[axis] = slice(last - stop, last - start) if side % 2 else slice(first + start, first + stop)
    return seen_from(read(overlap((spans[0], spans[1]), window)), side).astype(np.float64)
