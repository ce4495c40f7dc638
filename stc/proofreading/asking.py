"""A proofreader's next question is put together here, from its graph and its present labels."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from stc.graph.regions import inner_points, places_of
from stc.proofreading.corrections import MERGE, SPLIT, Point, of_kind
from stc.proofreading.notes import summed_up
from stc.proofreading.proofreader import Proofreader
from stc.proofreading.questions import Question, best_question

Skipped = Collection[tuple[Point, Point]]


def next_question(
    proofreader: Proofreader, sections: Sequence[int], skipped: Skipped = (), about: Point | None = None
) -> Question | None:
    """Returns the best one in these consecutive sections; of all neurons, or of that at a point."""
    parts = (
        [tuple(sections)] if proofreader.linked else [(z,) for z in sections if not about or z == about[0]]
    )
    found = max(filter(None, (_best_in(proofreader, part, skipped, about) for part in parts)), default=None)
    # A merge keeps the id of its first point.
    if found and _claim_to_id(proofreader, found.b) > _claim_to_id(proofreader, found.a):
        return replace(found, a=found.b, b=found.a)
    return found


def _best_in(
    proofreader: Proofreader, sections: tuple[int, ...], skipped: Skipped, about: Point | None
) -> Question | None:
    graph, edits = proofreader.graph(sections), proofreader.volume_at(sections[0])[0]
    index = {z: proofreader.places[z][1] for z in sections}

    def neuron_at(point: Point) -> int:
        return edits.neuron_at(proofreader.at(point)[1])

    (points, _), numbers = inner_points(graph), places_of(graph.ids)[1]
    ids = np.zeros(len(graph), np.int64)
    for z, own in [(z, np.flatnonzero(points[:, 0] == index[z])) for z in sections]:
        ids[own], points[own, 0] = edits.ids(index[z])[numbers[own]], z
    for node in np.flatnonzero(np.isin(graph.ids, edits.cut_fragments)):
        ids[node] = neuron_at(tuple(points[node].tolist()))
    statements = of_kind(proofreader.standing, MERGE, SPLIT)
    answers = [each for each in statements if proofreader.linked or each.sections == {*sections}]
    neuron = edits.neuron_near(proofreader.at(about)[1]) if about else None
    return best_question(graph, points, ids, answers, neuron_at, skipped, neuron)


def _claim_to_id(proofreader: Proofreader, point: Point) -> tuple[bool, int]:
    """Returns whether the neuron there has a name, and its size."""
    edits, own = proofreader.at(point)
    return bool(summed_up(edits.notes.get(edits.neuron_near(own), ())).name), proofreader.size_at(point)
