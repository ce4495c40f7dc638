"""Folds and cracks: long bands of even width, darker than membranes or paler than cytoplasm.

Myelin is as dark, but it bends round its axon, forks, and swells.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np
from numpy.polynomial import Polynomial
from scipy import ndimage

from stc.preprocess.cells import Cells, Greys, in_spreads
from stc.preprocess.empty import LINED, around, rim
from stc.volume.boxes import Window

# A band's grey is this many times as far from the tissue's median as `Greys.dark` or `Greys.pale`. A deep
# level parts a black fold from the dark organelles that it touches.
FOLD_LEVELS, CRACK_LEVELS = (1.15, 1.5, 2.0), (1.5, 2.0)
SHORTEST = 40  # cells
SHORTEST_INSIDE = 60  # cells, for a band that ends within the tissue
AXON = 40  # cells beside a band in which the other side of a sheath would lie
COMPANY, COMPANY_CROSSING = 0.25, 0.7  # other dark bodies that near, over the band's area
NARROWEST = 1.5  # cells; a membrane has about 1
WIDEST = 10  # cells to either side of a fold's middle
CROSSING = 0.8  # of the section's shorter side: a band that long does more than cut off a corner
MOST_CONTACTS = 12  # of one piece with the edge; with more it is a net of membranes
SLENDER = 8  # length over width
EVEN = 0.85  # share of its length along which a band keeps its course and its width
BEND = 0.12  # how far it leaves the straight line, over its length


def folds(cells: Cells, greys: Greys) -> np.ndarray:
    """The cells on folds and cracks."""
    known, grey = ~np.isnan(cells.grey), in_spreads(cells, greys)
    dark, pale = greys.ends
    return _dark_folds(-grey, -dark, known) | _cracks(grey, pale, known)


def _dark_folds(darkness: np.ndarray, of_membranes: float, known: np.ndarray) -> np.ndarray:
    found, side = np.zeros(known.shape, bool), min(known.shape)
    others, bands = darkness > FOLD_LEVELS[0] * of_membranes, []
    for level in FOLD_LEVELS:
        for near, piece in _long_pieces(darkness > level * of_membranes):
            if _length(piece) >= CROSSING * side:
                found[near] |= _ruled(piece, known[near], side)
            if not (band := _band(piece)).any():
                continue
            if _crosses(band, known[near], side):
                bands.append((near, band, COMPANY_CROSSING))
                others[near] &= ~ndimage.maximum_filter(band, 5)  # one fold does not speak against another
            elif _length(band) >= SHORTEST_INSIDE:
                bands.append((near, band, COMPANY))
    for near, band, allowed in bands:
        if _company(band, others[near]) < allowed:
            found[near] |= band
    return found


def _cracks(grey: np.ndarray, of_cytoplasm: float, known: np.ndarray) -> np.ndarray:
    """A pale dendrite, cut along its length, is a band too, but it lies between membranes."""
    found = np.zeros(known.shape, bool)
    for level in CRACK_LEVELS:
        for near, piece in _long_pieces(grey > level * of_cytoplasm):
            band = _band(piece)
            if band.any() and _crosses(band, known[near], min(known.shape)):
                found[near] |= band & (rim(band, grey[near]).min() > -LINED)
    return found


def _long_pieces(mask: np.ndarray) -> Iterator[tuple[Window, np.ndarray]]:
    """Each long piece of a mask, within a window that holds its surroundings."""
    if np.count_nonzero(mask) < SHORTEST * NARROWEST:
        return
    pieces = ndimage.label(_solid(mask), np.ones((3, 3)))[0]
    for number, box in enumerate(ndimage.find_objects(pieces), 1):
        if math.hypot(*pieces[box].shape) >= SHORTEST:
            near = around(box, AXON)
            yield near, pieces[near] == number


def _ruled(piece: np.ndarray, known: np.ndarray, side: int) -> np.ndarray:
    """The straight bands from edge to edge in a piece, which may be several folds, or a fold over myelin."""
    found, points = np.zeros(piece.shape, bool), np.argwhere(piece)
    contacts, count = ndimage.label(piece & ~ndimage.binary_erosion(known), np.ones((3, 3)))
    if not 2 <= count <= MOST_CONTACTS:
        return found
    ends = np.array(ndimage.center_of_mass(piece, contacts, range(1, count + 1)))
    offsets = np.arange(-WIDEST, WIDEST + 0.5, 0.5)
    for start, stop in itertools.combinations(ends, 2):
        if (length := math.dist(start, stop)) < max(CROSSING * side, SHORTEST_INSIDE):
            continue
        normal = (stop - start)[::-1] * (1, -1) / length
        places = np.linspace(start, stop, int(length))[2:-2] + offsets[:, None, None] * normal
        cover = ndimage.map_coordinates(piece, places.transpose(2, 0, 1), order=0, mode="nearest").mean(
            axis=1
        )
        core, flanks = offsets[cover >= 0.95], offsets[cover >= 0.35]
        if len(core) >= 2 and np.ptp(flanks) <= np.ptp(core) + 2.5 and abs(flanks).max() < WIDEST:
            across = (points - start) @ normal
            found[tuple(points[(across >= flanks[0] - 0.5) & (across <= flanks[-1] + 0.5)].T)] = True
    return found


def _length(band: np.ndarray) -> float:
    return math.hypot(*np.ptp(np.argwhere(band), axis=0))


def _crosses(band: np.ndarray, known: np.ndarray, side: int) -> bool:
    """Whether a band parts the tissue in two, and does more than cut off a corner."""
    parts = ndimage.label(known & ~ndimage.maximum_filter(band, 5))[1]
    return parts > ndimage.label(known)[1] and _length(band) >= min(CROSSING * side, 2 * SHORTEST_INSIDE)


def _company(band: np.ndarray, dark: np.ndarray) -> float:
    """Other dark bodies over the band's area. A sheath goes on past its even stretch, and has a twin."""
    others = ndimage.binary_opening(dark & ~ndimage.maximum_filter(band, 5), np.ones((2, 2)))
    sizes = np.bincount(ndimage.label(others & ndimage.maximum_filter(band, 2 * AXON + 1))[0].ravel())[1:]
    return float(sizes[sizes >= SHORTEST].sum() / band.sum())


def _solid(mask: np.ndarray) -> np.ndarray:
    """Without the lone cells and thin lines that membranes leave."""
    return mask & (ndimage.uniform_filter(mask.astype(np.float32), 3) > 3.5 / 9)


def _band(piece: np.ndarray) -> np.ndarray:
    """The piece's cells along its course, or none if it is no band."""
    band, points = np.zeros(piece.shape, bool), np.argwhere(piece)
    centred = points - points.mean(axis=0)
    across, along = (centred @ np.linalg.eigh(centred.T @ centred)[1]).T
    stretch = ((along - along.min()) // 3).astype(int)  # three cells long, to even out the grid's steps
    counts = np.bincount(stretch)
    length, width = np.ptp(along), np.median(counts) / 3
    if length < max(SHORTEST, SLENDER * width) or width < NARROWEST:
        return band
    places, centres = (np.bincount(stretch, values) / np.maximum(counts, 1) for values in (along, across))
    even = abs(counts / 3 - width) <= 0.35 * width + 0.35
    if even.mean() < EVEN:
        return band
    # A long fold meanders: one more degree for each length of the shortest.
    course = Polynomial.fit(places[even], centres[even], min(2 + int(length // SHORTEST), 9))
    off_course = abs(across - course(along))
    spilt = np.bincount(stretch, off_course > 0.65 * width + 1) > 0.15 * counts
    if np.mean(even & ~spilt) >= EVEN and np.ptp(course(places[even])) <= BEND * length:
        band[tuple(points[off_course <= width + 1].T)] = True
    return band
