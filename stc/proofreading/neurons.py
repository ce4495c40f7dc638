"""This module gives the sizes and shapes of whole neurons under the corrections."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stc.fragments.drawing import ROUNDS
from stc.graph.regions import places_of, unpacked_points
from stc.shapes.runs import runs_of, united
from stc.shapes.solids import Solid
from stc.volume.blocking import blocks
from stc.volume.boxes import corner_of, overlap, whole

if TYPE_CHECKING:
    from stc.proofreading.edits import Edits

SIDE = 1024  # px that are read at a time


def sizes_of(edits: "Edits", sections: Sequence[int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Returns the ids in these sections, about how many voxels each has, and a (z, y, x) deep in it."""
    ids, shapes = (np.concatenate([*map(of, sections)]) for of in (edits.ids, edits.shapes))
    pages = np.repeat(sections, [len(edits.ids(z)) for z in sections])
    shown = np.flatnonzero((ids > 0) & (shapes[:, 0] > 0))
    shown = shown[np.argsort(-shapes[shown, 1], stable=True)]
    neurons, deepest, index = np.unique(ids[shown], return_index=True, return_inverse=True)
    y, x, _ = unpacked_points(shapes[shown[deepest], 1])
    return neurons, np.bincount(index, shapes[shown, 0]), np.column_stack([pages[shown[deepest]], y, x])


def solid_of(edits: "Edits", neuron: int, pages: Mapping[int, int], voxel: Sequence[float]) -> Solid | None:
    """Returns a neuron's shape, from the windows that hold its fragments. `pages` has each section's z."""
    project, parts = edits.project, []
    shape = max(pages.values()) + 1, *project.shape[1:]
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
            mask = (lookup.ids == neuron)[project.drawings(z, window, lookup)[1]]
            parts.append(runs_of(mask[None], (pages[z], *corner_of(window)), shape)[1])
    return Solid(runs, shape, voxel).filled() if len(runs := united(*parts)) else None
