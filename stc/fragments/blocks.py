"""A block's fragments as they are stored, and the seams that join them to those of the next block."""

import itertools
from dataclasses import replace

import numpy as np
from skimage import measure

from stc.arrays.compiled import compiled
from stc.arrays.depth import depth_inside
from stc.arrays.labels import overlaps_of
from stc.arrays.sums import moments_and_boxes, sums_by_label
from stc.fragments.drawing import LINE
from stc.graph.regions import RegionGraph, packed_point
from stc.volume.blocking import Blocking
from stc.volume.boxes import Window, corner_of, grown, overlap, within

DEEPEST = 60  # px from a membrane, up to which inner points are told apart


def cut_out(
    graph: RegionGraph,
    nodes: np.ndarray,
    gaps: np.ndarray,
    probabilities: np.ndarray,
    tiles: Blocking,
    tile: int,
) -> tuple[np.ndarray, RegionGraph]:
    """Returns the fragments of a tile's inner box, from 1, and the graph under their numbers, with shapes.

    The pictures are of its outer box: each pixel's node, `LINE` or 0 in the gaps and 1 elsewhere,
    and the map. Of a node that falls into parts, all but the largest become further nodes, on a seam.
    """
    outer, box = tiles.outer(tile), tiles.inner(tile)
    inner, count = within(box, outer), len(graph)
    picture = gaps[inner].astype(np.int32)
    for axis, _ in tiles.following(tile) if any(tiles.halo) else ():  # without a halo, tiles agree on a seam
        last = np.moveaxis(picture, axis, 0)[-1]
        last[last > 0] = LINE
    parts, found = measure.label((nodes[inner] + 1) * (picture > 0), connectivity=1, return_num=True)
    part, node, areas = overlaps_of(parts, nodes[inner] + 1)
    order = np.argsort(-areas, stable=True)
    further = np.sort(np.delete(order, np.unique(node[order], return_index=True)[1]))
    numbers = np.zeros(found + 1, np.int32)
    numbers[part], numbers[part[further]] = node, count + 1 + np.arange(len(further))
    fragments = np.where(parts > 0, numbers[parts], picture)

    # A node also needs a place where lines have left it no pixel, or where it only touches the inner box.
    near = overlap(grown(box, 1), outer)
    moments, boxes = moments_and_boxes(nodes[within(near, outer)], count)
    boxes = (boxes + corner_of(near) * 2).clip(corner_of(box) * 2, [side.stop - 1 for side in box] * 2)
    boxes = np.where(moments[:, :1] > 0, boxes, [np.inf, np.inf, -np.inf, -np.inf])
    boxes = np.vstack([boxes, boxes[node[further] - 1]])
    stats = shapes_of(fragments, len(boxes), probabilities[inner], box)
    stats |= dict(zip(("min_y", "min_x", "max_y", "max_x"), boxes.T, strict=True))
    around = np.pad(gaps > 0, 2)[within(grown(box, 2), grown(outer, 2))]
    stats["going_on"] = np.zeros(len(boxes))  # px of the box's rim across which this tile sees it go on
    for axis, (own, ends) in itertools.product((0, 1), [(0, [0, 1]), (-2, [-3, -2])]):  # the line and beyond
        rim, is_open = fragments.take(own, axis, mode="wrap"), around.take(ends, axis).all(axis)[2:-2]
        stats["going_on"] += np.bincount(rim.clip(0), is_open, len(boxes) + 1)[1:]
    seams = np.column_stack([node[further] - 1, count + np.arange(len(further))])
    shapes = RegionGraph(np.arange(len(boxes)) + 1, seams, stats, {"seam": np.ones(len(seams))})
    stored = fragments.astype(np.int16 if len(boxes) < 2**15 else np.int32)
    return stored, RegionGraph.union([replace(graph, ids=np.arange(count) + 1), shapes])


def shapes_of(fragments: np.ndarray, count: int, probabilities: np.ndarray, window: Window) -> dict:
    """Returns the statistics "pixels", "interior_pixels" and "max_inner" of the fragments 1 to `count`."""
    fragments = fragments.clip(0)
    # The lines count as a rim, or the deepest point could lie on a faint membrane, where it is in no neuron.
    interior = (probabilities < 0.5) & (fragments > 0)
    depth = depth_inside(np.pad(interior, 1), DEEPEST)[1:-1, 1:-1].ravel()
    best = _deepest(np.ascontiguousarray(fragments, np.int32).ravel(), depth, count + 1)
    y, x = np.add(np.unravel_index(best.clip(0), fragments.shape), np.reshape(corner_of(window), (2, 1)))
    inner = np.where(best >= 0, packed_point(depth[best], y, x), -np.inf)
    return {
        "pixels": moments_and_boxes(fragments, count + 1)[0][1:, 0],
        "interior_pixels": sums_by_label(fragments, interior, count + 1)[1:],
        "max_inner": inner[1:],
    }


def band_between(tiles: Blocking, tile: int, later: int, axis: int) -> Window:
    """Returns the window round the seam of two tiles that both see well."""
    seam, reach = tiles.inner(tile)[axis].stop, max(tiles.halo[axis] // 2, 1)
    band = [*overlap(tiles.outer(tile), tiles.outer(later))]
    band[axis] = overlap((band[axis],), (slice(seam - reach, seam + reach),))[0]
    return band[0], band[1]


def same_fragments(ours: np.ndarray, theirs: np.ndarray) -> np.ndarray:
    """Finds the pairs that mostly coincide in two tiles' pictures of one band, with 0 for neither's."""
    first, second, shared = overlaps_of(ours, theirs)
    same = 2 * shared > np.minimum(np.bincount(first, shared)[first], np.bincount(second, shared)[second])
    return np.column_stack([first[same], second[same]])


@compiled
def _deepest(labels: np.ndarray, depth: np.ndarray, count: int) -> np.ndarray:
    """Returns for each label its last pixel of the greatest depth, or -1."""
    best, deepest = np.full(count, -1), np.zeros(count, np.float32)
    for pixel, label in enumerate(labels):
        if depth[pixel] >= deepest[label]:
            best[label], deepest[label] = pixel, depth[pixel]
    return best
