"""Where the tissue ends and the padding begins.

Padding is one constant value that reaches a corner of the section. Saturated tissue and a confident map
have such areas too, so the value alone proves nothing: the tissue must also be cut off along a line.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage
from scipy.spatial import ConvexHull, QhullError

from stc.volume.blocking import blocks
from stc.volume.boxes import Window, shape_of, whole, within

Bounds = tuple[int, int, int, int]  # top, bottom, left, right; half-open
Reader = Callable[[Window], np.ndarray]

BLOCK = (512, 4096)  # wide, because many TIFFs decode whole rows
CORNER = 8
FADING = 0.02  # share of abrupt steps up from 0; overconfident maps have more
DEEPEST_BAY = 24  # px
FLAT = 9  # noise leaves no square of this side constant


@dataclass(frozen=True)
class Tissue:
    fill: float
    box: Bounds
    hull: list[list[int]]  # (row, column) corners of slanted tissue; empty where the box says it all
    ragged: bool  # the padding also reaches into the hull, as where a montage lacks a tile
    bays: int = 0  # px by which it may reach in from the hull, as along the wavy edge of an aligned section


def box_of(window: Window) -> Bounds:
    return window[0].start, window[0].stop, window[1].start, window[1].stop


def find_tissue_within(read: Reader, frame: Window, is_map: bool) -> Tissue | None:
    """As if the section were cropped to `frame`, but in the section's own rows and columns."""
    top, left = frame[0].start, frame[1].start

    def read_frame(window: Window) -> np.ndarray:
        return read(within(window, (slice(-top, 0), slice(-left, 0))))

    if (tissue := _find_tissue(read_frame, shape_of(frame), is_map)) is None:
        return None
    box = tissue.box[0] + top, tissue.box[1] + top, tissue.box[2] + left, tissue.box[3] + left
    return replace(tissue, box=box, hull=[[row + top, column + left] for row, column in tissue.hull])


def _find_tissue(read: Reader, shape: tuple[int, int], is_map: bool) -> Tissue | None:
    """None for a section without padding. Memory follows the section's sides, not its area."""
    fill = _corner_value(read, shape)
    if fill is None:
        return None
    # Only a map's zeros need the test by membranes: its ones get label 0 either way.
    by_membranes = is_map and bool(fill < np.float32(0.5))
    scan = _Scan(shape)
    for window in blocks(whole(shape), BLOCK):
        scan.add(read(window), window, fill, by_membranes)
    rows, columns = (np.flatnonzero(stop) for stop in scan.tissue.stop)
    if min(len(rows), len(columns)) < 2:
        return None
    box = (int(rows[0]), int(rows[-1]) + 1, int(columns[0]), int(columns[-1]) + 1)
    judge = _tissue_by_membranes if by_membranes else _tissue_by_area
    tissue = judge(scan, float(fill), box, _hull(scan.tissue.points()))
    return tissue if tissue and (tissue.hull or box != (0, shape[0], 0, shape[1])) else None


def outside(
    box: Bounds, hull: list[list[int]], origin: tuple[int, int], shape: tuple[int, ...]
) -> np.ndarray:
    """The pixels of a window that lie outside the tissue's box or hull."""
    rows, columns = origin[0] + np.arange(shape[0]), origin[1] + np.arange(shape[1])
    start, stop = _spans(np.array(hull), rows) if hull else np.repeat([box[2:]], len(rows), axis=0).T
    return (
        ((rows < box[0]) | (rows >= box[1]))[:, None]
        | (columns < start[:, None])
        | (columns >= stop[:, None])
    )


def flat_areas(filled: np.ndarray) -> np.ndarray:
    return ndimage.maximum_filter(ndimage.minimum_filter(filled, FLAT), FLAT)


class _Extent:
    """Where a mask starts and stops in each row and in each column."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.start = [np.full(shape[0], shape[1]), np.full(shape[1], shape[0])]
        self.stop = [np.zeros(shape[0], int), np.zeros(shape[1], int)]

    def add(self, mask: np.ndarray, window: Window) -> None:
        for axis, lines in enumerate((mask, mask.T)):
            start = self.start[axis][window[axis]]
            stop = self.stop[axis][window[axis]]
            along = window[1 - axis]
            found = lines.any(axis=1)
            np.minimum(start, along.start + lines.argmax(axis=1), out=start, where=found)
            np.maximum(stop, along.stop - lines[:, ::-1].argmax(axis=1), out=stop, where=found)

    def points(self) -> np.ndarray:
        """The (row, column) of each start and stop."""
        found = []
        for axis, (start, stop) in enumerate(zip(self.start, self.stop, strict=True)):
            lines = np.flatnonzero(stop)
            ends = np.column_stack([np.r_[lines, lines], np.r_[start[lines], stop[lines] - 1]])
            found.append(ends[:, ::-1] if axis else ends)
        return np.concatenate(found)

    def depths(self) -> list[np.ndarray]:
        """How far in the mask begins, seen from the left, right, top and bottom."""
        return [self.start[0], self.shape[1] - self.stop[0], self.start[1], self.shape[0] - self.stop[1]]


class _Scan:
    """What one pass over a section learns about the pixels that differ from the fill value."""

    def __init__(self, shape: tuple[int, int]) -> None:
        self.shape = shape
        self.tissue, self.membranes = _Extent(shape), _Extent(shape)
        self.filled = self.darker = 0  # pixels at the fill value, and below it
        self.runs = self.jumps = 0  # steps along a row from the fill value: all, and those onto a membrane

    def add(self, pixels: np.ndarray, window: Window, fill: np.number, with_membranes: bool) -> None:
        tissue = pixels != fill
        self.tissue.add(tissue, window)
        self.filled += tissue.size - int(np.count_nonzero(tissue))
        self.darker += int(np.count_nonzero(pixels < fill))
        self.runs += int(np.count_nonzero(tissue[:, 1:] > tissue[:, :-1]))
        if with_membranes:
            membranes = abs(pixels - fill) > 0.4
            self.membranes.add(membranes, window)
            self.jumps += int(np.count_nonzero(membranes[:, 1:] > tissue[:, :-1]))


def _tissue_by_membranes(scan: _Scan, fill: float, box: Bounds, hull: np.ndarray) -> Tissue | None:
    """Membranes that run into the padding end abruptly, many of them on one line."""
    margins = [box[2], scan.shape[1] - box[3], box[0], scan.shape[0] - box[1]]
    ends = [
        _stretches(np.flatnonzero(depth == margin))
        for depth, margin in zip(scan.membranes.depths(), margins, strict=True)
        if margin
    ]
    # Where membranes otherwise fade out, even one abrupt end is a cut. In a mask, every end is abrupt.
    on_margin = np.count_nonzero(scan.membranes.start[0] == box[2]) if box[2] else 0
    fades = scan.jumps - on_margin < FADING * scan.runs
    straight = sum(ends) > (0 if fades else max(2 * len(ends), 3))
    slanted = _most_ends_on_a_slant(scan.membranes.points(), hull, box) > 4
    return Tissue(fill, box, hull.tolist() if slanted else [], False) if straight or slanted else None


def _tissue_by_area(scan: _Scan, fill: float, box: Bounds, hull: np.ndarray) -> Tissue | None:
    """Tissue fills its hull, and padding is what lies around it."""
    area = (box[1] - box[0]) * (box[3] - box[2])
    hull_area, bays = _hull_and_bays(hull, scan.tissue)
    filled_inside = scan.filled - (scan.shape[0] * scan.shape[1] - hull_area)
    if filled_inside > 0.6 * hull_area:
        return None  # a drawing on a plain background
    frame = float(np.mean(np.concatenate(scan.tissue.depths()) > 0))  # the share of it that is filled
    # Saturation is speckled. A smooth white area may still be a lumen, unless it lines the frame.
    ragged = bays > 0.01 * area and filled_inside > 16 * scan.runs and (not scan.darker or frame > 0.5)
    # A straight cut leaves no bays, a round lumen in a corner does.
    slanted = ragged or area - hull_area > max(area // 1000, 4 * CORNER, 2 * bays if frame < 0.9 else 0)
    return Tissue(fill, box, hull.tolist() if slanted else [], ragged, DEEPEST_BAY if slanted else 0)


def _corner_value(read: Reader, shape: tuple[int, int]) -> np.number | None:
    """The value that runs along the frame from most corners."""
    if min(shape) <= CORNER:
        return None
    found = []
    for rows, row in ((slice(0, CORNER), 0), (slice(shape[0] - CORNER, shape[0]), -1)):
        for columns, column in ((slice(0, CORNER), 0), (slice(shape[1] - CORNER, shape[1]), -1)):
            patch = read((rows, columns))
            found += [line[0] for line in (patch[row], patch[:, column]) if (line == line[0]).all()]
    return max(found, key=found.count, default=None)


def _hull(points: np.ndarray) -> np.ndarray:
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


def _hull_and_bays(hull: np.ndarray, tissue: _Extent) -> tuple[int, int]:
    """The hull's area, and what lies between it and the tissue, summed over rows and columns."""
    area = bays = 0
    for corners, first, last in zip((hull, hull[:, ::-1]), tissue.start, tissue.stop, strict=True):
        start, stop = _spans(corners, np.arange(len(first)))
        area = int((stop - start).clip(0).sum())
        bays += int(((stop - start) - (last - first))[last > 0].sum())
    return area, bays


def _most_ends_on_a_slant(points: np.ndarray, hull: np.ndarray, box: Bounds) -> int:
    """The most stretches of points on one side of the hull, among the sides that leave the box's edges."""
    most = 0
    for a, b in zip(hull, np.roll(hull, 1, axis=0), strict=True):
        y, x = (a + b) / 2
        if min(y - box[0], box[1] - 1 - y, x - box[2], box[3] - 1 - x) > 2:
            along = (b - a) / np.hypot(*(b - a))
            near = abs((points - a) @ [along[1], -along[0]]) <= 2
            most = max(most, _stretches(np.sort(points[near] @ along)))
    return most


def _stretches(positions: np.ndarray) -> int:
    """How many groups sorted positions form. The steps of a slanted line do not part them."""
    return int(np.count_nonzero(np.diff(positions, prepend=-np.inf) > 6))
