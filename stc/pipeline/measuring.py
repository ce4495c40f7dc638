"""The stages that look at pixels: survey, fragment, stitch and link. No option of the solver changes them."""

import json
from dataclasses import asdict, replace

import numpy as np

from stc.arrays.channels import CLEFT, MITOCHONDRION, VESICLES
from stc.arrays.labels import overlaps_of
from stc.fragments.blocks import band_between, cut_out, same_fragments
from stc.fragments.downsampled import USUAL_PIXEL, Downsampled
from stc.fragments.drawing import LEAST_INTERIOR
from stc.fragments.links import links_of
from stc.fragments.organelles import MITOCHONDRION_LEVEL, cleft_patches, mitochondrion_pieces
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph
from stc.pipeline.context import Context, Seconds, linker_for, one_thread, stage
from stc.pipeline.pictures import keep_pictures
from stc.pipeline.results import Findings
from stc.pipeline.tiles import Tile, classify_tile, fragment_tile
from stc.project.plan import Section, plan_section
from stc.project.project import SEGMENTS, Project
from stc.project.store import Arrays
from stc.proofreading.file import fingerprint_of
from stc.volume.blocking import Blocking
from stc.volume.boxes import Window, whole, within


@stage("plan")
def survey(context: Context, z: int, section: Section) -> None:
    tiling, project = context.setup.tiling, context.project
    plan = plan_section(section, context.model, context.setup.scales[context.model], tiling)
    if project.source == SEGMENTS:  # no given id may be lost, even where there is no tissue
        plan = replace(plan, tiles=tiling.of(whole(project.shape), plan.zoom))
        plan = replace(plan, levels=replace(plan.levels, warnings=[]))  # they tell of labels that stc draws
    elif project.in_blocks and not plan.levels.blank:
        blocks = context.blocks
        plan = replace(plan, tiles=Blocking(blocks.cuts[1:], blocks.halo[1:]), zoom=context.zooms[1])
    if section.stack.kind == "image":
        plan = replace(plan, channels=context.parts.channels[1:])
    saved = {"plan": asdict(plan), "fingerprint": fingerprint_of(section)}
    project.stages["fragments"].save(f"{z}.json", saved)


def classify(context: Context, z: int, section: Section, tile: int) -> np.ndarray:
    return classify_tile(context.parts, section, context.project.plan(z), tile, context.config.link)


@stage("fragment")
def fragment(
    context: Context, z: int, section: Section, tile: int, for_report: bool, views: np.ndarray | None = None
) -> Seconds:
    plan = context.project.plan(z)
    found = fragment_tile(context.parts, context.config, section, plan, tile, for_report, views)
    inner = within(plan.tiles.inner(tile), plan.tiles.outer(tile))
    more = {name: found.pictures[name][inner] for name in ("tissue", "image") if context.project.linked}
    if len(plan.tiles) > 1 and found.ids is None:
        more["nodes"] = (found.regions.fragments + 1) * (found.gaps != 0)
    save_tile(context, z, section, tile, found, for_report, more)
    return found.outcome.seconds


def save_tile(
    context: Context, z: int, section: Section, tile: int, found: Tile, shown: bool, more: Arrays
) -> None:
    """Stores a tile in the project, and its map and `more` with the unfinished work."""
    project, tiles, scratch = (
        context.project,
        context.project.plan(z).tiles,
        context.unfinished(context.project.of_tiles),
    )
    inner = within(tiles.inner(tile), tiles.outer(tile))
    pictures = {name: picture[inner] for name, picture in found.pictures.items()}
    if shown:
        keep_pictures(scratch, z, tile, pictures)
    if section.stack.kind == "image" or scratch.memory is not None:  # a job does not write a map back
        more = more | {"probabilities": pictures["probabilities"]}
    scratch.save(f"tiles/{z}-{tile}.npz", more)
    if not project.stages[project.of_tiles].has(f"{z}-{tile}.npz"):  # or only the pictures were missing
        save_block(
            project, z, tile, found, pictures["probabilities"] if section.stack.kind == "image" else None
        )


def save_block(
    project: Project, z: int, tile: int, found: Tile, classified: np.ndarray | None = None
) -> None:
    """Stores a tile. `classified` is the pixel classifier's map of its inner box, before any refiner."""
    tiles, regions = project.plan(z).tiles, found.regions
    tiles = tiles if found.ids is None else replace(tiles, halo=(0, 0))
    fragments, graph = cut_out(
        regions.graph, regions.fragments, found.gaps, regions.probabilities, tiles, tile
    )
    boundaries = np.rint(regions.probabilities[within(tiles.inner(tile), tiles.outer(tile))] * 255)
    outcome = json.dumps(asdict(replace(found.outcome, seconds={})))  # a project is the same after every run
    arrays = {"fragments": fragments, "boundaries": boundaries.astype(np.uint8), "outcome": np.array(outcome)}
    arrays |= {} if found.ids is None else {"ids": found.ids}
    if classified is not None and not np.array_equal(levels := np.rint(classified * 255), boundaries):
        arrays["classified"] = levels.astype(np.uint8)
    arrays |= _of_organelles(project, z, fragments, found.organelles)
    project.stages[project.of_tiles].save(f"{z}-{tile}.npz", arrays | graph.arrays(), compress=True)


def _of_organelles(project: Project, z: int, fragments: np.ndarray, maps: Arrays) -> Arrays:
    """Returns what a tile stores of its organelles, from their maps of its inner box."""
    arrays = {}
    if MITOCHONDRION in maps:
        arrays["mitochondria/mask"] = np.packbits(mask := maps[MITOCHONDRION] > MITOCHONDRION_LEVEL, axis=1)
        if project.linked:
            arrays["mitochondria/pieces"] = mitochondrion_pieces(fragments, mask)
    if CLEFT in maps and project.linked:
        vesicles, size = maps.get(VESICLES, 0 * maps[CLEFT]), project.plan(z).pixel_size or USUAL_PIXEL
        arrays["clefts"] = cleft_patches(fragments, maps[CLEFT], vesicles, size)
    return arrays


def block_outcome(project: Project, z: int, tile: int) -> Findings:
    saved = project.stages[project.of_tiles].load(f"{z}-{tile}.npz", "outcome")
    return Findings.from_json(json.loads(saved["outcome"].item()))


def given_ids(project: Project, z: int) -> np.ndarray:
    """Returns the id that `segments=` gives to each fragment's number."""
    tiles = (
        project.load("fragments", f"{z}-{n}.npz", "ids")["ids"] for n in range(len(project.plan(z).tiles))
    )
    return np.concatenate([np.zeros(1, np.uint64), *tiles])


@stage("join")
def stitch(context: Context, z: int) -> None:
    """Numbers a section's fragments, and pairs those that two tiles both saw."""
    project, scratch, tiles = (
        context.project,
        context.unfinished(context.project.of_tiles),
        context.project.plan(z).tiles,
    )
    store, firsts, seams, cuts = project.stages[project.of_tiles], [0], [np.zeros((0, 2), int)], []
    interior, is_near = [np.zeros(1)], [np.zeros(1, bool)]
    for tile in range(len(tiles)):
        graph = RegionGraph.from_arrays(store.load(f"{z}-{tile}.npz", "graph/"))
        cuts.append(graph.ids[graph.edges[graph.edge_stats["seam"] > 0]] + firsts[-1])
        firsts.append(firsts[-1] + len(graph))
        interior.append(graph.node_stats["interior_pixels"])
        is_near.append(np.isfinite(graph.node_stats["min_y"]))
    if project.source == SEGMENTS:
        pairs = abutting(project, z, firsts, given_ids(project, z))
    else:
        for tile in range(len(tiles)):
            for axis, later in tiles.following(tile):
                band = band_between(tiles, tile, later, axis)
                seen = (
                    scratch.load(f"tiles/{z}-{n}.npz", "nodes")["nodes"][within(band, tiles.outer(n))]
                    for n in (tile, later)
                )
                seams.append(same_fragments(*seen) + np.array([firsts[tile], firsts[later]]))
        pairs = np.vstack(seams)
    pairs = pairs[np.concatenate(is_near)[pairs].all(1)]
    groups = components(firsts[-1] + 1, np.vstack([pairs, *cuts]))
    is_solid = np.bincount(groups, np.concatenate(interior)) * project.plan(z).zoom ** 2 >= LEAST_INTERIOR
    is_solid |= project.in_blocks  # the rim of a 3D fragment has little interior in its section
    wholes = (np.unique(groups, return_index=True)[1] * is_solid)[groups]  # what linking sees of each
    store.save(
        f"{z}.seams.npz", {"firsts": np.array(firsts), "pairs": pairs, "wholes": wholes}, compress=True
    )


def abutting(project: Project, z: int, firsts: list[int], ids: np.ndarray) -> np.ndarray:
    """Finds the pairs of fragments of one id that meet on the border of two tiles."""
    tiles, pairs = project.plan(z).tiles, [np.zeros((0, 2), int)]
    for tile in range(len(tiles)):
        for axis, later in tiles.following(tile):
            rims = (
                project.load("fragments", f"{z}-{n}.npz", "fragments")["fragments"].take(end, axis)
                for n, end in ((tile, -1), (later, 0))
            )
            found = overlaps_of(*rims)[:2].T + np.array([firsts[tile], firsts[later]])
            pairs.append(found[np.equal(*ids[found].T)])
    return np.vstack(pairs)


@stage("link")
def link(context: Context, z: int, distances: list[float]) -> None:
    """Stores the edges from a section to those before it, which lie `distances` nm away, nearest first."""
    earlier = [(downsampled(context, z - back), distance) for back, distance in enumerate(distances, 1)]
    with one_thread():
        linker = linker_for(context.parts, context.model, context.thickness)
        graph, warnings = links_of(
            downsampled(context, z), earlier, linker, lambda: follows_tissue(context.project, z)
        )
    warnings = [] if context.project.source == SEGMENTS else warnings  # its neurons are linked already
    arrays = graph.arrays() | {"warnings": np.array(warnings, str)}
    context.project.stages["links"].save(f"{z}.npz", arrays, compress=True)


def follows_tissue(project: Project, z: int) -> bool:
    return not all(project.plan(earlier).levels.blank for earlier in reversed(range(z)))


def downsampled(context: Context, z: int) -> Downsampled:
    """Returns a section as linking sees it. One that failed is blank, and so is bridged."""
    project, scratch = context.project, context.unfinished("fragments")
    wholes = (
        np.zeros(1, int) if z in project.failed else project.load("fragments", f"{z}.seams.npz")["wholes"]
    )

    def read(name: str, window: Window) -> np.ndarray:
        if name == "fragments":
            return np.append(wholes, 0).astype(np.int32)[project.fragments(z, window)]
        if name == "boundaries":
            return project.boundaries(z, window)
        return project.plan(z).tiles.assemble(
            window, lambda n: scratch.load(f"tiles/{z}-{n}.npz", name)[name], "i1"
        )

    return Downsampled(z, (project.shape[1], project.shape[2]), project.pixel_size, not wholes.any(), read)
