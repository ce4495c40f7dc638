"""Fragments and their scored graph, from a block of affinities."""

from collections.abc import Sequence

import numpy as np

from stc.arrays.compiled import compiled
from stc.arrays.labels import faces_between
from stc.arrays.smoothing import blur
from stc.fragments.watershed import fragments
from stc.graph.regions import RegionGraph, distinct_edges

Offsets = Sequence[tuple[int, int, int]]


SMOOTHING = 0.6  # voxels; without it, noise breaks the interior into specks
INTERIOR, MEMBRANE = 0.3, 0.97  # the quantiles of a block's map that stand for these
ANY_PAIR = 0.15  # what a pair of voxels weighs if either lies on a membrane; with both inside it is 1 more
HIGHEST_FLOOR, LEAST_CONTRAST = 0.3, 0.2  # of what a channel gives within a neuron, and more between two
SUREST = 0.98


def membrane_map(affinities: np.ndarray, offsets: Offsets, in_3d: bool) -> np.ndarray:
    """Returns for each voxel one less the lowest affinity on its faces, stretched to run from 0 to 1.

    Both voxels of a face get it, so that a watershed runs along the face and not beside it.
    """
    lowest = np.ones(affinities.shape[1:], np.float32)
    for channel, offset in zip(affinities, offsets, strict=True):
        if _is_face(offset, in_3d):
            here, there = voxel_pairs(offset, lowest.shape)
            if (faces := channel[here]).size:
                faces = blur(faces, SMOOTHING) if in_3d else np.stack([blur(e, SMOOTHING) for e in faces])
                np.minimum(lowest[here], faces, out=lowest[here])
                np.minimum(lowest[there], faces, out=lowest[there])
    low, high = np.quantile(1 - lowest[:, ::4, ::4], [INTERIOR, MEMBRANE]).tolist()
    return _stretched(1 - lowest, low, high).clip(0, 1)


def stacked_fragments(probabilities: np.ndarray) -> np.ndarray:
    """Returns the fragments of each section, numbered on from one to the next."""
    nodes = np.stack([fragments(section) for section in probabilities])
    return nodes + np.r_[0, (nodes.max((1, 2)) + 1).cumsum()[:-1]].astype(np.int32)[:, None, None]


def affinity_graph(
    nodes: np.ndarray, affinities: np.ndarray, offsets: Offsets, probabilities: np.ndarray, in_3d: bool
) -> RegionGraph:
    """Builds the graph of the fragments, from all pairs of voxels across each edge.

    An edge's "apart" over its "length" is its cut probability. The faces are measured together, and each
    further offset alone. Such a pair tells little if one of its voxels lies on a membrane: its affinity is
    then low, whichever neurons the fragments belong to.
    """
    count, interior = int(nodes.max()) + 1, 1 - probabilities
    edges, edge = distinct_edges(nodes.ravel()[faces_between(nodes)].T, count)
    keys = edges @ [count, 1]
    faces, further = np.zeros((2, len(edges))), []
    for channel, offset in zip(affinities, offsets, strict=True):
        here, there = voxel_pairs(offset, nodes.shape)
        is_face = _is_face(offset, in_3d)
        weights = np.ones_like(interior[here]) if is_face else ANY_PAIR + interior[here] * interior[there]
        sums = faces if is_face else np.zeros_like(faces)
        _add_pairs(nodes[here], nodes[there], channel[here], weights, count, keys, sums)
        if not is_face:  # a longer step crosses a boundary from more voxels
            further.append(sums / max(map(abs, offset)))
    measured = [sums for sums in (faces, *further) if sums[0].any()]
    pairs = sum((sums[0] for sums in measured), np.zeros(len(edges)))
    apart = sum((sums[0] * _calibrated(*sums) for sums in measured), np.zeros(len(edges))) / pairs.clip(1e-9)
    length = np.bincount(edge, minlength=len(edges)).astype(float)
    stats = {"length": length, "apart": length * apart.clip(1 - SUREST, SUREST), "weight": np.sqrt(pairs)}
    return RegionGraph(np.arange(count), edges, {}, stats)


def _calibrated(pairs: np.ndarray, affinity: np.ndarray) -> np.ndarray:
    """Rescales edges to about 0 within a neuron and 1 between two, by two-means clustering of their values.

    A blurred boundary never reaches an affinity of 0, nor a noisy interior one of 1.
    """
    values, weights = 1 - affinity / pairs.clip(1e-9), np.sqrt(pairs)
    low = high = float(np.average(values, weights=weights))
    for _ in range(8):
        upper = values > (low + high) / 2
        if weights[upper].any() and weights[~upper].any():
            low, high = (float(np.average(values[side], weights=weights[side])) for side in (~upper, upper))
    return _stretched(values, low, high)


def _stretched(values: np.ndarray, low: float, high: float) -> np.ndarray:
    """Stretches `low` to 0 and `high` to 1, within limits.

    These keep a block that lies within one cell, or has only true boundaries, as it is.
    """
    low = min(low, HIGHEST_FLOOR)
    return (values - low) / max(high - low, LEAST_CONTRAST)


def _is_face(offset: Sequence[int], in_3d: bool) -> bool:
    return sum(map(abs, offset)) == 1 and (in_3d or not offset[0])


def voxel_pairs(offset: Sequence[int], shape: Sequence[int]) -> tuple[tuple[slice, ...], ...]:
    """Returns the voxels whose partner lies in the block, and those partners."""
    return tuple(
        tuple(
            slice(max(-step, 0), max(side - max(step, 0), 0)) for step, side in zip(steps, shape, strict=True)
        )
        for steps in (offset, np.negative(offset).tolist())
    )


@compiled
def _add_pairs(
    ours: np.ndarray,
    theirs: np.ndarray,
    values: np.ndarray,
    weights: np.ndarray,
    count: int,
    keys: np.ndarray,
    sums: np.ndarray,
) -> None:
    """Adds to each edge the weights of its pairs of voxels, and their values times those."""
    last, edge = np.int64(-1), np.int64(0)
    for place in np.ndindex(ours.shape):
        a, b = np.int64(ours[place]), np.int64(theirs[place])
        if a != b:
            key = min(a, b) * count + max(a, b)
            if key != last:  # pairs come in runs
                last, edge = key, np.int64(np.searchsorted(keys, key))
            if edge < len(keys) and keys[edge] == key:
                sums[0, edge] += weights[place]
                sums[1, edge] += weights[place] * values[place]
