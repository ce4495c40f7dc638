"""A proofreader holds a stack, the corrections that stand on it, and the way back."""

import copy
import functools
import getpass
import math
import operator
from collections import deque
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from datetime import UTC, datetime

import numpy as np

from stc.errors import InputError
from stc.fragments.downsampled import USUAL_PIXEL
from stc.graph.lessons import Lesson
from stc.graph.regions import RegionGraph, places_of
from stc.io.units import USUAL_THICKNESS
from stc.project.project import Lookup, Project
from stc.proofreading.corrections import (
    CHANGES,
    FINISHED,
    KEEP,
    LEARN,
    LEARN_SYNAPSES,
    MARKS,
    MERGE,
    NAME,
    NO_SYNAPSE,
    NOT_FINISHED,
    NOTES,
    REDRAW,
    SPLIT,
    SYNAPSE,
    TYPE,
    Correction,
    Point,
    check_logic,
    of_kind,
)
from stc.proofreading.deciding import replay
from stc.proofreading.edits import Edits
from stc.proofreading.learning import lesson_of
from stc.proofreading.notes import Notes, summed_up
from stc.proofreading.outcomes import Outcome
from stc.proofreading.stored import ProjectFiles
from stc.proofreading.wiring import check_linked, corrected_synapses
from stc.volume.boxes import Window
from stc.wiring import synapses
from stc.wiring.pieces import Volume
from stc.wiring.synapses import Synapses

MOST_UNDONE = 1000  # steps that are remembered; beyond them, undo takes back the last correction
KEPT_LOOKUPS = 64  # sections
RECENT = 10  # corrections of a neuron, among which a split may reverse a merge
CRUMB, CRUMB_SHARE = 1000, 0.02  # voxels, and the share of its neuron, under both of which a piece is a crumb
Keeper = Callable[[list[Correction], dict[str, int]], None]  # also gets each project's largest id
Places = Mapping[int, tuple[Project, int]]  # for each z along the input, its project and its index in that
Reader = Callable[[int, Window], np.ndarray]  # of the section z


def check_reach(correction: Correction, volumes: Mapping[int, object], linked: bool) -> None:
    """Raises if a merge spans sections that no neuron can. `volumes` tells which stack each z is in."""
    if correction.kind == MERGE and len(correction.sections) > 1:
        if not linked:
            raise InputError(
                f"Without link=true no neuron spans sections, so {correction} cannot hold. Add that option."
            )
        if len({volumes[z] for z in correction.sections}) > 1:
            raise InputError(f"No neuron spans two stacks, so {correction} cannot hold. Join them into one.")


class Proofreader:
    """A proofreader gives the labels that follow from corrections. Those of other sections are only kept.

    `keep` gets the list after each change. If it raises, the change has not happened. `largest_ids` are those
    that it got last, so that no id is given out again.
    """

    def __init__(
        self,
        places: Places,
        corrections: Sequence[Correction] = (),
        keep: Keeper | None = None,
        largest_ids: Mapping[str, int] | None = None,
        thickness: float | None = None,
    ) -> None:
        self.thickness = thickness  # nm from one z to the next
        self.places, self._keep, self.author = places, keep, _login()
        self._projects = {z: project for z, (project, _) in places.items()}
        self._indices: dict[Project, dict[int, int]] = {}
        for z, (project, index) in places.items():
            self._indices.setdefault(project, {})[z] = index
        self._unedited = {project: Edits(ProjectFiles(project)) for project in self._indices}
        self.shape, self.linked = next((tuple(p.shape[1:]), p.linked) for p in self._unedited)
        self.label_type = np.result_type(*(project.label_type for project in self._unedited))
        self._graph = functools.lru_cache(1 if self.linked else len(places))(_graph)
        self.corrections: list[Correction] = []
        self.standing: list[Correction] = []  # those that apply here
        self._edits = self._unedited
        self._take_up([*corrections], largest_ids or {})

    def taken_up(
        self, corrections: list[Correction], keep: Keeper, largest_ids: Mapping[str, int]
    ) -> "Proofreader":
        """Returns another one of the same stack, which need not repeat the work of this one."""
        other = copy.copy(self)
        other._keep = keep
        other._take_up(corrections, largest_ids)
        return other

    def _take_up(self, corrections: list[Correction], largest_ids: Mapping[str, int]) -> None:
        for stored in (edits.stored for edits in self._unedited.values()):
            stored.largest_id = max(stored.largest_id, largest_ids.get(stored.key, 0))
        self._set(*self._replayed(corrections))
        self._undone: list[list[Correction]] = []
        self._before: deque[list[Correction]] = deque(maxlen=MOST_UNDONE)

    @property
    def largest_ids(self) -> dict[str, int]:
        every = (edits.stored for edits in self._unedited.values())
        return {each.key: each.largest_id for each in every if each.largest_id > each.solved["largest_id"]}

    def applies(self, correction: Correction) -> bool:
        sections = correction.sections
        if correction.kind == LEARN:
            return bool(self._taught_by(correction))
        if correction.kind == LEARN_SYNAPSES:
            return any(project.model == correction.model for project in self._indices)
        if not sections <= self.places.keys() or not correction.lies_within(self.shape):
            return False
        return (
            correction.kind != MERGE
            or len(sections) == 1
            or (self.linked and len({*map(self._projects.get, sections)}) == 1)
        )

    def lookup(self, z: int) -> Lookup:
        project, index = self.places[z]
        return self._edits[project].lookup(index)

    @property
    def labels(self) -> Reader:
        """Returns a reader of the labels as they are now, whatever is corrected later."""
        places, edits = self.places, self._edits
        lookup = functools.lru_cache(KEPT_LOOKUPS)(lambda project, index: edits[project].lookup(index))
        return lambda z, window: places[z][0].labels(places[z][1], window, lookup(*places[z]))

    def volume_at(self, z: int) -> tuple[Edits, dict[int, int]]:
        """Returns the state of a section's project, and the z of each section that shares its neurons."""
        project, own = self.places[z]
        sections = {index: place for place, index in self._indices[project].items()}
        return self._edits[project], sections if self.linked else {own: z}

    def at(self, point: Point) -> tuple[Edits, Point]:
        """Returns the state of a point's project, and the point as that counts its sections."""
        project, index = self.places[point[0]]
        return self._edits[project], (index, point[1], point[2])

    def size_at(self, point: Point) -> int:
        """Returns about how many voxels the neuron at a point has."""
        edits, own = self.at(point)
        return edits.size_of(edits.neuron_near(own))

    def id_near(self, point: Point) -> int:
        """Returns the label at a point, or on membrane that of the nearest neuron, or 0."""
        edits, own = self.at(point)
        return int(edits.project.public_ids(np.array([edits.neuron_near(own)]))[0])

    def past_of(self, point: Point) -> str:
        """Returns a text that changes whenever the neuron at a point does."""
        edits, own = self.at(point)
        return edits.past.get(edits.neuron_near(own), "")

    def notes(self, z: int) -> dict[int, Notes]:
        """Returns them by label, for the volume that holds a section."""
        edits, sections = self.volume_at(z)
        own = {n: notes for n, notes in edits.notes.items() if notes and notes[0].point[0] in sections}
        ids = edits.project.public_ids(np.array([*own], np.int64)).tolist()
        return dict(zip(ids, map(summed_up, own.values()), strict=True))

    def outcomes_of(self, correction: Correction) -> list[tuple[Edits, Outcome]]:
        """Returns what a standing correction has done to each project, with the present state of that."""
        found = ((edits, correction.outcomes.get(edits.stored.key)) for edits in self._edits.values())
        return [(edits, outcome) for edits, outcome in found if outcome]

    def add(self, *corrections: Correction) -> str:
        """Takes one step. Returns a remark if its outcome may surprise the user."""
        for correction in corrections:
            self.check(correction)
        reversed_merge = self._reversed_by(corrections[0])
        self._step([*self.corrections, *map(self._signed, corrections)])
        if reversed_merge:
            number = self.standing.index(reversed_merge) + 1
            return f"Correction {number}, {reversed_merge}, still holds. If it was a mistake, take it back."
        if self._is_crumb(self.corrections[-1]):
            return "Only a crumb came off. To part more, split again with further points on that side."
        return ""

    def annotate(self, point: Point, name: str | None, type: str | None, finished: bool | None) -> None:
        """Adds the notes that are not None, as one step."""
        texts = {NAME: name, TYPE: type}
        notes = [Correction(kind, (point,), value=text) for kind, text in texts.items() if text is not None]
        if finished is not None:
            notes.append(Correction(FINISHED if finished else NOT_FINISHED, (point,)))
        if notes:
            self.add(*notes)

    def combine(self, theirs: Sequence[Correction]) -> list[Correction]:
        """Adds another person's corrections as one step, and returns those that cannot hold with ours."""
        start, conflicts, ours = (self._edits, self.corrections), [], {*self.corrections}
        said = {*of_kind(self.standing, NAME, TYPE)} - {*theirs}
        try:
            for each in (each for each in theirs if each not in ours and each.kind != KEEP):
                try:
                    if not each.lesson:
                        self.check(each)
                    _check_notes(each, said, self.id_near)
                except InputError:
                    conflicts.append(each)
                else:  # their ids may be ours too, so its outcome is worked out anew
                    self._set(*self._replayed([*self.corrections, replace(each, outcomes={})]))
            combined = self.corrections
        finally:
            self._set(*start)
        if len(combined) > len(self.corrections):
            self._step(combined)
        return conflicts

    def learn(self) -> bool:
        """Adds the step that learns from the answers on neurons and on synapses, if they teach anything."""
        lessons = {}
        if has_synapses := self.linked and of_kind(self.standing, SYNAPSE, NO_SYNAPSE):
            lessons[LEARN_SYNAPSES] = synapses.lesson_of(self.synapses())
        if not has_synapses or any(project.is_judged for project in self._edits):
            lessons = {LEARN: self.lesson(), **lessons}
        ends = tuple((z, 0, 0) for z in dict.fromkeys([min(self.places), max(self.places)]))
        model = next(filter(None, (project.model for project in self._edits)), "")
        steps = [
            Correction(kind, ends, lesson=lesson, model=model) for kind, lesson in lessons.items() if lesson
        ]
        if steps:
            self._step([*self.corrections, *map(self._signed, steps)])
        return bool(steps)

    @property
    def volume(self) -> Volume:
        """Returns the linked stack as it is now."""
        project, edits = next(iter(self._edits.items()))
        check_linked(project)
        sections, size = np.array([*self._indices[project]]), project.pixel_size or USUAL_PIXEL
        stride = math.gcd(*np.diff(sections).tolist()) or 1
        pages = np.zeros(project.shape[0], int)
        pages[[*self._indices[project].values()]] = (sections - sections[0]) // stride
        voxel = (self.thickness or USUAL_THICKNESS) * stride, size, size
        return Volume(project, functools.cache(edits.lookup), pages.tolist(), voxel)

    def synapses(self) -> Synapses:
        """Returns all candidates, whose points count sections as the project does."""
        volume = self.volume
        return corrected_synapses(volume, self.standing, self._indices[volume.project])

    def lesson(self) -> Lesson | None:
        return lesson_of(self._edits.values())

    def graph(self, sections: tuple[int, ...]) -> RegionGraph:
        """Returns the graph of the fragments with pixels in these sections of one project, as last learnt."""
        edits = self._edits[self._projects[sections[0]]]
        return self._graph(edits.stored, tuple(self.places[z][1] for z in sections), edits.lesson)

    def remove(self, *indices: int) -> None:
        """Takes back some corrections as one step. They count among the standing ones."""
        self._step(self._without(*indices))

    def undo(self) -> bool:
        """Takes back the last step, or beyond the steps of this proofreader the last correction."""
        if not self._before and not self.standing:
            return False
        now = self.corrections
        self._move_to(self._before[-1] if self._before else self._without(-1))
        if self._before:
            self._before.pop()
        self._undone.append(now)
        return True

    def redo(self) -> bool:
        if not self._undone:
            return False
        now = self.corrections
        self._move_to(self._undone[-1])
        self._undone.pop()
        self._before.append(now)
        return True

    def check(self, correction: Correction) -> None:
        for point in correction.points:
            z, y, x = point
            if z not in self.places or not (0 <= y < self.shape[0] and 0 <= x < self.shape[1]):
                raise InputError(f"The point {point} lies outside the image. Count z, y and x from 0.")
            is_start = correction.kind in (REDRAW, *NOTES) and point == correction.a[0]
            edits, own = self.at(point)
            if (correction.b or is_start) and not edits.neuron_near(own):
                raise InputError(f"The point {point} lies in no neuron, and near none. Choose one inside.")
        check_reach(correction, self._projects, self.linked)
        if correction.kind in (MERGE, SPLIT):
            check_logic([*self._statements_on(correction.points), correction], [*self.standing, correction])

    def _statements_on(self, points: Sequence[Point]) -> list[Correction]:
        """Returns the merges and splits that name a point in the neurons at these points."""
        found = []
        for project in dict.fromkeys(self._projects[z] for z, _, _ in points):
            edits, places = self._edits[project], {index: z for z, index in self._indices[project].items()}
            neurons = {edits.neuron_near(self.at(p)[1]) for p in points if self._projects[p[0]] is project}
            found += [each.moved(places) for each in edits.statements_at(edits.pins_in([*neurons]))]
        return found

    def _reversed_by(self, split: Correction) -> Correction | None:
        """Returns the recent merge that has joined the two sides of a split, if there is one."""
        if split.kind != SPLIT or len({*map(self.id_near, split.points)}) > 1:
            return None
        (edits, a), (_, b) = self.at(split.a[0]), self.at(split.b[0])
        numbers = {
            (z, edits.origin_of(z, number)) for z, number in map(places_of, map(edits.fragment_at, (a, b)))
        }
        for merge in reversed(of_kind(self._statements_on(split.points)[-RECENT:], MERGE)):
            standing = self.standing[self.standing.index(merge)] if merge in self.standing else merge
            moves = outcome.moves if (outcome := standing.outcomes.get(edits.stored.key)) else []
            if len(numbers & {(z, number) for _, z, own in moves for number in own}) == 1 < len(numbers):
                return standing
        return None

    def _is_crumb(self, split: Correction) -> bool:
        if split.kind != SPLIT or not any(each.made for each in split.outcomes.values()):
            return False
        sizes = [self.size_at(side[0]) for side in (split.a, split.b)]
        return min(sizes) < min(CRUMB, CRUMB_SHARE * sum(sizes))

    def _signed(self, correction: Correction) -> Correction:
        return replace(correction, author=self.author, time=datetime.now(UTC).isoformat(timespec="seconds"))

    def _without(self, *indices: int) -> list[Correction]:
        removed = {id(self.standing[index]) for index in indices}
        return [each for each in self.corrections if id(each) not in removed]

    def _step(self, corrections: list[Correction]) -> None:
        now = self.corrections
        self._move_to(corrections)
        self._before.append(now)
        self._undone.clear()

    def _move_to(self, corrections: list[Correction]) -> None:
        edits, settled = self._replayed(corrections)
        if self._keep:
            self._keep(settled, self.largest_ids)
        self._set(edits, settled)

    def _set(self, edits: dict[Project, Edits], corrections: list[Correction]) -> None:
        count = len(self.corrections) if self._goes_on(corrections) else 0
        new = [each for each in corrections[count:] if each.kind != KEEP and self.applies(each)]
        self.standing = self.standing + new if count else new
        self._edits, self.corrections = edits, corrections

    def _goes_on(self, corrections: list[Correction]) -> bool:
        """Tells whether they only add to the present ones."""
        return len(corrections) >= len(self.corrections) and all(
            map(operator.is_, corrections, self.corrections)
        )

    def _replayed(self, corrections: list[Correction]) -> tuple[dict[Project, Edits], list[Correction]]:
        """Returns the state of each project after them, and the corrections with their outcomes."""
        edits, first = (
            (self._edits, len(self.corrections)) if self._goes_on(corrections) else (self._unedited, 0)
        )
        steps: dict[Project, dict[int, Correction]] = {}
        for number, each in enumerate(corrections[first:], first):
            for project, own in self._shares_of(each):
                steps.setdefault(project, {})[number] = own
        edits, settled, keys = {**edits}, [*corrections], {each.stored.key for each in edits.values()}
        for project, own_steps in steps.items():
            edits[project], outcomes = replay(edits[project], [*own_steps.values()])
            key = edits[project].stored.key
            for number, outcome in zip(own_steps, outcomes, strict=True):
                if (each := settled[number]).outcomes.get(key) is not outcome:
                    others = {other: found for other, found in each.outcomes.items() if other in keys}
                    settled[number] = replace(each, outcomes=others | {key: outcome})
        return edits, settled

    def _shares_of(self, correction: Correction) -> list[tuple[Project, Correction]]:
        """Returns what it says of each project, as that counts its sections."""
        if correction.kind == KEEP:
            return [
                (p, correction)
                for p, edits in self._unedited.items()
                if edits.stored.key in correction.outcomes
            ]
        if correction.kind == LEARN:
            taught = self._taught_by(correction).items()
            return [(p, replace(correction, a=((own[0], 0, 0), (own[-1], 0, 0)))) for p, own in taught]
        if correction.kind not in (*CHANGES, *NOTES, *MARKS) or not self.applies(correction):
            return []
        projects = {self._projects[z] for z in correction.sections}
        shares = [(project, correction.moved(self._indices[project])) for project in projects]
        return [(project, own) for project, own in shares if own.a and (own.b or not correction.b)]

    def _taught_by(self, step: Correction) -> dict[Project, list[int]]:
        """Returns the sections of each project that a step of learning solves again, for its own model."""
        found: dict[Project, list[int]] = {}
        for z, (project, index) in self.places.items():
            if step.a[0][0] <= z <= step.a[-1][0] and project.model == step.model and project.is_judged:
                found.setdefault(project, []).append(index)
        return found


def _login() -> str:
    try:
        return getpass.getuser()
    except (KeyError, OSError):  # as in a container whose user has no name
        return ""


def _check_notes(new: Correction, ours: Collection[Correction], id_near: Callable[[Point], int]) -> None:
    """Raises if it would replace a name or a type that its author has not seen."""
    for own in ours:
        if own.kind == new.kind and own.value != new.value and id_near(own.a[0]) == id_near(new.a[0]):
            raise InputError(f"That neuron has the {own.kind} {own.value}.")


def _graph(stored: ProjectFiles, sections: tuple[int, ...], lesson: Lesson | None) -> RegionGraph:
    graph = RegionGraph.union([stored.taught(z, lesson) for z in sections])
    return graph.subgraph(graph.node_stats["pixels"] > 0)
