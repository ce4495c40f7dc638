"""Whole neurons under the corrections: how large each is, and one's shape."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stc.fragments.drawing import ROUNDS
from stc.graph.regions import places_of, unpacked_points
from stc.shapes.bodies import Body, cell_for, count_cells, grid_of
from stc.volume.blocking import blocks
from stc.volume.boxes import corner_of, overlap, whole

if TYPE_CHECKING:
    from stc.proofreading.edits import Edits

SIDE = 1024  # px that are read at a time


def sizes_of(edits: "Edits", sections: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The ids that show in these sections, about how many voxels each has, and a (z, y, x) deep in it."""
    ids, shapes = (np.concatenate([*map(of, sections)]) for of in (edits.ids, edits.shapes))
    pages = np.repeat(sections, [len(edits.ids(z)) for z in sections])
    shown = np.flatnonzero((ids > 0) & (shapes[:, 0] > 0))
    shown = shown[np.argsort(-shapes[shown, 1], stable=True)]
    neurons, deepest, index = np.unique(ids[shown], return_index=True, return_inverse=True)
    y, x, _ = unpacked_points(shapes[shown[deepest], 1])
    return neurons, np.bincount(index, shapes[shown, 0]), np.column_stack([pages[shown[deepest]], y, x])


def body_of(edits: "Edits", neuron: int, pages: Mapping[int, int], voxel: Sequence[float]) -> Body | None:
    """Only the windows that hold its fragments are read. `pages` has the z at which each section lies."""
    project, cell, parts = edits.project, cell_for(voxel), []
    for z in np.unique(places_of(edits.members_of(neuron))[0]).tolist():
        shapes, lookup = edits.shapes(z), edits.lookup(z)
        boxes = shapes[(edits.ids(z) == neuron) & (shapes[:, 0] > 0), 2:].astype(int) + ROUNDS * np.array(
            [-1, -1, 1, 1]
        )
        for block in blocks(whole(project.shape), SIDE):
            meets = (boxes[:, :2] < [side.stop for side in block]) & (boxes[:, 2:] >= corner_of(block))
            if not len(near := boxes[meets.all(1)]):
                continue
            window = overlap(
                block, (*map(slice, near[:, :2].min(0).tolist(), (near[:, 2:].max(0) + 1).tolist()),)
            )
            corner, margins = np.divmod([pages[z], *corner_of(window)], cell)
            mask = (lookup.ids == neuron)[project.profiles(z, window, lookup)]
            mask = np.pad(mask[None], [(0, 0), *((margin, 0) for margin in margins[1:])]).view(np.uint8)
            _, cells, counts = count_cells(mask, cell)
            parts.append(
                (np.column_stack(np.unravel_index(cells, grid_of(mask.shape, cell))) + corner, counts)
            )
    return Body.of(parts, cell, voxel) if any(len(counts) for _, counts in parts) else None
