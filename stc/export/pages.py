"""What the report shows of a section."""

import functools
import math
from typing import Any

import numpy as np

from stc.export.images import Layer
from stc.export.report.html import ReportPage
from stc.fragments.downsampled import as_bytes
from stc.pipeline.pictures import FRACTIONS, LARGEST_SIDE, window_of
from stc.preprocess.normalisation import standardise
from stc.project.project import Lookup
from stc.volume.blocking import READ_SIDE, blocks
from stc.volume.boxes import box_at, corner_of, shape_of, whole

THUMBNAIL = 192  # px along the longer side, at most


def side_line(layer: Layer, lookup: Lookup) -> dict[str, Any]:
    """The middle row of a linked section: its image, or else its map, and its ids."""
    project, z, image = layer.project, layer.z, layer.section.image
    plan, (height, width) = project.plan(z), project.shape[1:]
    left = max((width - LARGEST_SIDE) // 2, 0)
    line = slice(height // 2, height // 2 + 1), slice(left, min(left + LARGEST_SIDE, width))
    levels = plan.levels if image is layer.section else plan.raw_levels
    if image and levels and not levels.blank:
        grey = as_bytes(standardise(image.stack.read(image.z, line), levels, line, layer.section.kept))
    else:
        grey = 127 - project.boundaries(z, line).astype(np.int16)
    return {"y": height // 2, "grey": grey[0], "line": lookup.ids[project.profiles(z, line, lookup)][0]}


def thumbnail(layer: Layer, lookup: Lookup) -> dict[str, Any]:
    """The ids of a linked section at a stride, from which the report makes its meshes."""
    project, stride = layer.project, math.ceil(max(layer.project.shape[1:]) / THUMBNAIL)
    ids = np.zeros([-(-side // stride) for side in project.shape[1:]], np.int32)
    for window in blocks(whole(project.shape), -(-READ_SIDE // stride) * stride):
        own = project.profiles(layer.z, window, lookup)[::stride, ::stride]
        ids[box_at(np.array(corner_of(window)) // stride, own.shape)] = lookup.ids[own]
    return {"thumbnail": ids, "thumbnail_stride": stride}


def page_of(layer: Layer) -> ReportPage:
    """If the pictures of its tiles were deleted, it shows only what the project and the input have."""
    project, z, plan, lookup = layer.project, layer.z, layer.project.plan(layer.z), layer.lookup
    crop, names = window_of(plan), (f"pictures/{z}-{tile}.npz" for tile in range(len(plan.tiles)))
    tiles = {
        tile: layer.unfinished.load(name) for tile, name in enumerate(names) if layer.unfinished.has(name)
    }

    def picture(name: str, tile: int) -> np.ndarray:
        return tiles.get(tile, {}).get(name, np.zeros(shape_of(plan.tiles.inner(tile))))

    types = {name: a.dtype for each in tiles.values() for name, a in each.items()}
    stages = {
        name: plan.tiles.assemble(crop, functools.partial(picture, name), types[name]) for name in types
    }
    stages |= {name: stages[name] / np.float32(255) for name in FRACTIONS if name in stages}
    raw = layer.section.image
    image = stages.pop("image") if tiles else raw.stack.read(raw.z, crop) if raw else np.zeros(0)
    probabilities = stages.pop("probabilities") if tiles else project.boundaries(z, crop) / np.float32(255)
    facts = {}
    if shape_of(crop) != tuple(project.shape[1:]):
        ends = (end for side in crop for end in (side.start, side.stop - 1))
        facts["shown"] = "only rows {}-{} and columns {}-{}".format(*ends)
    truth = layer.facts.load(f"{z}.npz", "truth").get("truth")
    ids = lookup.ids[1:] if project.linked else None
    labels = project.profiles(z, crop, lookup)
    return ReportPage(
        image.astype(np.float32) if image.any() else None, probabilities, labels, truth, stages, facts, ids
    )
