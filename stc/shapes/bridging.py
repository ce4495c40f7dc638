"""Draws the neurons of a lost section, or of a lost part of one, from the sections on either side.

It is shape-based interpolation (Raya and Udupa 1990), with each profile also moving towards its partner.
"""

import numpy as np
from scipy import ndimage

LEAST_HOLE = 100  # px; the edges of aligned sections leave smaller ones, which are not worth drawing


def bridge(labels: np.ndarray, is_lost: np.ndarray, wanted: range, furthest: int, slant: float) -> np.ndarray:
    """Fills `labels` in the `wanted` sections where they are lost, and returns what stays unknown.

    A gap is bridged if its two sides are at most `furthest` sections apart. From one section to the next,
    a profile may lie `slant` px beside its partner.
    """
    unknown = is_lost.copy()
    for z in (z for z in wanted if is_lost[z].any()):
        back, ahead = (_steps(each[1:furthest], furthest) for each in (is_lost[z::-1], is_lost[z:]))
        is_bridged = is_lost[z] & (back + ahead <= furthest)
        unknown[z] &= ~is_bridged
        kinds = np.where(is_bridged, back * furthest + ahead, 0)
        for kind in np.flatnonzero(np.bincount(kinds.ravel())[1:] >= min(LEAST_HOLE, kinds.size)) + 1:
            before, after = divmod(int(kind), furthest)
            hole, reach = kinds == kind, round(slant * (before + after))
            first, second = labels[z - before], labels[z + after]
            labels[z][hole] = _between(first, second, hole, before / (before + after), reach)[hole]
    return unknown


def _steps(is_lost: np.ndarray, most: int) -> np.ndarray:
    """For each pixel, the first of these sections that has it, counted from 1; or `most`."""
    steps = np.full(is_lost.shape[1:], most, np.int32)
    for index in reversed(range(len(is_lost))):
        steps[~is_lost[index]] = index + 1
    return steps


def _between(first: np.ndarray, second: np.ndarray, hole: np.ndarray, share: float, reach: int) -> np.ndarray:
    """The section at that share of the way, for the neurons that meet the `hole` and show on both sides."""
    picture, deepest = np.zeros_like(first), np.zeros(first.shape, np.float32)
    ids = np.union1d(first[hole], second[hole])
    table = np.zeros(max(first.max(), second.max()) + 1, np.int32)
    table[ids[ids > 0]] = np.flatnonzero(ids > 0) + 1
    boxes = (ndimage.find_objects(table[each], len(ids)) for each in (first, second))
    for neuron, *pair in zip(ids, *boxes, strict=True):
        if None in pair:
            continue
        box = tuple(
            slice(max(min(a.start, b.start) - 1, 0), max(a.stop, b.stop) + 1)
            for a, b in zip(*pair, strict=True)
        )
        masks = np.stack([first[box] == neuron, second[box] == neuron])
        groups = ndimage.label(ndimage.maximum_filter(masks.any(0), reach + 3))[0]
        for number, part in enumerate(ndimage.find_objects(groups), 1):
            own = masks[:, *part] & (groups[part] == number)
            if own.any((1, 2)).all():
                depths = _blended(own, share)
                is_deeper = depths > deepest[box][part]
                picture[box][part][is_deeper], deepest[box][part][is_deeper] = neuron, depths[is_deeper]
    return picture


def _blended(masks: np.ndarray, share: float) -> np.ndarray:
    """The mean of two profiles' signed distances to their outlines, which are positive within."""
    start, end = (np.array(ndimage.center_of_mass(mask)) for mask in masks)
    # A profile that has grown or forked has not moved with its centre.
    areas = masks.sum((1, 2))
    move, blend = (end - start) * areas.min() / areas.max(), np.zeros(masks.shape[1:])
    for mask, weight, shift in zip(
        masks, (1 - share, share), (share * move, (share - 1) * move), strict=True
    ):
        depths = np.full(mask.shape, float(max(mask.shape)))
        if not mask.all():
            inside, outside = map(ndimage.distance_transform_edt, (mask, ~mask))
            depths = np.where(mask, inside - 0.5, 0.5 - outside)
        blend += weight * ndimage.shift(depths, shift, order=1, mode="nearest")
    return blend
