"""The tolerated relabelling of a segmentation that comes closest to the truth.

A cell is a 4-connected piece with one true and one predicted label. It may take any predicted label that is
within the tolerance of all its pixels. A match is a pair of a true and a predicted label that some cell
ends up with. Every match beyond a label's first is an error, so the task is to use the fewest matches, and
among equals to relabel the fewest pixels.

That needs no variable per cell. In an optimum a cell keeps its label whenever its own match is in use: if
it were some other label's last cell, that label could take back one of its own at no extra match. So the
pixels that move are a linear function of the matches, and what remains is a set cover:

    each cell has one of its options among the matches;  each predicted label has a match.

Unlabelled pixels are in no match. A segment that lies mainly on them lives on there, and needs none.
"""

import numpy as np
from scipy import ndimage, sparse
from skimage import measure, segmentation

from stc.arrays.labels import UNLABELLED
from stc.arrays.scip import Program, Rows, optimise


def closest_relabelling(truth: np.ndarray, labels: np.ndarray, tolerance: float) -> np.ndarray:
    """Takes two images with consecutive ids and returns `labels` relabelled where the truth has a label."""
    if (truth == UNLABELLED).all():
        return labels
    span = int(labels.max()) + 1
    pixel_match = truth * span + labels  # a match is coded as one number
    cells = measure.label(pixel_match, background=-span - 1, connectivity=1) - 1
    area = np.bincount(cells.ravel())
    own = np.empty(len(area), np.int64)
    own[cells] = pixel_match

    cell, label = _options(cells, area, labels, tolerance)
    labelled = own // span != UNLABELLED
    cell, label = cell[labelled[cell]], label[labelled[cell]]
    matches, match = np.unique(own[cell] // span * span + label, return_inverse=True)
    own_match = np.searchsorted(matches, own)
    kept_pixels = np.bincount(own_match[labelled], area[labelled], len(matches))
    on_unlabelled, on_neurons = (np.bincount(own % span, area * on) for on in (~labelled, own >= span))
    must_survive = np.flatnonzero(
        np.isin(matches % span, own[labelled] % span) & (on_unlabelled <= on_neurons)[matches % span]
    )
    used = _smallest_cover(
        np.r_[cell, len(area) + matches[must_survive] % span], np.r_[match, must_survive], kept_pixels
    )

    # A cell that has to move joins the largest match open to it.
    moves = np.flatnonzero(used[match] & ~used[own_match[cell]])
    moves = moves[np.lexsort((-kept_pixels[match[moves]], cell[moves]))]
    moved, first = np.unique(cell[moves], return_index=True)
    new = own % span
    new[moved] = label[moves[first]]
    return new[cells]


def _options(
    cells: np.ndarray, area: np.ndarray, labels: np.ndarray, tolerance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Finds every (cell, label) such that all the cell's pixels are within the tolerance of the label."""

    def reached(source: np.ndarray, window: np.ndarray) -> np.ndarray:
        if not source.any():
            return np.empty(0, int)
        near = window[ndimage.distance_transform_edt(~source) <= tolerance]
        lowest = near.min()  # cells are numbered in reading order, so a window holds a short range of them
        count = np.bincount(near - lowest)
        return lowest + np.flatnonzero(count == area[lowest : lowest + len(count)])

    # Membrane can also open up along any outline, even between segments that touch.
    found = [reached((labels == 0) | segmentation.find_boundaries(labels), cells)]
    reach = int(min(tolerance, max(labels.shape)))
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        around = tuple(slice(max(side.start - reach, 0), side.stop + reach) for side in box)
        found.append(reached(labels[around] == label, cells[around]))
    return np.concatenate(found), np.repeat(np.arange(len(found)), [len(part) for part in found])


def _smallest_cover(row: np.ndarray, column: np.ndarray, worth: np.ndarray) -> np.ndarray:
    """Solves a set cover: a mask of the fewest columns that meet every row, of most worth among equals."""
    chosen = np.zeros(len(worth), bool)
    chosen[column[np.bincount(row)[row] == 1]] = True
    unmet = np.bincount(row, chosen[column])[row] == 0
    if not unmet.any():
        return chosen
    _, row = np.unique(row[unmet], return_inverse=True)
    free, column = np.unique(column[unmet], return_inverse=True)
    price = worth[free].sum() + 1  # one column less outweighs any gain in worth
    met = Rows(sparse.csr_array((np.ones(len(row)), (row, column))), 1, np.inf)
    taken, _ = optimise(Program(price - worth[free], [met], len(free)), np.ones(len(free)), np.inf)
    chosen[free] = taken > 0.5
    return chosen
