"""The edges from a section's fragments to those of earlier sections."""

import functools
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stc.fragments.alignment import Match, match, membrane_pattern
from stc.fragments.downsampled import Crop, Downsampled, moved
from stc.fragments.overlaps import Overlaps
from stc.graph.regions import RegionGraph, node_ids
from stc.volume.blocking import Blocking
from stc.volume.boxes import Window, within

if TYPE_CHECKING:
    from stc.fragments.linker import Linker

CORE, HALO = 768, 48  # downsampled px that are predicted at a time, and seen beyond
MOST_BACK = 4  # sections: three damaged ones in a row are bridged
FURTHEST = 200.0  # nm; beyond it only the largest profiles still overlap
LEAST_HOLE = 100  # px of a window that are worth a look further back
OVER_HOLE = 0.25  # of an overlap across a section, the share that must lie where that section has no tissue
CLOSER = 1.15  # times the similarity, from which a further section counts as the more alike
LARGE_JUMP = 150.0  # nm

NO_MATCH = (
    "it does not match the section before it, and is not linked to it there; "
    "if the stack is in order, align it with stc-align"
)
DISORDER = (
    "it is more like the section two before it than the one before it; "
    "check the order of these three, and whether the middle one is damaged or needs stc-align"
)
JUMPED = (
    "it lies about {:.0f} nm off the section before it. Linking makes up for that, "
    "but not for turns or bends; stc-align does"
)
TOO_FAR = "no section with tissue lies near enough before it, so every neuron is cut here"

Earlier = Sequence[tuple[Downsampled, float]]  # the nearest first, each with its distance in nm


def links_of(
    section: Downsampled, earlier: Earlier, linker: "Linker", follows_tissue: Callable[[], bool]
) -> tuple[RegionGraph, list[str]]:
    """Returns the overlaps as a scored graph, with the linker's "change" summed on each; and warnings."""
    near = [each for each in earlier if each[1] <= FURTHEST]
    warnings: list[str] = []
    graphs, windows = [RegionGraph.of_pairs(np.zeros((0, 2)), {})], windows_of(section.shape)
    for number in range(0 if section.is_blank else len(windows)):
        found, noticed = _across(section, windows.outer(number), windows.inner(number), near, linker)
        graphs, warnings = graphs + found, warnings + noticed
    if not section.is_blank and all(other.is_blank for other, _ in near) and follows_tissue():
        warnings.append(TOO_FAR)
    return RegionGraph.union(graphs), [*dict.fromkeys(warnings)]


def windows_of(shape: tuple[int, int]) -> Blocking:
    return Blocking.even(shape, (CORE, CORE), (HALO, HALO))


def _across(
    section: Downsampled, window: Window, inner: Window, earlier: Earlier, linker: "Linker"
) -> tuple[list[RegionGraph], list[str]]:
    """Links a window to the section before it, and further back wherever that one offers nothing."""
    crop = section.crop(window)
    pattern, inside = membrane_pattern(crop), np.zeros(crop.fragments.shape, bool)
    inside[within(inner, window)] = True

    @functools.cache
    def beside(back: int) -> tuple[Crop, Match]:
        other = earlier[back - 1][0].crop(window)
        return other, match(
            pattern,
            membrane_pattern(other),
            all(each.is_blank for each, _ in earlier[: back - 1]) and back > 1,
        )

    graphs: list[RegionGraph] = []
    warnings, unlinked = [], crop.fragments > 0
    for back, (before, distance) in enumerate(earlier, 1):
        if (unlinked & inside).sum() < (1 if back == 1 else LEAST_HOLE):
            break
        other, fit = beside(back)
        if not fit.found:
            if not graphs:
                warnings.append(NO_MATCH)
            continue
        if (jump := np.hypot(*fit.shift) * section.step) > LARGE_JUMP * back:
            warnings.append(JUMPED.format(jump))
        other = other.shifted(fit.shift)
        overlaps = Overlaps.of(crop, other)
        contact = overlaps.sums(inside)
        kept = (contact > 0) & (overlaps.sums(unlinked) >= OVER_HOLE * overlaps.sums())
        if kept.any():
            probabilities, changes = linker(overlaps, crop, other, distance)
            stats = {"contact": contact, "apart": contact * probabilities, "across": np.ones(len(contact))}
            stats["change"] = overlaps.sums(changes * inside)
            stats["height"] = overlaps.sums(np.maximum(crop.probabilities, other.probabilities) * inside)
            ours, theirs = overlaps.pairs[kept].T
            pairs = np.column_stack([node_ids(section.z, ours), node_ids(before.z, theirs)])
            graphs.append(RegionGraph.of_pairs(pairs, {name: values[kept] for name, values in stats.items()}))
        if back == 1 and len(earlier) > 1 and _is_closer(beside(2)[1], fit):
            warnings.append(DISORDER)
        else:  # what a jump has moved out of the frame is no hole
            unlinked &= (other.fragments == 0) & moved(np.ones_like(inside), fit.shift)
    return graphs, warnings


def _is_closer(further: Match, nearer: Match) -> bool:
    if further.similarity is None or nearer.similarity is None:
        return False
    return further.found and further.similarity > CLOSER * nearer.similarity
