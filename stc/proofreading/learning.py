"""This module learns from the merges and splits, and solves whole volumes again with what they teach."""

from bisect import bisect_left
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stc.errors import InputError
from stc.graph import blockwise
from stc.graph.constraints import CannotLink, MustLink
from stc.graph.costs import SUREST, evidence_of, probabilities_of, with_costs
from stc.graph.features import Features
from stc.graph.lessons import Lesson, fit_lesson, openness
from stc.graph.multicut import components
from stc.graph.orphans import Faces, with_orphans_joined
from stc.graph.regions import RegionGraph, node_ids
from stc.proofreading.corrections import MERGE, SPLIT, Correction, of_kind
from stc.proofreading.edits import Edits

USUAL_SECTIONS = 12  # of those with answers, that set the scale of the features
TIME_LIMIT = 60.0  # seconds
NOTHING = "There is nothing to learn from. Merge or split some neurons that touch, or answer questions."


def lesson_of(states: Collection[Edits]) -> Lesson | None:
    """Returns what the merges and splits in a stack's projects teach, with each boundary as one example."""
    if not any(edits.project.is_judged for edits in states):
        raise InputError(
            "These labels come from another tool or an earlier release, so no edge classifier has judged "
            "them. Segment the input with corrections= into a new folder, and learn there."
        )
    rows: list[dict[str, float]] = []
    odds, apart, answered = [], [], []
    for edits in (each for each in states if each.project.is_judged):
        answered += [(edits, z) for z in sorted({z for z, _, _ in edits.pins})]
        for sections in _volumes(edits):
            said = [point for point in edits.pins if point[0] in sections]
            if not (neurons := {*map(edits.neuron_at, said)}):
                continue
            nodes = np.sort(np.concatenate([*map(edits.members_of, neurons)]))
            graph = edits.graph(nodes, edits.stored.described)
            weights, own = evidence_of(graph, edits.stored.bias)
            features = {name[1:]: values for name, values in graph.edge_stats.items() if name[0] == "."}
            weights = weights * (graph.edge_stat(".within") + graph.edge_stat(".across"))
            for edges, is_apart in _boundaries(edits, graph, edits.ids_of(nodes), sections):
                if total := weights[edges].sum():
                    rows.append({name: v[edges] @ weights[edges] / total for name, v in features.items()})
                    odds.append(own[edges] @ weights[edges] / total)
                    apart.append(is_apart)
    if not rows:
        return None
    answered = answered[:: -(-len(answered) // USUAL_SECTIONS)]
    usual = [edits.stored.features(z) for edits, z in answered]
    scale = float(np.mean([openness(edits.stored.graph(z)) for edits, z in answered]))
    return fit_lesson(_joined(rows), np.array(odds), np.array(apart), _joined(usual), scale)


def solve_again(
    edits: Edits, sections: range, frozen: Collection[int], faces: Faces | None
) -> tuple[np.ndarray, np.ndarray]:
    """Returns the fragments that change and their ids; a new neuron's is negative.

    `frozen` neurons stay. Given the `faces` of the volume, orphans join their neighbours as in a run.
    """
    changed, ids, new = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)], 0
    for volume in _volumes(edits):
        nodes = np.concatenate([node_ids(z, np.arange(1, len(edits.ids(z)))) for z in volume])
        before = edits.ids_of(nodes)
        nodes, before = (each[~np.isin(before, [*frozen])] for each in (nodes, before))
        if before.any() and volume.start < sections.stop and sections.start < volume.stop:
            after = _solved(edits, nodes, volume, faces)
            changed.append(nodes[after != before])
            ids.append((after - new * (after < 0))[after != before])
            new -= min(int(after.min()), 0)
    return np.concatenate(changed), np.concatenate(ids)


def _solved(edits: Edits, nodes: np.ndarray, sections: range, faces: Faces | None) -> np.ndarray:
    """Returns the multicut under all statements. To stay feasible, it contracts only within neurons."""
    graph, ids = edits.graph(nodes), edits.ids_of(nodes)
    probabilities, is_joined = probabilities_of(graph), np.equal(*ids[graph.edges.T])
    # A constraint alone would be met most cheaply by cutting off just the fragment that was clicked.
    for edges, is_apart in _boundaries(edits, graph, ids, sections):
        probabilities[edges] = SUREST if is_apart else 1 - SUREST
    stats = {name: graph.edge_stat(name) * is_joined for name in ("sure", "seam")}
    judged = graph.with_edge_stats(apart=probabilities * graph.edge_stat("contact"), **stats)
    costs, places = with_costs(replace(judged, node_stats={}), edits.stored.bias, edits.project.linked)
    pairs = {kind: places[_pairs(edits, nodes, sections, kind)].tolist() for kind in (MERGE, SPLIT)}
    constraints = [MustLink(*each) for each in pairs[MERGE]], [CannotLink(*each) for each in pairs[SPLIT]]
    present = np.zeros(len(costs), np.int64)
    present[places] = ids
    partition = blockwise.solve(costs, TIME_LIMIT, True, [*constraints[0], *constraints[1]], present)
    segments = partition.segments[places]
    if faces:
        # An orphan that a split names could otherwise go back to the other side.
        fixed = partition.segments[np.ravel(pairs[SPLIT]).astype(int)].tolist()
        count, bias = int(segments.max()) + 1, edits.stored.bias
        scored = [(judged, segments)]
        segments = with_orphans_joined(lambda: scored, count, faces, edits.stride, bias, fixed)[segments]
    return _inherited(segments, ids, graph.node_stats["pixels"])


def _inherited(segments: np.ndarray, ids: np.ndarray, pixels: np.ndarray) -> np.ndarray:
    """Gives each id to the segment that has most of it. The others count down from -1, and 0 stays."""
    shown = ids > 0
    pairs, pair = np.unique(np.c_[segments, ids][shown], axis=0, return_inverse=True)
    heirs, taken = np.zeros(segments.max() + 1, np.int64), set()
    for segment, neuron in pairs[np.argsort(-np.bincount(pair.ravel(), pixels[shown]), stable=True)].tolist():
        if not heirs[segment] and neuron not in taken:
            heirs[segment] = neuron
            taken.add(neuron)
    new = np.unique(pairs[heirs[pairs[:, 0]] == 0, 0])
    heirs[new] = -1 - np.arange(len(new))
    return heirs[segments] * shown


def _boundaries(
    edits: Edits, graph: RegionGraph, ids: np.ndarray, sections: range
) -> Iterator[tuple[np.ndarray, bool]]:
    """Yields for each pair of points in a statement the edges that it speaks of, and whether they part.

    Those of a split lie between its two neurons. Those of a merge lie across the weakest link on the best
    path between its points.
    """
    ends = np.sort(ids[graph.edges])
    for pair in np.unique(np.sort(ids[_pairs(edits, graph.ids, sections, SPLIT)]), axis=0):
        yield np.flatnonzero((ends[:, 0] == pair[0]) & (ends[:, 1] == pair[1])), True
    merges = _pairs(edits, graph.ids, sections, MERGE)
    for neuron in np.unique(ids[merges]).tolist():
        inside, members = np.flatnonzero((ends == neuron).all(1)), np.flatnonzero(ids == neuron)
        inside = inside[probabilities_of(graph)[inside].argsort(stable=True)]
        edges, count = np.searchsorted(members, graph.edges[inside]), len(members)
        # With its place in that order as its weight, an edge of the tree tells which it is.
        ranked = sparse.csr_array((np.arange(1.0, len(inside) + 1), edges.T), (count, count))
        tree = np.sort(csgraph.minimum_spanning_tree(ranked).data.astype(int) - 1)
        for a, b in np.searchsorted(members, merges[ids[merges[:, 0]] == neuron]).tolist():
            if a != b and (weakest := _link_between(count, edges[tree], a, b)) is not None:
                sides = components(count, edges[np.delete(tree, weakest)])
                yield inside[np.not_equal(*sides[edges.T])], False


def _link_between(count: int, tree: np.ndarray, a: int, b: int) -> int | None:
    """Returns the first of a forest's edges with which a and b hang together."""
    place = bisect_left(
        range(len(tree)), True, key=lambda n: np.equal(*components(count, tree[: n + 1])[[a, b]])
    )
    return place if place < len(tree) else None


def _pairs(edits: Edits, nodes: np.ndarray, sections: range, kind: str) -> np.ndarray:
    """Returns the places among `nodes` of the fragments that the merges join, or that the splits part."""

    def of(each: Correction) -> list[tuple[int, int]]:
        a, b = (each.a[:1], each.points) if kind == MERGE else (each.a, each.b)
        return [(edits.pins[p], edits.pins[q]) for p in a for q in b if p[0] in sections and q[0] in sections]

    said = (each for each in of_kind(edits.statements, kind) if any(z in sections for z in each.sections))
    pairs = np.reshape([pair for each in said for pair in of(each)], (-1, 2)).astype(np.int64)
    return np.searchsorted(nodes, pairs[np.isin(pairs, nodes).all(1) & (pairs[:, 0] != pairs[:, 1])])


def _volumes(edits: Edits) -> list[range]:
    count = edits.project.shape[0]
    return [range(count)] if edits.project.linked else [range(z, z + 1) for z in range(count)]


def _joined(parts: Sequence[dict]) -> Features:
    """Returns the features of all parts in a row. One that a part lacks is 0 there."""
    names = dict.fromkeys(name for part in parts for name in part)
    sized = [(part, np.size(next(iter(part.values())))) for part in parts if part]
    return {name: np.hstack([part.get(name, np.zeros(size)) for part, size in sized]) for name in names}
