"""A coarse view of a section, and the greys of its tissue, judged so that no foreign part can shift them."""

import math
from dataclasses import dataclass

import numpy as np

from stc.preprocess.padding import BLOCK
from stc.volume.blocking import blocks
from stc.volume.boxes import Window, shape_of, within

CELL_NM = 16  # about the width of a stained membrane
USUAL_CELL, SMALLEST_CELL = 4, 3  # px; a smaller cell would not outvote a hot pixel
MOST_CELLS = 2**21  # in a section, whose cells grow to keep memory bounded
PATCH = 8  # cells along a patch; most patches of neuropil hold both membrane and cytoplasm
FEWEST_PATCHES = 4  # on fewer, nothing is judged
TEXTURED = 0.35  # of the typical texture; a patch with less says nothing about the tissue's greys
QUARTILES = 1.349  # deviations between the quartiles of a normal distribution
FAR = 10  # deviations from the tissue's median; black myelin in pale cortex reaches about 5


@dataclass(frozen=True)
class Cells:
    """Squares of `side` pixels, from the top left of a window. NaN marks those that are left out."""

    side: int
    grey: np.ndarray  # the mean of the middle half of a cell's pixels
    grain: np.ndarray  # their deviation, judged by the quartiles


@dataclass(frozen=True)
class Greys:
    """Of the tissue's cells, in stored units."""

    median: float
    spread: float  # robust deviation
    grain: float
    dark: float  # the darkest cell of a typical patch: membrane
    pale: float  # and the palest: clear cytoplasm

    @property
    def ends(self) -> tuple[float, float]:
        """`dark` and `pale`, in spreads from the median."""
        return (self.dark - self.median) / self.spread, (self.pale - self.median) / self.spread

    @property
    def limits(self) -> tuple[float, float]:
        """No pixel of tissue lies beyond them."""
        reach = FAR * math.hypot(self.spread, self.grain)
        return self.median - reach, self.median + reach


def cell_side(shape: tuple[int, int], pixel_size: float | None) -> int:
    side = max(round(CELL_NM / pixel_size), SMALLEST_CELL) if pixel_size else USUAL_CELL
    return max(side, math.ceil(math.sqrt(shape[0] * shape[1] / MOST_CELLS)))


def empty_cells(window: Window, side: int) -> Cells:
    """Pixels that fill no whole cell, at the far edges, belong to none."""
    shape = tuple(length // side for length in shape_of(window))
    return Cells(side, np.full(shape, np.nan), np.full(shape, np.nan))


def cell_blocks(window: Window, side: int) -> list[Window]:
    """Blocks that cut no cell."""
    return blocks(window, (max(BLOCK[0] // side, 1) * side, max(BLOCK[1] // side, 1) * side))


def fill_cells(cells: Cells, window: Window, block: Window, pixels: np.ndarray, left_out: np.ndarray) -> None:
    """Enters one of the window's `cell_blocks`."""
    side, count = cells.side, cells.side**2
    ranked = np.sort(squares(pixels, side).astype(np.result_type(pixels.dtype, np.float32)))
    middle = ranked[..., count // 4 : count - count // 4]
    gone = squares(left_out, side).any(axis=-1) if left_out.any() else False
    place = tuple(slice(span.start // side, span.stop // side) for span in within(block, window))
    cells.grey[place] = np.where(gone, np.nan, middle.mean(axis=-1, dtype=np.float64))
    cells.grain[place] = np.where(gone, np.nan, (middle[..., -1] - middle[..., 0]) / QUARTILES)


def squares(array: np.ndarray, side: int) -> np.ndarray:
    """(rows, columns, values) of the whole squares in an array."""
    rows, columns = (length // side for length in array.shape)
    split = array[: rows * side, : columns * side].reshape(rows, side, columns, side)
    return split.swapaxes(1, 2).reshape(rows, columns, side * side)


def tissue_greys(cells: Cells) -> Greys | None:
    """From the patches with texture, be they few. None for a drawing, or where there is too little to see."""
    grey, grain = (squares(values, PATCH).reshape(-1, PATCH**2) for values in (cells.grey, cells.grain))
    imaged = ~np.isnan(grey).any(axis=1) & (np.mean(grain > 0, axis=1) > 0.75)  # lettering has no grain
    grey, grain = grey[imaged], grain[imaged]
    if len(grey) < FEWEST_PATCHES:
        return None
    texture = _texture(grey.reshape(-1, PATCH, PATCH))
    textured = texture > TEXTURED * _typical(texture)
    if not textured.any():
        return None
    grey = grey[textured]
    low, median, high = np.quantile(grey, [0.25, 0.5, 0.75])
    # Where pale cytoplasm fills most of each patch, the quartiles miss the membranes.
    dark, pale = np.median(grey.min(axis=1)), np.median(grey.max(axis=1))
    spread = max((high - low) / QUARTILES, (pale - dark) / 4)
    # Saturation brings either close to the median, and all that is a little past it would look foreign.
    dark, pale = min(dark, median - spread), max(pale, median + spread)
    return Greys(*map(float, (median, spread, np.median(grain[textured]), dark, pale)))


def in_spreads(cells: Cells, greys: Greys) -> np.ndarray:
    """The cells' greys from the tissue's median, and 0 where they are left out."""
    return np.nan_to_num(((cells.grey - greys.median) / greys.spread).astype(np.float32), copy=False)


def _texture(patches: np.ndarray) -> np.ndarray:
    """The median step between cells two apart. The edge of a bar makes too few steps to count."""
    down, across = patches[:, 2:] - patches[:, :-2], patches[:, :, 2:] - patches[:, :, :-2]
    steps = np.hstack([each.reshape(len(patches), -1) for each in (down, across)])
    return np.median(abs(steps), axis=1)


def _typical(texture: np.ndarray) -> float:
    """The median by energy, to which wide empty areas add little. The few roughest patches may be dirt."""
    ranked = np.sort(texture)
    ranked = np.minimum(ranked, ranked[-max(FEWEST_PATCHES, len(ranked) // 200)])
    energy = np.cumsum(ranked**2)
    return float(ranked[np.searchsorted(energy, energy[-1] / 2)])
