"""The stages that take the stored graph to the lookup table: judge, solve, join, outline and number."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import asdict, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import ndimage

from stc.arrays.labels import overlaps_of
from stc.fragments.downsampled import stride_for
from stc.fragments.drawing import LEAST_INTERIOR, MARGIN, draw
from stc.graph import blockwise
from stc.graph.agglomeration import Predictor
from stc.graph.costs import (
    SEAM_CONTACT,
    judged,
    judged_in_3d,
    made_firm,
    mean_height,
    probabilities_of,
    with_costs,
)
from stc.graph.lessons import Lesson
from stc.graph.multicut import components
from stc.graph.orphans import with_orphans_joined
from stc.graph.regions import RegionGraph, node_ids, places_of
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.context import Context, stage
from stc.pipeline.measuring import block_outcome, given_ids
from stc.pipeline.results import Findings
from stc.project.project import GIVEN, MAP, SOLVED, Lookup, Project
from stc.project.store import digest
from stc.volume.blocking import Blocking
from stc.volume.boxes import Box, grown

SIDE, HALO = 1024, (4, 96)  # of a block, in downsampled px; the sections and px that it sees beyond itself
UNJUDGED = 0.8  # the least probability of a boundary that another method has drawn
CLEAR = 0.9  # a boundary this likely is drawn, also between two branches of one neuron
SLIVER_DEPTH = 5  # model px from a seam, on average
SHAPES = ("pixels", "interior_pixels", "going_on", "max_inner", "min_y", "min_x", "max_y", "max_x")


def blocks_of(context: Context, sections: range) -> list[tuple[Box, Box]]:
    """Returns the inner and outer boxes in which these sections are solved."""
    stride = stride_for(context.project.pixel_size)
    largest, halo = (context.config.block, *[SIDE * stride] * 2), (HALO[0], *[HALO[1] * stride] * 2)
    blocks = Blocking.even((len(sections), *context.project.shape[1:]), largest, halo)
    blocks = replace(blocks, cuts=[[sections.start + cut for cut in blocks.cuts[0]], *blocks.cuts[1:]])
    return [(blocks.inner(number), blocks.outer(number)) for number in range(len(blocks))]


@stage("solve")
def judge(context: Context, z: int) -> None:
    config = context.config
    predict = _drawn if config.method != "stc" else mean_height
    if config.method == "stc" and context.project.source == MAP and not context.project.in_blocks:
        predict = context.parts.stc.edge_classifier
    lessons = context.parts.lessons if config.method == "stc" and context.project.source == MAP else []
    save_graph(context.project, z, predict, config.bias, lessons)


def save_graph(
    project: Project, z: int, predict: Predictor, bias: float, lessons: Sequence[Lesson] = ()
) -> None:
    """Predicts the cut probabilities of a section's edges, and stores its graph.

    Each tile is predicted with its halo, as the edge classifier looks at whole regions.
    """
    plan, outcome, warnings = project.plan(z), Findings(), []
    pairs = (
        np.zeros((0, 2)) if z in project.failed else project.load(project.of_tiles, f"{z}.seams.npz")["pairs"]
    )
    ones = np.ones(len(pairs))
    stats = {"contact": SEAM_CONTACT * ones, "seam": ones, "sure": ones}
    seams = RegionGraph.of_pairs(node_ids(z, pairs), stats)
    graphs = [seams, RegionGraph(seams.ids[:0], seams.edges[:0], dict.fromkeys(SHAPES, ones[:0]), {})]
    for tile in range(len(plan.tiles)):
        block = project.block_graph(z, tile)
        unit = 1 / stride_for(plan.pixel_size)
        if project.in_blocks:
            graph = judged_in_3d(block, unit)
        elif block.node_stats["pixels"].any():
            graph = judged(
                block, predict, bias, unit / (plan.zoom if "tissue_length" in block.edge_stats else 1)
            )
            graph = made_firm(graph) if project.linked else graph
        else:
            graph = block
        outcome += block_outcome(project, z, tile)
        if graph is not block:
            doubt = Uncertainty.of_graph(graph, block.edge_stat("tissue_length"), predict)
            outcome += Findings(uncertainty=doubt)
            graph = replace(graph, node_stats={name: graph.node_stats[name] for name in SHAPES})
            graphs.append(graph.subgraph(np.isfinite(graph.node_stats["min_y"])))
    if project.stages["links"].has(f"{z}.npz"):
        links = project.stages["links"].load(f"{z}.npz")
        graphs, warnings = [*graphs, RegionGraph.from_arrays(links)], links["warnings"].tolist()
    project.stages["solution"].save(f"{z}.json", {"outcome": asdict(outcome), "warnings": warnings})
    graph = RegionGraph.union(graphs)
    for lesson in lessons:
        graph = lesson.taught(graph, project.features(z, graph))
    project.stages["solution"].save(f"{z}.graph.npz", graph.arrays(), compress=True)


@stage("solve")
def solve(context: Context, first: int, number: int, inner: Box, outer: Box) -> None:
    """Solves one block of the volume that starts with the section `first`."""
    solved = blockwise.solve_block(lambda z: _with_costs(context, z)[0], inner, outer, *_limits(context))
    context.unfinished("solution").save(f"{first}-block-{number}.npz", vars(solved))


@stage("solve")
def join(context: Context, first: int, sections: range, count: int) -> None:
    """Joins the `count` blocks of a volume, and gives each section its part."""
    scratch = context.unfinished("solution")
    saved = (scratch.load(f"{first}-block-{number}.npz") for number in range(count))
    blocks = [
        blockwise.Solved(**{k: a if np.ndim(a) else np.asarray(a).item() for k, a in each.items()})
        for each in saved
    ]
    solved = blockwise.join_blocks((_with_costs(context, z)[0] for z in sections), blocks, *_limits(context))
    if faces := context.project.faces:
        graphs, stride = partial(_with_segments, context, solved), stride_for(context.project.pixel_size)
        joined = with_orphans_joined(
            graphs, solved.segments.max(initial=-1) + 1, faces, stride, _bias(context)
        )
        solved = replace(solved, segments=joined[solved.segments])
    ends = np.searchsorted(places_of(solved.ids)[0], [*sections, sections.stop])
    for z, own in zip(sections, map(slice, ends, ends[1:]), strict=True):
        scratch.save(f"{z}.segments.npz", {"ids": solved.ids[own], "segments": solved.segments[own]})
    facts = {"status": solved.status, "objective": solved.objective, "bound": solved.bound}
    scratch.save(f"{first}-joined.json", facts | {"pieces": len(solved.ids), "blocks": count})


def _with_segments(context: Context, solved: blockwise.Solved) -> Iterator[tuple[RegionGraph, np.ndarray]]:
    """Yields the scored graph of each section of a linked volume, and the segment of each of its nodes."""
    for graph in map(context.project.graph, range(context.project.shape[0])):
        graph = graph.contract(components(len(graph), graph.edges[graph.edge_stat("seam") > 0]))
        yield graph, solved.segments[np.searchsorted(solved.ids, graph.ids)]


@stage("render")
def outline(context: Context, z: int) -> None:
    """Finds a section's profiles: what is drawn as one connected shape, and has enough interior."""
    project, plan, graph = context.project, context.project.plan(z), context.project.graph(z)
    solved, (contracted, nodes) = (
        context.unfinished("solution").load(f"{z}.segments.npz"),
        _with_costs(context, z),
    )
    (sections, numbers), count = places_of(graph.ids), int(project.firsts(z)[-1]) + 1
    own, segments = sections == z, np.full(count, -1)
    segments[numbers[own]] = solved["segments"][np.searchsorted(solved["ids"], contracted.ids[nodes[own]])]
    is_open = own[graph.edges].all(1) & ((probabilities_of(graph) < CLEAR) | (not project.linked))
    ends = numbers[graph.edges[is_open]]
    profiles = components(count, ends[segments[ends[:, 0]] == segments[ends[:, 1]]])
    # The other methods drop their own specks, and a neuron that was cut in 3D may have a thin slice.
    is_whole = context.config.method != "stc" or (project.in_blocks and project.linked)
    least = 0 if is_whole else _least_interior(project, z)
    before = profiles[:0]
    while not np.array_equal(profiles, before):  # parting or dropping one changes how the next is drawn
        before, shapes = profiles, _shapes(project, z, profiles)
        pixels, interior, going_on = (
            np.bincount(shapes[numbers[own]], graph.node_stats[name][own], shapes.max() + 1)
            for name in ("pixels", "interior_pixels", "going_on")
        )
        # A sliver is the thin end of a neuron that its tile saw going on, but that the next tile lacks.
        kept = (
            pixels
            > (np.bincount(shapes) == 1) * going_on * (not project.in_blocks) * SLIVER_DEPTH / plan.zoom
        )
        kept &= interior >= least
        kept[0] = False
        profiles = (kept.cumsum() * kept)[shapes].astype(np.int32)
    of_profiles = segments[np.unique(profiles, return_index=True)[1][1:]]
    found = {"profiles": profiles, "segments": of_profiles, "interior": interior[kept]}
    context.unfinished("solution").save(f"{z}.profiles.npz", found)


def _least_interior(project: Project, z: int) -> float:
    """Returns the least interior that a profile must have, in pixels of the input."""
    return min(LEAST_INTERIOR / project.plan(z).zoom ** 2, np.prod(project.shape[1:]) / 4)


def _shapes(project: Project, z: int, profiles: np.ndarray) -> np.ndarray:
    """Returns the connected shape that each fragment is drawn in: from 1 as they appear, or else 0."""
    touching, drawn = [np.zeros((0, 2), int)], [np.zeros(1, int)]
    for box in project.plan(z).tiles:
        fragments, exact = project.fragments(z, grown(box, 2 * MARGIN)), (slice(MARGIN, -MARGIN),) * 2
        shape, fragment, _ = overlaps_of(ndimage.label(draw(fragments, profiles)[exact])[0], fragments[exact])
        touching.append(np.column_stack([fragment[:-1], fragment[1:]])[shape[:-1] == shape[1:]])
        drawn.append(fragment)
    groups, numbers = components(len(profiles), np.vstack(touching)), np.zeros(len(profiles), int)
    met, firsts = np.unique(groups[np.concatenate(drawn)], return_index=True)
    numbers[met[firsts.argsort()]] = np.arange(len(met))
    return numbers[groups]


@stage("join")
def number(context: Context) -> None:
    """Gives out the ids, from 1 in the order in which neurons first appear. Unlinked, each profile is one."""
    project, scratch, every = context.project, context.unfinished("solution"), range(context.project.shape[0])
    ids: dict[int, int] = {}
    specks = _specks(context) if project.in_blocks and project.linked else set()

    def lookups() -> Iterator[Lookup]:
        count = 0
        for z in every:
            found = scratch.load(f"{z}.profiles.npz")
            segments = found["segments"].tolist()
            if project.linked:
                own = [0 if each in specks else ids.setdefault(each, len(ids) + 1) for each in segments]
            else:
                own, count = [*range(count + 1, count + 1 + len(segments))], count + len(segments)
            yield Lookup(found["profiles"], np.array([0, *own], np.int64))

    volumes = [scratch.load(f"{z}-joined.json") for z in every[: 1 if project.linked else None]]
    _conclude(project, lookups(), volumes, _bias(context))


def _specks(context: Context) -> set[int]:
    """Finds segments with too little interior, such as the tip of a fragment that the next block lacks."""
    project, interior = context.project, Counter[int]()
    for z in range(project.shape[0]):
        found = context.unfinished("solution").load(f"{z}.profiles.npz")
        for segment, pixels in zip(found["segments"].tolist(), found["interior"].tolist(), strict=True):
            interior[segment] += pixels
    least = min(LEAST_INTERIOR / np.prod(context.zooms), np.prod(project.shape) / 4)
    return {segment for segment, pixels in interior.items() if pixels < least}


@stage("join")
def adopt(context: Context) -> None:
    """Takes the given ids for the solution. Unlinked, an id in two sections stands for two neurons."""
    project, every = context.project, range(context.project.shape[0])
    present = [np.unique(given_ids(project, z))[1:] for z in every]
    given = np.concatenate([np.zeros(1, np.uint64), *present])
    given, firsts = np.unique(given) if project.linked else given, np.cumsum([1, *map(len, present)])
    project.stages["solution"].save(GIVEN, {"ids": given})

    def lookup(z: int) -> Lookup:
        own = np.searchsorted(given, present[z]) if project.linked else np.arange(firsts[z], firsts[z + 1])
        profiles = np.searchsorted(present[z], given_ids(project, z), "right")
        return Lookup(profiles.astype(np.int32), np.r_[0, own].astype(np.int64))

    volume = {"status": "heuristic", "objective": 0.0, "bound": 0.0, "pieces": len(given) - 1, "blocks": 0}
    _conclude(project, map(lookup, every), [volume] * (1 if project.linked else len(every)))


def _conclude(
    project: Project, lookups: Iterable[Lookup], volumes: list[dict[str, Any]], bias: float = 0.0
) -> None:
    """Stores each section's lookup table, and last the file that marks the project as solved."""
    count, stamp = 0, project.folder_of("solution")
    for z, lookup in enumerate(lookups):
        count, stamp = (
            max(count, int(lookup.ids.max())),
            digest([stamp, lookup.ids[1:].tolist(), lookup.profiles.tolist()]),
        )
        project.stages["solution"].save(f"{z}.lookup.npz", lookup.arrays(), compress=True)
    project.stages["solution"].save(
        SOLVED, {"largest_id": count, "stamp": stamp, "volumes": volumes, "bias": bias}
    )


def outcome_of(project: Project, z: int, method: str) -> tuple[Findings, list[str]]:
    """Returns a solved section's outcome and its linking's warnings.

    The multicut counts if it decides the labels.
    """
    saved = project.stages["solution"].load(f"{z}.json")
    outcome = Findings.from_json(saved["outcome"])
    if outcome.tissue and (project.linked or method == "stc"):
        outcome += multicut_of(project, z)[0]
    return outcome, saved["warnings"]


def multicut_of(project: Project, z: int = 0) -> tuple[Findings, dict[str, Any]]:
    """Returns the outcome of the multicut of the volume that holds a section, and its counts."""
    volume = dict(project.load("solution", SOLVED)["volumes"][0 if project.linked else z])
    return Findings(volume.pop("status"), volume.pop("objective"), volume.pop("bound")), volume


def _drawn(graph: RegionGraph) -> np.ndarray:
    return mean_height(graph).clip(UNJUDGED)


def _with_costs(context: Context, z: int) -> tuple[RegionGraph, np.ndarray]:
    return with_costs(context.project.graph(z), _bias(context), context.config.link)


def _bias(context: Context) -> float:
    config = context.config  # unlinked, the other methods have heeded it already
    return config.bias if config.link or config.method == "stc" else 0.0


def _limits(context: Context) -> tuple[float, bool]:
    config = context.config
    return config.time_limit, config.continuity or config.link
