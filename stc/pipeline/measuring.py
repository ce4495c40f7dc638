"""The stages that look at pixels: survey, fragment, stitch and link. No option of the solver changes them."""

import json
from dataclasses import asdict, replace

import numpy as np

from stc.export.pages import keep_pictures
from stc.fragments.blocks import band_between, cut_out, same_fragments
from stc.fragments.downsampled import Downsampled
from stc.fragments.drawing import LEAST_INTERIOR
from stc.fragments.links import links_of
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph, node_ids
from stc.pipeline.results import Outcome
from stc.pipeline.tiles import Tile, classify_tile, fragment_tile
from stc.pipeline.work import Seconds, Work, linker_for, one_thread, stage
from stc.project.plan import Section, plan_section
from stc.project.project import Project
from stc.proofreading.file import fingerprint_of
from stc.volume.boxes import Window, within


@stage("plan")
def survey(work: Work, z: int, section: Section) -> None:
    plan = plan_section(section, work.model, work.setup.scales[work.model], work.setup.tiling)
    saved = {"plan": asdict(plan), "fingerprint": fingerprint_of(section)}
    work.project.stages["fragments"].save(f"{z}.json", saved)


def classify(work: Work, z: int, section: Section, tile: int) -> np.ndarray:
    return classify_tile(work.parts, section, work.project.plan(z), tile)


@stage("fragment")
def fragment(
    work: Work, z: int, section: Section, tile: int, for_report: bool, views: np.ndarray | None = None
) -> Seconds:
    project, plan, scratch = work.project, work.project.plan(z), work.unfinished("fragments")
    found = fragment_tile(work.parts, work.setup.options, section, plan, tile, for_report, views)
    inner = within(plan.tiles.inner(tile), plan.tiles.outer(tile))
    pictures = {name: picture[inner] for name, picture in found.pictures.items()}
    if for_report:
        keep_pictures(scratch, z, tile, pictures)
    kept = {name: pictures[name] for name in ("tissue", "image") if project.linked}
    if section.stack.kind == "image" or scratch.memory is not None:  # a job does not write a map back
        kept["probabilities"] = pictures["probabilities"]
    if len(plan.tiles) > 1:
        kept["nodes"] = (found.regions.fragments + 1) * (found.gaps != 0)
    scratch.save(f"tiles/{z}-{tile}.npz", kept)
    if not project.stages["fragments"].has(f"{z}-{tile}.npz"):  # or only the pictures above were missing
        save_block(project, z, tile, found)
    return found.outcome.seconds


def save_block(project: Project, z: int, tile: int, found: Tile) -> None:
    tiles, regions = project.plan(z).tiles, found.regions
    fragments, graph = cut_out(
        regions.graph, regions.fragments, found.gaps, regions.probabilities, tiles, tile
    )
    boundaries = np.rint(regions.probabilities[within(tiles.inner(tile), tiles.outer(tile))] * 255)
    outcome = json.dumps(asdict(replace(found.outcome, seconds={})))  # a project is the same after every run
    arrays = {"fragments": fragments, "boundaries": boundaries.astype(np.uint8), "outcome": np.array(outcome)}
    project.stages["fragments"].save(f"{z}-{tile}.npz", arrays | graph.arrays(), compress=True)


def block_graph(project: Project, z: int, tile: int) -> RegionGraph:
    """With all its statistics, under the ids of the project."""
    graph = RegionGraph.from_arrays(project.stages["fragments"].load(f"{z}-{tile}.npz", "graph/"))
    return replace(graph, ids=node_ids(z, graph.ids + project.firsts(z)[tile]))


def block_outcome(project: Project, z: int, tile: int) -> Outcome:
    saved = project.stages["fragments"].load(f"{z}-{tile}.npz", "outcome")
    return Outcome.from_json(json.loads(saved["outcome"].item()))


@stage("join")
def stitch(work: Work, z: int) -> None:
    """Numbers a section's fragments, and pairs those that two tiles both saw."""
    project, scratch, tiles = work.project, work.unfinished("fragments"), work.project.plan(z).tiles
    store, firsts, seams, cuts = project.stages["fragments"], [0], [np.zeros((0, 2), int)], []
    interior, is_near = [np.zeros(1)], [np.zeros(1, bool)]
    for tile in range(len(tiles)):
        graph = RegionGraph.from_arrays(store.load(f"{z}-{tile}.npz", "graph/"))
        cuts.append(graph.ids[graph.edges[graph.edge_stats["seam"] > 0]] + firsts[-1])
        firsts.append(firsts[-1] + len(graph))
        interior.append(graph.node_stats["interior_pixels"])
        is_near.append(np.isfinite(graph.node_stats["min_y"]))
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
    wholes = (np.unique(groups, return_index=True)[1] * is_solid)[groups]  # what the linker sees of each
    store.save(
        f"{z}.seams.npz", {"firsts": np.array(firsts), "pairs": pairs, "wholes": wholes}, compress=True
    )


@stage("link")
def link(work: Work, z: int, distances: list[float]) -> None:
    """`distances` are those to the sections before it, in nm, the nearest first."""
    earlier = [(downsampled(work, z - back), distance) for back, distance in enumerate(distances, 1)]
    with one_thread():
        linker = linker_for(work.parts, work.model, work.thickness)
        graph, warnings = links_of(downsampled(work, z), earlier, linker)
    arrays = graph.arrays() | {"warnings": np.array(warnings, str)}
    work.project.stages["links"].save(f"{z}.npz", arrays, compress=True)


def downsampled(work: Work, z: int) -> Downsampled:
    """A section that failed is blank, and so is bridged."""
    project, scratch = work.project, work.unfinished("fragments")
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
