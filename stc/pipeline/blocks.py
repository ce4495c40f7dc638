"""Fragments that are cut in 3D blocks: those of isotropic volumes, and those of affinities.

A block stores them section by section, as tiles. Edges between the sections tie a fragment's slices together.
"""

import math
import time
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np

from stc.arrays.labels import faces_between, lines_between
from stc.arrays.sums import minima_by_label
from stc.fragments import affinities
from stc.fragments.alignment import match, pattern_of
from stc.fragments.downsampled import as_bytes, stride_for
from stc.fragments.drawing import LINE, broad_membranes
from stc.fragments.links import FURTHEST, JUMPED, LARGE_JUMP, MOST_BACK, TOO_FAR
from stc.fragments.measuring import Regions
from stc.fragments.watershed import CLEAR, fragments
from stc.graph.regions import RegionGraph, distinct_edges, node_ids
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.context import Context, Seconds, one_thread, stage, volumetric_for
from stc.pipeline.measuring import save_tile
from stc.pipeline.results import Findings
from stc.pipeline.tiles import Tile, read_window
from stc.preprocess.scale import nearest, resample
from stc.project.plan import Section
from stc.project.project import AFFINITIES
from stc.volume.boxes import Box, Window, box_at, corner_of, shape_of, within

LEAST_JUMP = 2  # voxels of the model; less may be the slant of the tissue itself
AT_BORDER = 0.1  # the weight of a face within a fragment that lies between two blocks, or over a gap
UNSEEN = 0.9  # the probability of a contact that only resampling has made

Sections = Mapping[int, Section]  # those of a block's outer box that have tissue, by z


@dataclass(frozen=True)
class Block:
    """The sections of an outer box, moved so that no jump is left, and with no blank one."""

    image: np.ndarray | None
    given: np.ndarray | None  # the map, if that is the input
    outside: np.ndarray
    windows: dict[int, Window]  # where each section lies in it
    warnings: dict[int, list[str]]


def predict_block(context: Context, number: int, sections: Sections) -> np.ndarray:
    """Returns an isotropic block's refined map and then those of its organelles, on the model's grid."""
    with one_thread():
        return _predicted(context, _read(context, context.blocks.outer(number), sections))


@stage("fragment")
def fragment_block(
    context: Context,
    number: int,
    sections: Sections,
    shown: Collection[int],
    predicted: np.ndarray | None = None,
) -> Seconds:
    """Cuts a block into fragments, and stores each of its sections as a tile.

    `predicted` is the result of `predict_block`, if another process has run that.
    """
    inner, outer, started = context.blocks.inner(number), context.blocks.outer(number), time.perf_counter()
    block = _read(context, outer, sections)
    read = mapped = time.perf_counter()
    organelles: dict[str, np.ndarray] = {}
    with one_thread():
        if context.project.source == AFFINITIES:
            regions, broad = _of_affinities(context, outer, sections, block.outside)
        else:
            predicted = _predicted(context, block) if predicted is None else predicted
            mapped = time.perf_counter()
            regions, broad = _of_map(context, block, predicted[0])
            for name, maps in zip(context.parts.channels[1:], predicted[1:], strict=False):
                organelles[name] = np.where(block.outside, 0, nearest(maps, block.outside.shape))
    tile = number % math.prod(context.blocks.counts[1:])
    for z in sorted(z for z in sections if inner[0].start <= z < inner[0].stop):
        here = z - outer[0].start, *block.windows[z]
        found = _slice(regions, here, broad[here], block, within(inner[1:], outer[1:]), z in shown)
        found.organelles.update(
            {name: a[here][within(inner[1:], outer[1:])] for name, a in organelles.items()}
        )
        more = {"nodes": (found.regions.fragments + 1) * (found.regions.probabilities < CLEAR)}
        more["numbers"] = ((found.regions.fragments + 1) * (found.gaps != 0))[within(inner[1:], outer[1:])]
        if context.project.linked:
            more |= _with_earlier(context, regions, block, z, inner, outer)
        save_tile(context, z, sections[z], tile, found, z in shown, more)
    return {"read": read - started, "classifier": mapped - read, "prepare": time.perf_counter() - mapped}


@stage("link")
def link_slices(context: Context, z: int) -> None:
    """Stores the edges from a section's fragments to those before it, as their blocks predicted them."""
    project, scratch, tiles = context.project, context.unfinished("links"), context.project.plan(z).tiles
    graphs, warnings = [RegionGraph.of_pairs(np.zeros((0, 2)), {})], []

    def numbers(z: int, window: Window) -> np.ndarray:
        def of_tile(tile: int) -> np.ndarray:
            own = scratch.load(f"tiles/{z}-{tile}.npz", "numbers")["numbers"]
            return (own + project.firsts(z)[tile]) * (own > 0)

        wholes = project.load("links", f"{z}.seams.npz")["wholes"]
        return wholes[project.plan(z).tiles.assemble(window, of_tile, np.int32)]

    for tile, window in enumerate(tiles):
        saved = scratch.load(f"tiles/{z}-{tile}.npz", "link/")
        warnings += saved["link/warnings"].tolist()
        if "link/before" in saved:
            before, *corner = saved["link/before"].tolist()
            ours, theirs = numbers(z, window), numbers(before, box_at(corner, shape_of(window)))
            both, area = (ours > 0) & (theirs > 0), stride_for(project.pixel_size) ** -2
            stats = {name: saved[f"link/{name}"][both] * area for name in ("apart", "height")}
            stats |= {"contact": np.full(both.sum(), area), "weight": saved["link/weight"][both]}
            base = int(theirs.max()) + 1
            keys, edge = np.unique(ours[both] * base + theirs[both], return_inverse=True)
            stats = {name: np.bincount(edge, values, len(keys)) for name, values in stats.items()}
            is_unsure = saved["link/is_unsure"][both]  # one clear voxel shows that the fragment goes on
            lowest = minima_by_label(edge[is_unsure], saved["link/height"][both][is_unsure], len(keys))
            doubt = lowest.clip(max=1) * np.bincount(edge, is_unsure, len(keys)) * area
            stats["apart"] = stats["apart"] + doubt
            pairs = np.c_[node_ids(z, keys // base), node_ids(before, keys % base)]
            graphs.append(RegionGraph.of_pairs(pairs, stats | {"across": np.ones(len(pairs))}))
    arrays = RegionGraph.union(graphs).arrays() | {"warnings": np.array([*dict.fromkeys(warnings)], str)}
    project.stages["links"].save(f"{z}.npz", arrays, compress=True)


def _read(context: Context, box: Box, sections: Sections) -> Block:
    read = {z: read_window(section, context.project.plan(z), box[1:]) for z, section in sections.items()}
    corners, warnings = {z: np.zeros(2, int) for z in read}, {z: list[str]() for z in read}
    if context.project.source != AFFINITIES:  # these have their own way across a jump
        zoom, order = context.zooms[1], sorted(read)
        scaled = [max(round(side * zoom), 1) for side in shape_of(box[1:])]
        patterns = [
            pattern_of(resample(image if given is None else given, scaled), nearest(~outside, scaled))  # type: ignore[arg-type]
            for image, given, outside in map(read.__getitem__, order)
        ]
        for z, before, pattern, earlier in zip(order[1:], order, patterns[1:], patterns, strict=False):
            fit = match(pattern, earlier)
            jump = np.rint(np.divide(fit.shift, zoom)).astype(int) * (max(map(abs, fit.shift)) >= LEAST_JUMP)
            corners[z] = corners[before] - jump
            if (distance := np.hypot(*jump) * context.voxel[1]) > LARGE_JUMP:
                warnings[z].append(JUMPED.format(distance))
    least, most = np.min([*corners.values()], axis=0), np.max([*corners.values()], axis=0)

    def volume(part: int) -> np.ndarray | None:
        if all(pictures[part] is None for pictures in read.values()):
            return None
        layers = []
        for place in range(box[0].start, box[0].stop):
            z = _shown_at(place, read)
            if (picture := read[z][part]) is None:
                picture = np.zeros(shape_of(box[1:]), np.float32)
            layers.append(np.pad(picture, np.c_[corners[z] - least, most - corners[z]], "edge"))
        return np.stack(layers)

    windows = {z: box_at(corner - least, shape_of(box[1:])) for z, corner in corners.items()}
    return Block(volume(0), volume(1), np.asarray(volume(2)), windows, warnings)


def _shown_at(z: int, present: Collection[int]) -> int:
    """Returns the section that is shown at z. A blank one repeats the one before it."""
    return max((other for other in present if other <= z), default=min(present))


def _predicted(context: Context, block: Block) -> np.ndarray:
    from stc.pipeline.planes import along_all_axes

    parts = context.parts
    shape = tuple(max(round(n * zoom), 1) for n, zoom in zip(block.outside.shape, context.zooms, strict=True))
    if block.given is not None:
        maps = resample(block.given, shape)[None]
    else:
        assert parts.pixels and block.image is not None
        maps = along_all_axes(
            parts.pixels, parts.pixel_size, block.image, context.voxel, shape, len(parts.channels)
        )
    image = None if block.image is None else resample(block.image, shape)
    return np.concatenate([volumetric_for(parts).refined(maps[0], image)[None], maps[1:]])


def _of_map(context: Context, block: Block, predicted: np.ndarray) -> tuple[Regions, np.ndarray]:
    """Returns an isotropic block's scored fragments on the input's grid, and what belongs to no neuron."""
    image, shape = (
        None if block.image is None else resample(block.image, predicted.shape),
        block.outside.shape,
    )
    closed = np.where(nearest(block.outside, predicted.shape), np.float32(1), predicted)
    found = volumetric_for(context.parts).judged_fragments(closed, image)
    graph = found.graph
    faces = graph.edge_stats["length"] / np.prod(context.zooms) ** (2 / 3)  # on the input's grid
    graph = graph.with_edge_stats(
        length=faces, apart=faces * graph.edge_stats["apart"] / graph.edge_stats["length"]
    )
    regions = Regions(resample(predicted, shape), nearest(found.fragments, shape), graph)
    return regions, nearest(broad_membranes(closed), shape)


def _of_affinities(
    context: Context, box: Box, sections: Sections, outside: np.ndarray
) -> tuple[Regions, np.ndarray]:
    """Returns a block's scored fragments from its affinities, and what belongs to no neuron."""
    offsets, in_3d = next(iter(sections.values())).stack.offsets, context.project.isotropic
    used = [channel for channel, offset in enumerate(offsets) if context.project.linked or not offset[0]]
    values, offsets = np.empty((len(used), *outside.shape), np.float32), tuple(offsets[n] for n in used)
    for index, place in enumerate(range(box[0].start, box[0].stop)):
        section = sections[_shown_at(place, sections)]
        values[:, index] = section.stack.affinities(section.z, box[1:])[used]
    probabilities = affinities.membrane_map(values, offsets, in_3d)
    closed = np.where(outside, np.float32(1), probabilities)
    nodes = fragments(closed) if in_3d else affinities.stacked_fragments(closed)
    graph = affinities.affinity_graph(nodes, values * ~outside, offsets, closed, in_3d)
    broad = broad_membranes(closed) if in_3d else np.stack([*map(broad_membranes, closed)])
    return Regions(probabilities, nodes, graph), broad


def _judged(graph: RegionGraph, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the cut probability and the weight of the faces between these nodes.

    The faces of a boundary share its weight. One within a fragment weighs 1.
    """
    keys = np.append(graph.edges @ [len(graph), 1], -1)
    wanted = np.minimum(first, second).astype(np.int64) * len(graph) + np.maximum(first, second)
    edge = np.searchsorted(keys[:-1], wanted)
    edge[keys[edge] != wanted] = -1
    length, apart, weight = (graph.edge_stat(name) for name in ("length", "apart", "weight"))
    probability, weight = (
        np.append(apart / length, UNSEEN)[edge],
        np.append(weight / length, 1e-3)[edge],
    )
    return np.where(first == second, 0, probability), np.where(first == second, 1, weight)


def _slice(
    regions: Regions, here: tuple, broad: np.ndarray, block: Block, inner: Window, shown: bool
) -> Tile:
    """Takes one section of a block as a tile, with a node for each fragment that it meets."""
    picture, probabilities, outside = (
        regions.fragments[here],
        regions.probabilities[here],
        block.outside[here],
    )
    is_met = np.bincount(picture.ravel()) > 0
    nodes, faces = (is_met.cumsum() - 1).astype(np.int32)[picture], faces_between(picture)
    edges, edge = distinct_edges(nodes.ravel()[faces].T, int(is_met.sum()))
    apart, weight = _judged(regions.graph, *picture.ravel()[faces])
    decided = np.zeros(picture.shape, bool)
    decided[inner] = ~outside[inner]
    of_faces = {"length": np.ones(len(edge)), "apart": apart, "weight": weight}
    of_faces |= {"height": probabilities.ravel()[faces].max(0), "tissue_length": decided.ravel()[faces[0]]}
    stats = {name: np.bincount(edge, values, len(edges)).astype(float) for name, values in of_faces.items()}
    graph = RegionGraph(np.arange(is_met.sum()), edges, {}, stats)
    gaps = np.where(broad | outside, 0, np.where(lines_between(nodes), np.int8(LINE), np.int8(1)))
    image = np.zeros(picture.shape) if block.image is None else block.image[here]
    pictures = {"image": as_bytes(image), "probabilities": np.where(outside, 0, probabilities)}
    outcome = Findings("optimal", tissue=int(decided.sum()))
    outcome = replace(outcome, uncertainty=Uncertainty.of_map(probabilities[decided][None]))
    pictures |= {"faces": nodes} if shown else {}
    return Tile(
        Regions(probabilities, nodes, graph), gaps, outcome if decided.any() else Findings(), pictures
    )


def _with_earlier(context: Context, regions: Regions, block: Block, z: int, inner: Box, outer: Box) -> dict:
    """Returns what `link_slices` needs to know of each pixel's face on the section before its tile."""
    before = max((other for other in block.windows if other < z), default=None)
    if (
        before is None
        or z - before > MOST_BACK
        or (z - before) * context.voxel[0] > max(FURTHEST, context.voxel[0])
    ):
        return {"link/warnings": np.array([] if before is None else [TOO_FAR], str)}
    corner = np.add(corner_of(block.windows[z]), corner_of(within(inner[1:], outer[1:])))
    pair = [z - outer[0].start, z - 1 - outer[0].start], *box_at(corner.tolist(), shape_of(inner[1:]))
    (ours, theirs), height = regions.fragments[pair], regions.probabilities[pair].max(0)
    apart, weight = _judged(regions.graph, ours, theirs)
    # Beyond a block's border or a gap, the stored section may have a membrane where this block saw none.
    is_unsure = (ours == theirs) & (z == inner[0].start or before < z - 1)
    place = corner - corner_of(block.windows[before]) + corner_of(outer[1:])
    arrays = {"apart": apart, "weight": np.where(is_unsure, AT_BORDER, weight), "height": height}
    return {f"link/{name}": values.astype(np.float32) for name, values in arrays.items()} | {
        "link/is_unsure": is_unsure,
        "link/before": np.array([before, *place]),
        "link/warnings": np.array(block.warnings[z], str),
    }
