"""Finds what in an image is not tissue, other than padding.

What lines a whole side is cut off to the pixel, and the rest is looked at anew, so that it gives what
the cropped image would. All else is marked on a coarse grid.
"""

import base64
import functools
import zlib
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from scipy import ndimage

from stc.preprocess.cells import Cells, Greys, cell_blocks, cell_side, empty_cells, fill_cells, tissue_greys
from stc.preprocess.drawn import scale_bars
from stc.preprocess.empty import empty_areas, is_only_noise
from stc.preprocess.folds import folds
from stc.preprocess.lost import holes, holes_in_probabilities
from stc.preprocess.padding import BLOCK, Bounds, Reader, box_of
from stc.preprocess.sides import SIDES, lines_from, moved_in, seen_from
from stc.volume.blocking import blocks
from stc.volume.boxes import Window, overlap, shape_of, within

LeftOut = Callable[[np.ndarray, Window], np.ndarray]  # of the pixels that were read from a window

EMPTY, FOLD, SCALE_BAR = "an empty area (resin, a hole, a grid bar or dirt)", "a fold", "a scale bar"
HOLE = "a hole without data at y={}, x={} (are chunks or tiles of the input missing?)"
ROUNDS = 3  # of cutting; what is left after them stays on the grid
FRINGE = 2  # cells by which an empty area may reach past those that are marked
MAJORITY = 0.58  # of the 5 x 5 pixels around one in that fringe; over half, so that doubt goes to the tissue
SMALLEST_SPOT = 4  # cells far outside the tissue's range; fewer are hot pixels, which are mended


@dataclass(frozen=True)
class Artefacts:
    """What an image holds besides tissue."""

    window: Window  # what is left after the cuts
    limits: tuple[float, float] | None = None  # see Greys
    marks: str = ""  # cells from the window's top left; see `marked`
    cell: int = 1  # their side
    boxes: list[Bounds] = field(default_factory=list)  # scale bars and holes
    shades: list[tuple[float, float]] = field(default_factory=list)  # ranges of grey of the empty areas
    kinds: list[str] = field(default_factory=list)  # in words
    no_tissue: bool = False


def tissue_limits(read: Reader, left_out: LeftOut, window: Window, pixel_size: float | None) -> Artefacts:
    """Only the range of greys, for an image whose tissue the user has marked."""
    greys = tissue_greys(_survey(read, left_out, window, pixel_size)[0])
    return Artefacts(window, greys.limits if greys else None)


def holes_in_map(read: Reader, left_out: LeftOut, window: Window) -> Artefacts:
    """A map shows nothing else that is foreign."""
    lost = []
    for block in blocks(window, BLOCK):
        pixels = read(block)
        gone = left_out(pixels, block)
        found = holes_in_probabilities(pixels, gone, block)
        lost += [box for box in found if _is_news(box, window, block, gone, True)]
    return Artefacts(window, boxes=lost, kinds=_named(lost))


def find_foreign(read: Reader, left_out: LeftOut, window: Window, pixel_size: float | None) -> Artefacts:
    kinds: list[str] = []
    for cuts in range(ROUNDS + 1):
        cells, bars, lost = _survey(read, left_out, window, pixel_size)
        if (greys := tissue_greys(cells)) is None:
            return Artefacts(window, kinds=kinds, no_tissue=is_only_noise(cells))
        empty = empty_areas(cells, greys) | _spots(cells, greys)
        rest = _cut(read, window, cells, empty) if cuts < ROUNDS else window
        if rest == window:
            break
        window, kinds = rest, [EMPTY]
    assert greys is not None
    if is_only_noise(Cells(cells.side, np.where(_widened(empty), np.nan, cells.grey), cells.grain)):
        return Artefacts(window, no_tissue=True)
    folded = folds(cells, greys) & ~empty
    found = {EMPTY: kinds or empty.any(), FOLD: folded.any(), SCALE_BAR: bars}
    found |= dict.fromkeys(_named(lost), True)
    marks = _packed(empty | _widened(folded), window, cells.side) if (empty | folded).any() else ""
    shades = [
        _shade(cells, empty & half)
        for half in (cells.grey < greys.median, cells.grey >= greys.median)
        if (empty & half).any()
    ]
    return Artefacts(
        window, greys.limits, marks, cells.side, bars + lost, shades, [kind for kind in found if found[kind]]
    )


def marked(marks: str, cell: int, boxes: list[Bounds], grid: Window, window: Window) -> np.ndarray:
    """The pixels of any window that lie in the marked cells of the window `grid`, or in one of the boxes."""
    mask = np.zeros(shape_of(window), bool)
    if marks:
        cells = _unpacked(marks, *(-(-length // cell) for length in shape_of(grid)))
        rows, columns = (
            ((np.arange(span.start, span.stop) - origin.start) // cell).clip(0, count - 1)
            for span, origin, count in zip(window, grid, cells.shape, strict=True)
        )
        mask = cells[rows][:, columns]
    for box in boxes:
        shared = overlap((slice(*box[:2]), slice(*box[2:])), window)
        if min(shape_of(shared)) > 0:
            mask[within(shared, window)] = True
    return mask


def with_fringe(
    mask: np.ndarray, pixels: np.ndarray, shades: list[tuple[float, float]], cell: int
) -> np.ndarray:
    """Marked cells stop short of an empty area's edge. This adds the pixels near them that have its grey."""
    if not (shades and mask.any()):
        return mask
    alike = np.any([(pixels >= low) & (pixels <= high) for low, high in np.array(shades)], axis=0)
    mostly_alike = ndimage.uniform_filter(alike.astype(np.float32), 5) > MAJORITY
    near = mostly_alike & ndimage.maximum_filter(mask, 2 * FRINGE * cell + 1)
    return ndimage.binary_propagation(mask, mask=near)


def _shade(cells: Cells, area: np.ndarray) -> tuple[float, float]:
    low, high = np.quantile(cells.grey[area], [0.1, 0.9])
    noise = 2 * np.median(cells.grain[area])
    return float(low - noise), float(high + noise)


def _survey(
    read: Reader, left_out: LeftOut, window: Window, pixel_size: float | None
) -> tuple[Cells, list[Bounds], list[Bounds]]:
    """The one pass over all pixels: their cells, and the scale bars and holes, which those leave out."""
    cells = empty_cells(window, cell_side(shape_of(window), pixel_size))
    bars, lost = list[Bounds](), list[Bounds]()
    for block in cell_blocks(window, cells.side):
        pixels = read(block)
        gone = left_out(pixels, block)
        for find, found in ((holes, lost), (scale_bars, bars)):
            new = [box for box in find(pixels, block) if _is_news(box, window, block, gone, find is holes)]
            gone = gone | marked("", 1, new, window, block)
            found += new
        fill_cells(cells, window, block, pixels, gone)
    return cells, bars, lost


def _is_news(box: Bounds, window: Window, block: Window, gone: np.ndarray, is_hole: bool) -> bool:
    """Ragged padding takes with it the holes of its value, but those off the frame must still be named."""
    is_within = is_hole and not np.equal(box, box_of(window)).any()
    return is_within or bool((marked("", 1, [box], window, block) > gone).any())


def _named(lost: list[Bounds]) -> list[str]:
    return [HOLE.format(top, left) for top, _, left, _ in lost[:1]]


def _spots(cells: Cells, greys: Greys) -> np.ndarray:
    low, high = greys.limits
    far = (cells.grey < low) | (cells.grey > high)
    if not far.any():
        return far
    pieces = ndimage.label(far, np.ones((3, 3)))[0]
    return far & (np.bincount(pieces.ravel()) >= SMALLEST_SPOT)[pieces]


def _cut(read: Reader, window: Window, cells: Cells, empty: np.ndarray) -> Window:
    """The window without the empty lines along its sides."""
    rest, gone = window, empty | np.isnan(cells.grey)
    for side in SIDES:
        count = int(np.argmin(seen_from(gone, side).mean(axis=1) > 0.98))
        if seen_from(empty, side)[:count].any():
            spare = shape_of(window)[side // 2] % cells.side * (side % 2)  # pixels in no cell
            start = max((count - 2) * cells.side + spare, 0)
            lines = lines_from(read, window, side, start, start + 5 * cells.side)
            rest = moved_in(rest, side, start + _edge(lines))
    return rest if min(shape_of(rest)) > 0 else window


def _edge(lines: np.ndarray) -> int:
    """The first line that is more like the last, which is tissue, than like the first, which is empty."""
    departure = np.mean(abs(lines - np.median(lines[0])), axis=1)
    return int(np.argmax(departure > (departure[0] + departure[-1]) / 2))


def _widened(cells: np.ndarray) -> np.ndarray:
    """With the cells at their edge, which are part tissue."""
    return ndimage.binary_dilation(cells)


def _packed(cells: np.ndarray, window: Window, side: int) -> str:
    """As text, for a plan. The pixels in no whole cell go with their neighbours."""
    full = np.pad(cells, [(0, int(length % side > 0)) for length in shape_of(window)], "edge")
    return base64.b64encode(zlib.compress(np.packbits(full).tobytes())).decode()


@functools.lru_cache(2)
def _unpacked(marks: str, rows: int, columns: int) -> np.ndarray:
    bits = np.frombuffer(zlib.decompress(base64.b64decode(marks)), np.uint8)
    return np.unpackbits(bits, count=rows * columns).view(bool).reshape(rows, columns)
