"""Where the tissue ends and the padding begins.

Padding is one constant value that reaches a corner of the section. Saturated tissue and a confident map
have such areas too, so the value alone proves nothing: the tissue must also be cut off along a line.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

Window = tuple[slice, slice]
Box = tuple[int, int, int, int]  # top, bottom, left, right; half-open
Reader = Callable[[Window], np.ndarray]

BLOCK = (512, 4096)  # wide, because many TIFFs decode whole rows
CORNER = 8
FLAT = 9  # noise leaves no square of this side constant


@dataclass(frozen=True)
class Outline:
    fill: float
    box: Box
    hull: list[list[int]]  # (row, column) corners of slanted tissue; empty where the box says it all
    ragged: bool  # the padding also reaches into the hull, as where a montage lacks a tile


def blocks(box: Box) -> Iterator[Window]:
    top, bottom, left, right = box
    for y in range(top, bottom, BLOCK[0]):
        for x in range(left, right, BLOCK[1]):
            yield slice(y, min(y + BLOCK[0], bottom)), slice(x, min(x + BLOCK[1], right))


def find_outline(read: Reader, shape: tuple[int, int], is_map: bool) -> Outline | None:
    """None for a section without padding. Memory follows the section's sides, not its area."""
    fill = _corner_value(read, shape)
    if fill is None:
        return None
    tissue, strong = _Extent(shape), _Extent(shape)
    filled = runs = darker = 0
    for window in blocks((0, shape[0], 0, shape[1])):
        pixels = read(window)
        other = pixels != fill
        tissue.add(other, window)
        if is_map:
            strong.add(abs(pixels - fill) > 0.4, window)
        filled += other.size - np.count_nonzero(other)
        runs += np.count_nonzero(other[:, 1:] > other[:, :-1])
        darker += np.count_nonzero(pixels < fill)
    rows, columns = (np.flatnonzero(stop) for stop in tissue.stop)
    if min(len(rows), len(columns)) < 2:
        return None
    box = (int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)
    area = (box[1] - box[0]) * (box[3] - box[2])
    hull = _hull(rows, tissue.start[0][rows], tissue.stop[0][rows] - 1)
    spans = [_spans(hull, np.arange(shape[0])), _spans(hull[:, ::-1], np.arange(shape[1]))]
    hull_area = int((spans[0][1] - spans[0][0])[box[0] : box[1]].sum())
    margins = [box[2], shape[1] - box[3], box[0], shape[0] - box[1]]
    ragged = False

    # Seen from the left, right, top and bottom: how far in the hull lies, and how far the tissue.
    to_hull = [depth for (a, b), size in zip(spans, shape[::-1], strict=True) for depth in (a, size - b)]
    if is_map:
        # Membranes that run into the padding end abruptly, many of them on one line.
        sides = list(zip(strong.depths(), to_hull, margins, strict=True))
        slanted = any(_runs((depth <= edge + 2) & (edge > margin + 2)) > 3 for depth, edge, margin in sides)
        cuts = [_runs(depth <= margin + 1) for depth, _, margin in sides if margin]
        if not slanted and sum(cuts) <= 2 * len(cuts):
            return None
    else:
        filled_inside = filled - (shape[0] * shape[1] - hull_area)
        bays = sum(
            int((depth - edge)[depth < size].sum())
            for depth, edge, size in zip(tissue.depths(), to_hull, np.repeat(shape[::-1], 2), strict=True)
        )
        frame = np.mean(np.concatenate(tissue.depths()) > 0)
        if filled_inside > 0.6 * hull_area:
            return None  # a drawing on a plain background
        # Saturation is speckled. A smooth white area may still be a lumen, unless it lines the frame.
        ragged = bool(bays > 0.01 * area and filled_inside > 16 * runs and (not darker or frame > 0.5))
        slanted = ragged or area - hull_area > max(0.001 * area, 4 * CORNER, 2 * bays * (frame < 0.9))
    if not slanted and not any(margins):
        return None
    return Outline(float(fill), box, hull.tolist() if slanted else [], ragged)


def outside(box: Box, hull: list[list[int]], origin: tuple[int, int], shape: tuple[int, ...]) -> np.ndarray:
    """The pixels of a window that lie outside the tissue's box or hull."""
    rows, columns = origin[0] + np.arange(shape[0]), origin[1] + np.arange(shape[1])
    start, stop = _spans(np.array(hull), rows) if hull else np.repeat([box[2:]], len(rows), axis=0).T
    return (
        ((rows < box[0]) | (rows >= box[1]))[:, None]
        | (columns < start[:, None])
        | (columns >= stop[:, None])
    )


def flat_areas(filled: np.ndarray) -> np.ndarray:
    from scipy import ndimage

    return ndimage.maximum_filter(ndimage.minimum_filter(filled, FLAT), FLAT)


class _Extent:
    """Where a mask starts and stops in each row and in each column."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.start = [np.full(shape[0], shape[1]), np.full(shape[1], shape[0])]
        self.stop = [np.zeros(shape[0], int), np.zeros(shape[1], int)]

    def add(self, mask: np.ndarray, window: Window) -> None:
        for axis, lines in enumerate((mask, mask.T)):
            start, stop, along = (
                self.start[axis][window[axis]],
                self.stop[axis][window[axis]],
                window[1 - axis],
            )
            found = lines.any(axis=1)
            np.minimum(start, along.start + lines.argmax(axis=1), out=start, where=found)
            np.maximum(stop, along.stop - lines[:, ::-1].argmax(axis=1), out=stop, where=found)

    def depths(self) -> list[np.ndarray]:
        return [self.start[0], self.shape[1] - self.stop[0], self.start[1], self.shape[0] - self.stop[1]]


def _corner_value(read: Reader, shape: tuple[int, int]) -> np.generic | None:
    """The value that runs along the frame from most corners."""
    if min(shape) <= CORNER:
        return None
    found = []
    for rows, row in ((slice(0, CORNER), 0), (slice(shape[0] - CORNER, shape[0]), -1)):
        for columns, column in ((slice(0, CORNER), 0), (slice(shape[1] - CORNER, shape[1]), -1)):
            patch = read((rows, columns))
            found += [line[0] for line in (patch[row], patch[:, column]) if (line == line[0]).all()]
    return max(found, key=found.count, default=None)


def _hull(rows: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    from scipy.spatial import ConvexHull, QhullError

    points = np.column_stack([np.r_[rows, rows], np.r_[first, last]])
    try:
        return points[ConvexHull(points).vertices]
    except QhullError:  # all on one line
        return points[[0, -1]]


def _spans(hull: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The columns at which a convex polygon starts and stops in each row. Rows that miss it start late."""
    start, stop = np.full(len(rows), 1e9), np.full(len(rows), -1e9)
    for (y0, x0), (y1, x1) in zip(hull, np.roll(hull, 1, axis=0), strict=True):
        on = (rows >= min(y0, y1)) & (rows <= max(y0, y1))
        x = x0 + (rows[on] - y0) * (x1 - x0) / ((y1 - y0) or 1)
        start[on], stop[on] = np.minimum(start[on], x), np.maximum(stop[on], x)
    return np.ceil(start).astype(int), np.floor(stop).astype(int) + 1


def _runs(mask: np.ndarray) -> int:
    return int(mask[0]) + int(np.count_nonzero(mask[1:] > mask[:-1]))
