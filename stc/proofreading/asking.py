"""A proofreader's next question is put together here, from its graph and its present labels."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from stc.graph.regions import RegionGraph, inner_points, places_of
from stc.proofreading.corrections import MERGE, SPLIT, Point, of_kind
from stc.proofreading.notes import summed_up
from stc.proofreading.proofreader import Proofreader
from stc.proofreading.questions import Question, best_question

Skipped = Collection[tuple[Point, Point]]
Asked = TypeVar("Asked", bound=Question)

MOST_CHANGES = 10


@dataclass(frozen=True, order=True)
class Change(Question):
    """A question on two parts that learning has joined or parted. Its priority is the smaller one's size."""

    is_join: bool

    @property
    def text(self) -> str:
        return f"Learning has {'joined' if self.is_join else 'parted'} these. Keep that, or take it back."


def next_question(
    proofreader: Proofreader, sections: Sequence[int], skipped: Skipped = (), about: Point | None = None
) -> Question | None:
    """Returns the best one in these consecutive sections; of all neurons, or of that at a point."""
    parts = (
        [tuple(sections)] if proofreader.linked else [(z,) for z in sections if not about or z == about[0]]
    )
    found = max(filter(None, (_best_in(proofreader, part, skipped, about) for part in parts)), default=None)
    return _heir_first(proofreader, found) if found else None


def _best_in(
    proofreader: Proofreader, sections: tuple[int, ...], skipped: Skipped, about: Point | None
) -> Question | None:
    (graph, points, ids), edits = _nodes(proofreader, sections), proofreader.volume_at(sections[0])[0]

    def neuron_at(point: Point) -> int:
        return edits.neuron_at(proofreader.at(point)[1])

    statements = of_kind(proofreader.standing, MERGE, SPLIT)
    answers = [each for each in statements if proofreader.linked or each.sections == {*sections}]
    neuron = edits.neuron_near(proofreader.at(about)[1]) if about else None
    return best_question(graph, points, ids, answers, neuron_at, skipped, proofreader.shape, neuron)


def _nodes(proofreader: Proofreader, sections: tuple[int, ...]) -> tuple[RegionGraph, np.ndarray, np.ndarray]:
    """Returns the graph of these sections, with a point deep in each node and its present neuron."""
    graph, edits = proofreader.graph(sections), proofreader.volume_at(sections[0])[0]
    index = {z: proofreader.places[z][1] for z in sections}
    (points, _), numbers = inner_points(graph), places_of(graph.ids)[1]
    ids = np.zeros(len(graph), np.int64)
    for z, own in [(z, np.flatnonzero(points[:, 0] == index[z])) for z in sections]:
        ids[own], points[own, 0] = edits.ids(index[z])[numbers[own]], z
    for node in np.flatnonzero(np.isin(graph.ids, edits.cut_fragments)):
        ids[node] = edits.neuron_at(proofreader.at(tuple(points[node].tolist()))[1])
    return graph, points, ids


def changes_between(before: Proofreader, after: Proofreader) -> list[Change]:
    """Returns the largest joins and partings by which two states differ, if no fragment was cut meanwhile."""
    changed = [
        z
        for z in after.places
        if not np.array_equal(*(each.lookup(z).ids[each.lookup(z).profiles] for each in (before, after)))
    ]
    found: list[Change] = []
    for sections in [tuple(after.places)] if after.linked and changed else [(z,) for z in changed]:
        old, (graph, points, new) = _nodes(before, sections)[2], _nodes(after, sections)
        # A part is what has stayed together.
        parts = np.unique(np.c_[old, new], axis=0, return_inverse=True)[1].ravel()
        was_joined, is_joined = (np.equal(*ids[graph.edges.T]) for ids in (old, new))
        edges = np.flatnonzero((was_joined != is_joined) & (old * new > 0)[graph.edges].all(1))
        depths = inner_points(graph)[1][graph.edges[edges]].min(1)
        edges = edges[np.lexsort([-depths, graph.edge_stat("across")[edges] > 0])]  # the easiest to see
        edges = edges[np.unique(np.sort(parts[graph.edges[edges]]), axis=0, return_index=True)[1]]
        sizes = np.bincount(parts, graph.node_stats["pixels"])[parts[graph.edges[edges]]].min(
            1, initial=np.inf
        )
        for size, edge in zip(sizes.tolist(), edges, strict=True):
            a, b = map(tuple, points[graph.edges[edge]].tolist())
            found.append(Change(size, a, b, bool(is_joined[edge])))
    largest = sorted(found, reverse=True)[:MOST_CHANGES]
    return [_heir_first(after, change) for change in largest]


def _heir_first(proofreader: Proofreader, question: Asked) -> Asked:
    """Returns it with the neuron first that is to keep its id, as a merge keeps that of its first point."""
    is_turned = _claim_to_id(proofreader, question.b) > _claim_to_id(proofreader, question.a)
    return replace(question, a=question.b, b=question.a) if is_turned else question


def _claim_to_id(proofreader: Proofreader, point: Point) -> tuple[bool, int]:
    """Returns whether the neuron there has a name, and its size."""
    edits, own = proofreader.at(point)
    return bool(summed_up(edits.notes.get(edits.neuron_near(own), ())).name), proofreader.size_at(point)
