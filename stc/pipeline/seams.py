"""Gives each neuron one id across the tiles of a section, with a few tiles in memory at a time.

Each tile decides the membranes of its core. Two tiles may draw one membrane a few pixels apart, which
would leave a leak or a sliver where their cores meet. Both tiles see the band round that seam, so a leak
shows as two touching pixels whose neurons do not match in the band, and is closed with membrane.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.csgraph import connected_components

from stc.arrays.labels import neurons_of
from stc.arrays.sums import moments_and_boxes
from stc.pipeline.tiles import Grid
from stc.volume.boxes import overlap, within

Masks = Callable[[int], np.ndarray]  # a tile's number -> the membranes of its whole window
SLIVER_DEPTH = 5  # model pixels from the seam, on average


@dataclass(frozen=True)
class Neurons:
    """The neurons of a section. A piece is a connected part of one core's interior."""

    first_piece: np.ndarray  # of each tile, in `ids`; then the number of pieces
    ids: np.ndarray  # of each piece, from 1; 0 for a sliver
    areas: np.ndarray  # of each neuron
    centroids: np.ndarray  # (y, x) of each neuron

    def labels(self, grid: Grid, masks: Masks, tile: int) -> np.ndarray:
        """The ids in a tile's core."""
        ids = self.ids[self.first_piece[tile] : self.first_piece[tile + 1]]
        return np.insert(ids, 0, 0)[_pieces(grid, masks, tile)[0]]


def join(grid: Grid, masks: Masks) -> Neurons:
    first_piece = [0]
    moments, contacts, links = [np.zeros((0, 3))], [np.zeros(0, int)], [np.zeros((0, 2), int)]
    borders: dict[tuple[int, int], np.ndarray] = {}  # the line of pieces that a later tile will touch
    for tile in range(len(grid)):
        pieces, count = _pieces(grid, masks, tile)
        own = moments_and_boxes(pieces, count + 1)[0][1:]
        moments.append(own @ _shift(*(side.start for side in grid.core(tile))))
        contacts.append(_contact(grid, masks(tile), tile, pieces, count))
        numbers = np.arange(-1, count) + first_piece[-1]
        numbers[0] = -1
        for axis in (0, 1):
            if (axis, tile) in borders:
                pairs = np.c_[borders.pop((axis, tile)), numbers[pieces.take(0, axis)]]
                links.append(np.unique(pairs[(pairs >= 0).all(axis=1)], axis=0))
        borders.update(
            {(axis, later): numbers[pieces.take(-1, axis)] for axis, later in grid.following(tile)}
        )
        first_piece.append(first_piece[-1] + count)

    moment, contact, link = np.concatenate(moments), np.concatenate(contacts), np.concatenate(links)
    total = first_piece[-1]
    groups = connected_components(sparse.coo_array((np.ones(len(link)), link.T), shape=(total, total)))[1]
    # A sliver is the thin end of a neuron that its tile saw going on, but that the next tile does not have.
    sliver = (np.bincount(groups)[groups] == 1) & (moment[:, 0] <= contact * SLIVER_DEPTH / grid.zoom)
    ids = np.zeros(total, np.uint32)
    ids[~sliver] = np.unique(groups[~sliver], return_inverse=True)[1] + 1
    sums = np.column_stack([np.bincount(ids, column)[1:] for column in moment.T])
    return Neurons(np.array(first_piece), ids, sums[:, 0].astype(np.int64), sums[:, 1:] / sums[:, :1])


def _pieces(grid: Grid, masks: Masks, tile: int) -> tuple[np.ndarray, int]:
    interior = ~masks(tile)[within(grid.core(tile), grid.window(tile))]
    for axis, later in grid.following(tile):
        np.moveaxis(interior, axis, 0)[-1, _leaks(grid, masks, tile, later, axis)] = False
    return ndimage.label(interior)


def _leaks(grid: Grid, masks: Masks, tile: int, later: int, axis: int) -> np.ndarray:
    """Along the last line of a tile's core: where a neuron touches another one in the later tile."""
    core, reach = grid.core(tile), max(grid.halo // 2, 1)
    seam = core[axis].stop
    band = overlap(grid.window(tile), grid.window(later))
    near = slice(seam - reach, seam + reach)
    band = overlap(band, (near, band[1]) if axis == 0 else (band[0], near))
    ours, theirs = (
        np.moveaxis(neurons_of(masks(n)[within(band, grid.window(n))]), axis, 0) for n in (tile, later)
    )
    shared = np.zeros((ours.max() + 1, theirs.max() + 1), int)
    np.add.at(shared, (ours, theirs), (ours > 0) & (theirs > 0))
    same = 2 * shared > np.minimum.outer(shared.sum(axis=1), shared.sum(axis=0))
    line, along = seam - band[axis].start, within(core, band)[1 - axis]
    before, after = ours[line - 1, along], theirs[line, along]
    return (after > 0) & ~same[before, after]


def _contact(grid: Grid, mask: np.ndarray, tile: int, pieces: np.ndarray, count: int) -> np.ndarray:
    """For each piece, over how many pixels of the core's border its own tile sees it go on."""
    y, x = within(grid.core(tile), grid.window(tile))
    beyond = np.pad(~mask, 1)[y.start : y.stop + 2, x.start : x.stop + 2]
    contact = np.zeros(count + 1, int)
    for axis in (0, 1):
        for end, inward in ((0, 1), (-1, -2)):
            # A closed leak has moved the piece's border one line inward.
            outer = pieces.take(end, axis)
            border = np.where(outer > 0, outer, pieces.take(inward, axis, mode="wrap"))
            goes_on = (beyond.take(end, axis) & beyond.take(inward, axis))[1:-1]
            contact += np.bincount(border[goes_on], minlength=count + 1)
    return contact[1:]


def _shift(y: int, x: int) -> np.ndarray:
    """Takes moments from a core's coordinates to the section's."""
    return np.array([[1.0, y, x], [0, 1, 0], [0, 0, 1]])
