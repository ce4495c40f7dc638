"""This module works out what a correction changes, or takes that from its stored outcome."""

from collections.abc import Iterable, Sequence

import numpy as np
from scipy import ndimage

from stc.fragments.drawing import LINE
from stc.graph.regions import node_ids, packed_point, places_of
from stc.project.project import Paint
from stc.proofreading.corrections import (
    FINISHED,
    KEEP,
    LEARN,
    MERGE,
    NOT_FINISHED,
    NOTES,
    REDRAW,
    SPLIT,
    Correction,
    Point,
    done_sections,
    of_kind,
)
from stc.proofreading.drafts import Draft
from stc.proofreading.edits import SNAP, Edits, around, node_at
from stc.proofreading.learning import solve_again
from stc.proofreading.outcomes import Outcome
from stc.proofreading.resolving import cropped, resolve, spared
from stc.proofreading.strokes import brushed
from stc.volume.boxes import box_at, corner_of, grown, overlap, whole


def replay(start: Edits, corrections: Sequence[Correction]) -> tuple[Edits, list[Outcome]]:
    """Returns the state after them, and the outcome of each. They must have passed `check_logic`."""
    edits, stored, outcomes = start.fork(), start.stored, []
    known = [each.outcomes.get(stored.key) for each in corrections]
    stored.reserve(filter(None, known))
    for point in sorted(
        p for each, own in zip(corrections, known, strict=True) if not own for p in each.points
    ):
        stored.number_at(point)  # in this order, each block is read once
    is_trusted = True
    for correction, outcome in zip(corrections, known, strict=True):
        # No stored outcome knows of a statement that was put before it by hand.
        is_trusted &= bool(outcome) or correction.kind not in (MERGE, SPLIT)
        if not (outcome and is_trusted and outcome.basis == edits.basis_of(correction, outcome.neurons)):
            outcome = (outcome and _repeated(edits, correction, outcome)) or _decided(
                edits, correction, outcome
            )
            outcome.seal(edits.basis_of(correction, outcome.neurons))
            stored.reserve([outcome])
        edits.apply(correction, outcome)
        outcomes.append(outcome)
    return edits, outcomes


def _repeated(edits: Edits, new: Correction, earlier: Outcome) -> Outcome | None:
    """Returns an earlier outcome as it applies to neurons whose past has changed, if it still does."""
    for z, y, x, _, stored in earlier.pins:
        edits.stored.numbers[z, y, x] = stored
    if new.kind == KEEP:
        return earlier
    is_uncut = all(edits.pixels_of(z, number) == pixels for z, number, _, pixels, *_ in earlier.shapes)
    if new.kind not in (MERGE, SPLIT, LEARN) or not earlier.moves or not is_uncut:
        return None
    draft, kept = Draft(edits), [neuron for neuron in earlier.neurons if neuron not in earlier.made]
    first, second = ([*dict.fromkeys(map(edits.neuron_at, side))] for side in (new.a, new.b))
    if new.kind == LEARN:
        _repeat_learning(draft, earlier)
    elif 0 in first + second:
        return None
    elif new.kind == MERGE and len(neurons := [*dict.fromkeys(first + second)]) > 1 and not earlier.shapes:
        _repeat_paints(draft, earlier, new.points)
        draft.assign(np.sort(np.concatenate([*map(edits.members_of, neurons)])), neurons[0])
        for z, _ in earlier.healed:
            draft.heal(z, neurons[:1])
    elif new.kind == SPLIT and len(kept) == len(shared := [*{*first} & {*second}]) == 1:
        cut = [node_at(z, number) for z, number, _, pixels, *_ in earlier.shapes if pixels]
        if any(edits.neuron_of(fragment) != shared[0] for fragment in cut):
            return None
        _repeat_paints(draft, earlier, new.points)
        own = np.append(edits.members_of(shared[0]), [node_at(*row[:2]) for row in earlier.shapes])
        for neuron, z, numbers in earlier.moves:
            nodes = np.intersect1d(node_ids(z, np.array(numbers)), own.astype(np.int64))
            draft.assign(nodes, neuron if neuron in earlier.made else shared[0])
    else:
        return None
    draft.outcome.made = earlier.made
    return draft.outcome if draft.holds(new) else None


def _repeat_paints(draft: Draft, earlier: Outcome, points: Iterable[Point]) -> None:
    for point in points:
        draft.pin(point)
    for z, number, origin, _, *shape in earlier.shapes:
        draft.reshape(z, number, shape, origin)
    for z, paint in earlier.paints:
        draft.paint(z, paint)


def _repeat_learning(draft: Draft, earlier: Outcome) -> None:
    """Moves the same fragments, but none from a neuron that had no part in it, or to one that is gone."""
    edits, involved = draft.edits, {*earlier.neurons}
    present = {n for n in involved if n in earlier.made or len(edits.members_of(n))}
    for neuron, z, numbers in earlier.moves:
        nodes = node_ids(z, np.array([number for number in numbers if number < len(edits.ids(z))]))
        if neuron in present:
            draft.assign(nodes[[own in involved for own in edits.ids_of(nodes).tolist()]], neuron)
    for z, neuron in earlier.healed:
        draft.heal(z, {neuron} & present)


def _decided(edits: Edits, new: Correction, earlier: Outcome | None) -> Outcome:
    if new.kind in (MERGE, SPLIT) and (confirmed := _confirmed(edits, new)):
        return confirmed
    draft = Draft(edits, earlier)
    if new.kind in (MERGE, SPLIT):
        _state(draft, new)
    elif new.kind == REDRAW:
        _redraw(draft, new)
    elif new.kind == LEARN:
        _learn(draft, new)
    elif new.kind in NOTES and edits.neuron_near(point := new.a[0]):
        is_inside = edits.neuron_at(point)
        draft.pin(
            point, edits.fragment_at(point) if is_inside else node_at(point[0], edits.nearest(point)[0])
        )
    return draft.outcome


def _confirmed(edits: Edits, new: Correction) -> Outcome | None:
    """Returns the outcome of a merge or a split that is true already, as most are. It needs no draft."""
    fragments = {point: edits.fragment_at(point) for point in new.points}
    a, b = ({edits.neuron_of(fragments[point]) for point in side} for side in (new.a, new.b))
    if 0 in a | b or (len(a | b) > 1 if new.kind == MERGE else a & b):
        return None
    pins = [[*p, places_of(fragments[p])[1], edits.stored.number_at(p)] for p in new.points]
    return Outcome(neurons=sorted(a | b), pins=pins)


def _state(draft: Draft, new: Correction) -> None:
    edits = draft.edits
    for point in new.points:
        if not edits.neuron_at(point):
            _claim(draft, point)
        draft.pin(point)
    first, second = ([*dict.fromkeys(map(edits.neuron_at, side))] for side in (new.a, new.b))
    if new.kind == SPLIT:
        for neuron in sorted({*first} & {*second}):
            resolve(draft, new, [neuron], set())
    elif len(neurons := [*dict.fromkeys(first + second)]) > 1:
        present = [np.unique(places_of(edits.members_of(neuron))[0]) for neuron in neurons]
        shared = np.flatnonzero(np.bincount(np.concatenate(present)) > 1).tolist()
        sections = new.sections if new.by_old_rules else new.sections | {*shared}
        resolve(draft, new, neurons, sections)
        for z in sorted(sections):
            draft.heal(z, neurons[:1])


def _learn(draft: Draft, new: Correction) -> None:
    """Solves again, but for the finished neurons and all that show in a section that is done."""
    edits = draft.edits
    finished = {neuron for neuron in edits.notes if edits.is_finished(neuron)}
    if new.by_old_rules:
        last = {edits.neuron_near(e.a[0]): e.kind for e in of_kind(edits.marks, FINISHED, NOT_FINISHED)}
        finished = {neuron for neuron, kind in last.items() if kind == FINISHED}
    in_done = (neuron for z in done_sections(edits.marks) for neuron in np.unique(edits.ids(z)).tolist())
    edits.lesson, sections = new.lesson, range(min(new.sections), max(new.sections) + 1)
    faces = None if new.by_old_rules else edits.project.faces
    nodes, ids = solve_again(edits, sections, {*in_done, *finished} - {0}, faces)
    made = [draft.new_neuron() for _ in range(-ids.min(initial=0))]
    ids = np.where(ids < 0, np.array([0, *made])[(-ids).clip(0)], ids)
    order = ids.argsort(stable=True)
    neurons, starts = np.unique(ids[order], return_index=True)
    for neuron, own in zip(neurons.tolist(), np.split(nodes[order], starts[1:]), strict=False):
        draft.assign(own, neuron)
    for z, neuron in np.unique(np.c_[places_of(nodes)[0], ids], axis=0).tolist():
        draft.heal(z, [neuron])


def _redraw(draft: Draft, new: Correction) -> None:
    """Gives a stroke's pixels to the fragment in which it starts, but for the points of other neurons."""
    edits = draft.edits
    z, (number, *_) = new.a[0][0], edits.nearest(new.a[0])
    if not number:
        return
    ends, neuron = np.array(new.a)[:, 1:], edits.ids(z)[number]
    box = grown(box_at(ends.min(0), np.ptp(ends, axis=0) + 1), new.value + 1)
    window, pins = overlap(box, whole(edits.project.shape)), [point for point in edits.pins if point[0] == z]
    picture, corner = edits.fragments(z, window), corner_of(window)
    brush, others = np.zeros(picture.shape, bool), [p for p in pins if edits.neuron_at(p) != neuron]
    brush[*brushed(new.a, new.value, window)] = True
    brush &= ndimage.minimum_filter(spared(np.ones_like(brush), z, corner, others), 3)
    rim = ndimage.maximum_filter(brush, 3) & (picture > 0) & (picture != number)
    paint = np.where(brush, number, LINE * spared(rim, z, corner, pins))
    changed, before = np.union1d(picture[(paint != 0) & (picture > 0)], number), edits.shapes(z)
    draft.outcome.involve(edits.ids(z)[changed])
    if not paint.any():
        return
    before[number, 2:] = (
        *np.minimum(before[number, 2:4], corner),
        *np.maximum(before[number, 4:], [side.stop - 1 for side in window]),
    )
    draft.paint(z, cropped(corner, paint))
    for each in changed.tolist():
        draft.measure(z, each, before[each, 2:])
    draft.heal(z, [neuron])


def _claim(draft: Draft, point: Point) -> None:
    """Gives a point on membrane to the nearest fragment, by a thin path; or else makes it one."""
    edits, z, window = draft.edits, point[0], around(point)
    picture, corner = edits.fragments(z, window), corner_of(window)
    ids, path = edits.ids(z)[picture.clip(0)], np.zeros(picture.shape, bool)
    number, row, column = edits.nearest(point)
    if number:
        (top, bottom), (left, right) = sorted((SNAP, row)), sorted((SNAP, column))
        path[top : bottom + 1, SNAP] = path[row, left : right + 1] = True
    else:
        node = draft.new_fragment(
            z, None, [1, float(packed_point(*np.array([0, *point[1:]]))), *point[1:] * 2]
        )
        draft.assign(np.array([node]), draft.new_neuron())
        number, path[SNAP, SNAP] = places_of(node)[1], True
    path &= ids == 0
    touched = ndimage.maximum_filter(path, 3) & (ids > 0) & (picture != number)
    draft.outcome.involve([edits.ids(z)[number], *ids[touched]])
    paint: Paint = cropped(corner, np.where(path, number, LINE * spared(touched, z, corner, [*edits.pins])))
    draft.paint(z, paint)
