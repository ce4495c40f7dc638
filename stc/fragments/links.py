"""A section's part of the 3D region graph: the edges among its pieces, and those to earlier sections."""

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import ndimage

from stc.arrays.labels import faces_between, touching
from stc.fragments.alignment import Match, match, membrane_pattern
from stc.fragments.downsampled import Crop, Sheet, moved
from stc.fragments.overlaps import Overlaps
from stc.volume.boxes import Window, even_blocks, overlap, whole, within

if TYPE_CHECKING:
    from stc.fragments.linker import Linker

CORE, HALO = 768, 48  # px of a sheet that are judged at a time, and seen beyond
MOST_BACK = 4  # sections: three damaged ones in a row are bridged
FURTHEST = 200.0  # nm; beyond it only the largest profiles still overlap
LEAST_HOLE = 100  # px of a window that are worth a look further back
OVER_HOLE = 0.25  # of an overlap across a section, the share that must lie where that section has no tissue
UNJUDGED = 0.8  # the least likelihood of a boundary that was drawn, but that no edge classifier has judged
CLOSER = 1.15  # times the similarity, from which a further section counts as the more alike
LARGE_JUMP = 150.0  # nm

NO_MATCH = (
    "it does not match the section before it, and is not linked to it there; "
    "check that the stack is aligned and in order"
)
DISORDER = (
    "it is more like the section two before it than the one before it; "
    "check the order of these three, and whether the middle one is damaged"
)
TOO_FAR = "no section with tissue lies near enough before it, so its neurons start anew"


@dataclass(frozen=True)
class Evidence:
    """Pieces count from 0."""

    centroids: np.ndarray  # (pieces, 2), in px of the sheet
    edges: np.ndarray  # (edges, 3): a piece, how many sections back the other lies, and the other
    likelihood: np.ndarray  # that the two belong to different neurons
    contact: np.ndarray  # px of the sheet: their boundary's length, or their overlap
    warnings: np.ndarray  # of text
    anchors: np.ndarray  # (pieces, 2): a pixel of the input deep inside each
    areas: np.ndarray  # px of the sheet


def gather(sheet: Sheet, earlier: Sequence[tuple[Sheet, float]], linker: "Linker | None") -> Evidence:
    """`earlier` are the sheets before this one, the nearest first, each with its distance in nm."""
    near = [each for each in earlier[:MOST_BACK] if each[1] <= FURTHEST]
    rows = [np.zeros((0, 5))]
    warnings: list[str] = []
    areas, depths = np.zeros((2, len(sheet.centroids) + 1))
    anchors = np.zeros((len(areas), 2), np.int64)
    for window, core in windows(sheet.shape) if len(sheet.centroids) else ():
        patch, decided = sheet.patch(window), within(core, window)
        rows.append(_within(patch, decided))
        areas += np.bincount(patch.pieces[decided].ravel(), minlength=len(areas))
        pieces, places, depth = _deepest(patch, decided)
        deeper = depth > depths[pieces]
        depths[pieces[deeper]], anchors[pieces[deeper]] = (
            depth[deeper],
            places[deeper] + [side.start for side in core],
        )
        if linker:
            across, noticed = _across(patch, window, decided, near, linker)
            rows, warnings = rows + across, warnings + noticed
    if len(sheet.centroids) and earlier and not any(len(other.centroids) for other, _ in near):
        warnings += [TOO_FAR] * (len(near) < len(earlier))
    # An edge that lies in several windows gets the mean of their verdicts.
    table = np.vstack(rows)
    edges, edge = np.unique(table[:, :3].astype(np.int32), axis=0, return_inverse=True)
    contact = np.bincount(edge.ravel(), table[:, 4], len(edges))
    likelihood = np.bincount(edge.ravel(), table[:, 3] * table[:, 4], len(edges)) / contact
    distinct = np.array([*dict.fromkeys(warnings)], dtype=str)
    anchors = (anchors[1:] * sheet.stride + sheet.stride // 2).clip(max=np.subtract(sheet.size, 1))
    return Evidence(sheet.centroids / sheet.stride, edges, likelihood, contact, distinct, anchors, areas[1:])


def windows(shape: tuple[int, int]) -> Iterator[tuple[Window, Window]]:
    """What is seen at a time, and the core of it that is decided."""
    for core in even_blocks(shape, CORE):
        y, x = (slice(side.start - HALO, side.stop + HALO) for side in core)
        yield overlap((y, x), whole(shape)), core


def _deepest(patch: Crop, decided: Window) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The pieces in a core; for each the place there that is furthest from any membrane, and how far."""
    clear = np.pad(~touching(patch.pieces) & (patch.probabilities < 0.5) & (patch.pieces > 0), 1)
    depth = (ndimage.distance_transform_cdt(clear)[1:-1, 1:-1] + 2 - patch.probabilities)[decided]
    pieces = patch.pieces[decided].ravel()
    deepest = np.zeros(pieces.max() + 1)
    np.maximum.at(deepest, pieces, depth.ravel())
    best = np.flatnonzero(depth.ravel() == deepest[pieces])
    found, first = np.unique(pieces[best], return_index=True)
    return found, np.column_stack(np.unravel_index(best[first], depth.shape)), deepest[found]


def _within(patch: Crop, decided: Window) -> np.ndarray:
    """Rows of an edge, its likelihood and contact. The likelihood is the median along its boundary."""
    cracks, inside = faces_between(patch.pieces), np.zeros(patch.pieces.shape, bool)
    inside[decided] = True
    cracks = cracks[:, inside.flat[cracks[0]] & (patch.pieces.flat[cracks] > 0).all(0)]
    judged = patch.edge_prior.flat[cracks].max(0)
    values = np.where(judged > 0, judged, patch.probabilities.flat[cracks].max(0).clip(UNJUDGED))
    first, second = np.sort(patch.pieces.flat[cracks], axis=0) - 1
    order = np.lexsort([values, second, first])
    first, second, values = first[order], second[order], values[order]
    starts = np.flatnonzero(np.diff(first, prepend=-1) | np.diff(second, prepend=-1))
    lengths = np.diff(starts, append=len(first))
    return np.column_stack(
        [first[starts], 0 * starts, second[starts], values[starts + lengths // 2], lengths]
    )


def _across(
    patch: Crop, window: Window, decided: Window, earlier: Sequence[tuple[Sheet, float]], linker: "Linker"
) -> tuple[list[np.ndarray], list[str]]:
    """Links a window to the section before it, and further back wherever that one offers nothing."""
    pattern, inside = membrane_pattern(patch), np.zeros(patch.pieces.shape, bool)
    inside[decided] = True

    @functools.cache
    def beside(back: int) -> tuple[Crop, Match]:
        other = earlier[back - 1][0].patch(window)
        return other, match(pattern, membrane_pattern(other))

    rows: list[np.ndarray] = []
    warnings, unlinked = [], patch.pieces > 0
    for back, (sheet, distance) in enumerate(earlier, 1):
        if (unlinked & inside).sum() < (1 if back == 1 else LEAST_HOLE):
            break
        other, fit = beside(back)
        if not fit.found:
            warnings += [NO_MATCH] * (not rows)
            continue
        if (jump := np.hypot(*fit.shift) * sheet.step) > LARGE_JUMP * back:
            warnings.append(
                f"it lies about {jump:.0f} nm off the section before it. Linking makes up for that, "
                "but the stack is not well aligned here"
            )
        other = other.shifted(fit.shift)
        overlaps = Overlaps.of(patch, other)
        contact = overlaps.sums(inside)
        kept = (contact > 0) & (overlaps.sums(unlinked) >= OVER_HOLE * overlaps.sums())
        if kept.any():
            ours, theirs = overlaps.pairs.T - 1
            likelihood = linker(overlaps, patch, other, distance)
            rows.append(np.column_stack([ours, np.full(len(ours), back), theirs, likelihood, contact])[kept])
        if back == 1 and len(earlier) > 1 and _is_closer(beside(2)[1], fit):
            warnings.append(DISORDER)
        else:  # what a jump has moved out of the frame is no hole
            unlinked &= (other.pieces == 0) & moved(np.ones_like(inside), fit.shift)
    return rows, warnings


def _is_closer(further: Match, nearer: Match) -> bool:
    if further.similarity is None or nearer.similarity is None:
        return False
    return further.found and further.similarity > CLOSER * nearer.similarity
