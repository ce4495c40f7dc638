"""A stack, the corrections that stand on it, and the way back."""

import copy
import functools
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from stc.errors import InputError
from stc.graph.lessons import Lesson
from stc.graph.regions import RegionGraph, inner_points, places_of
from stc.project.project import Lookup, Project
from stc.proofreading.corrections import (
    CHANGES,
    FINISHED,
    LEARN,
    MARKS,
    MERGE,
    NAME,
    NOT_FINISHED,
    NOTES,
    REDRAW,
    SPLIT,
    TYPE,
    Correction,
    Notes,
    Point,
    check_logic,
    of_kind,
)
from stc.proofreading.edits import SNAP, Edits
from stc.proofreading.learning import lesson_of
from stc.proofreading.questions import Question, best_question
from stc.proofreading.resolving import reversed_merge
from stc.proofreading.stored import Stored
from stc.volume.boxes import Window, box_at, grown

Places = Mapping[int, tuple[Project, int]]  # for each z along the input, its project and its index in that
Reader = Callable[[int, Window], np.ndarray]  # of the section z


def check_reach(correction: Correction, volumes: Mapping[int, object], linked: bool) -> None:
    """`volumes` tells for each z which stack it is in."""
    if correction.kind == MERGE and len(correction.sections) > 1:
        if not linked:
            raise InputError(
                f"Without link=true no neuron spans sections, so {correction} cannot hold. Add that option."
            )
        if len({volumes[z] for z in correction.sections}) > 1:
            raise InputError(f"No neuron spans two stacks, so {correction} cannot hold. Join them into one.")


class Proofreader:
    """Labels that follow from a list of corrections. Those for other sections are kept, and not applied.

    `keep` gets the list after each change. If it raises, the change has not happened. `cache` is a folder.
    """

    def __init__(
        self,
        places: Places,
        corrections: Sequence[Correction] = (),
        keep: Callable[[list[Correction]], None] | None = None,
        cache: Path | None = None,
    ) -> None:
        self.places, self._keep = places, keep
        self._projects = {z: project for z, (project, _) in places.items()}
        self._unedited = {
            project: Edits(Stored(project, cache)) for project in dict.fromkeys(self._projects.values())
        }
        self.shape, self.linked = next((tuple(p.shape[1:]), p.linked) for p in self._unedited)
        self.label_type = np.result_type(*(project.label_type for project in self._unedited))
        self._graph = functools.lru_cache(1 if self.linked else len(places))(_graph)
        self.corrections: list[Correction] = []
        self._edits = self._unedited
        self._edits, self.corrections = self._replayed([*corrections]), [*corrections]
        self._undone: list[list[Correction]] = []
        self._before: list[list[Correction]] = []

    def taken_up(
        self, corrections: list[Correction], keep: Callable[[list[Correction]], None]
    ) -> "Proofreader":
        """Another one of the same stack, which need not repeat the work of this one."""
        other = copy.copy(self)
        other._edits, other.corrections = self._replayed(corrections), corrections
        other._keep, other._before, other._undone = keep, [], []
        return other

    @property
    def standing(self) -> list[Correction]:
        return [*filter(self.applies, self.corrections)]

    def applies(self, correction: Correction) -> bool:
        sections = correction.sections
        if correction.kind == LEARN:
            return bool(self._taught_by(correction))
        if not sections <= self.places.keys():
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
        """Reads them as they are now, whatever is corrected later."""
        places, edits = self.places, self._edits
        lookup = functools.lru_cache(1)(lambda project, index: edits[project].lookup(index))
        return lambda z, window: places[z][0].labels(places[z][1], window, lookup(*places[z]))

    def volume_at(self, z: int) -> tuple[Edits, dict[int, int]]:
        """The state of a section's project, and the z of each section of that which shares its neurons."""
        project, own = self.places[z]
        pairs = ((index, place) for place, (other, index) in self.places.items() if other is project)
        return self._edits[project], dict(pairs) if self.linked else {own: z}

    def id_near(self, point: Point) -> int:
        """The label at a point, or on membrane that of the nearest neuron, or 0."""
        project, index = self.places[point[0]]
        return int(project.public_ids(np.array([self._edits[project].neuron_near((index, *point[1:]))]))[0])

    def notes(self, z: int) -> dict[int, Notes]:
        """By label, for the volume that holds a section. After a merge, the later of two names counts."""
        found, sections = dict[int, Notes](), {*self.volume_at(z)[1].values()}
        for note in (each for each in of_kind(self.corrections, *NOTES) if each.sections <= sections):
            if neuron := self.id_near(note.a[0]):
                found[neuron] = found.get(neuron, Notes()).after(note)
        return found

    def add(self, correction: Correction) -> Correction | None:
        """Returns the merge that gave way to it, if there is one."""
        self.check(correction)
        corrections, merge = [*self.corrections, correction], self._reversed_by(correction)
        if merge:
            index = self.corrections.index(merge)
            rest = self.corrections[:index] + self.corrections[index + 1 :]
            corrections = [*rest, replace(correction, overrules=(index, self.corrections[index]))]
        self._step(corrections)
        return merge

    def annotate(self, point: Point, name: str | None, type: str | None, finished: bool | None) -> None:
        """One step, with whatever is not None."""
        notes = [
            Correction(kind, (point,), value=text)
            for kind, text in ((NAME, name), (TYPE, type))
            if text is not None
        ]
        notes += [Correction(FINISHED if finished else NOT_FINISHED, (point,))] * (finished is not None)
        for note in notes:
            self.check(note)
        if notes:
            self._step([*self.corrections, *notes])

    def learn(self) -> bool:
        """Adds the step that solves again with what the merges and splits teach, if they teach anything."""
        if not (lesson := self.lesson()):
            return False
        ends = tuple((z, 0, 0) for z in dict.fromkeys([min(self.places), max(self.places)]))
        model = next(filter(None, (project.model for project in self._edits)), "")
        self._step([*self.corrections, Correction(LEARN, ends, lesson=lesson, model=model)])
        return True

    def lesson(self) -> Lesson | None:
        return lesson_of(self._edits.values())

    def graph(self, sections: tuple[int, ...]) -> RegionGraph:
        """Among the fragments of these sections of one project that have pixels, with what was learnt."""
        edits = self._edits[self._projects[sections[0]]]
        return self._graph(edits.stored, tuple(self.places[z][1] for z in sections), edits.lesson)

    def remove(self, index: int) -> None:
        """`index` counts among the standing ones."""
        self._step(self._without(index))

    def undo(self) -> bool:
        """Beyond the steps of this proofreader, it takes back the last correction."""
        if not self._before and not self.standing:
            return False
        now = self.corrections
        self._move_to(self._before[-1] if self._before else self._without(-1))
        del self._before[-1:]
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

    def question(
        self,
        sections: Sequence[int],
        skipped: Collection[tuple[Point, Point]] = (),
        about: Point | None = None,
    ) -> Question | None:
        """The best one in these consecutive sections; of all neurons, or of that at a point."""
        parts = [tuple(sections)] if self.linked else [(z,) for z in sections if not about or z == about[0]]
        return max(filter(None, (self._question(part, skipped, about) for part in parts)), default=None)

    def check(self, correction: Correction) -> None:
        for point in correction.points:
            z, y, x = point
            if z not in self.places or not (0 <= y < self.shape[0] and 0 <= x < self.shape[1]):
                raise InputError(f"The point {point} lies outside the image. Count z, y and x from 0.")
            is_start = correction.kind in (REDRAW, *NOTES) and point == correction.a[0]
            is_off = (correction.b or is_start) and not self._neuron_at(point, self._edits)[1]
            if is_off and not self.labels(z, grown(box_at((y, x), (1, 1)), SNAP)).any():
                raise InputError(f"The point {point} lies in no neuron, and near none. Choose one inside.")
        check_reach(correction, self._projects, self.linked)
        check_logic([*self.corrections, correction])

    def _reversed_by(self, split: Correction) -> Correction | None:
        """To split just the two neurons that a merge has joined at a distance is to take it back."""
        projects = {self._projects[z] for z in split.sections}
        if split.kind != SPLIT or len(projects) > 1:
            return None
        found = reversed_merge(self._edits[project := projects.pop()], self._own(split, project))
        merge = (
            next((e for e in of_kind(self.standing, MERGE) if self._own(e, project) == found), None)
            if found
            else None
        )
        if not merge:
            return None
        without = self._replayed([each for each in self.corrections if each != merge])
        a, b = ({self._neuron_at(point, without) for point in side} for side in (split.a, split.b))
        return None if a & b else merge

    def _without(self, index: int) -> list[Correction]:
        """A merge that gave way to the correction comes back, unless a later one rules it out."""
        corrections = [*self.corrections]
        removed = corrections.pop([n for n, each in enumerate(corrections) if self.applies(each)][index])
        if removed.overrules:
            place, merge = removed.overrules
            try:
                check_logic(restored := [*corrections[:place], merge, *corrections[place:]])
            except InputError:
                return corrections
            return restored
        return corrections

    def _step(self, corrections: list[Correction]) -> None:
        now = self.corrections
        self._move_to(corrections)
        self._before.append(now)
        self._undone.clear()

    def _move_to(self, corrections: list[Correction]) -> None:
        edits = self._replayed(corrections)
        if self._keep:
            self._keep(corrections)
        self._edits, self.corrections = edits, corrections

    def _replayed(self, corrections: list[Correction]) -> dict[Project, Edits]:
        """From the start, unless they only add to the present ones. Known changes come from the cache."""
        count = len(self.corrections)
        edits, new = (
            (self._edits, corrections[count:])
            if corrections[:count] == self.corrections
            else (self._unedited, corrections)
        )
        steps: dict[Project, list[Correction]] = {}
        for each in filter(self.applies, of_kind(new, *CHANGES, LEARN, *MARKS)):
            if each.kind == LEARN:
                for project, own in self._taught_by(each).items():
                    steps.setdefault(project, []).append(replace(each, a=((own[0], 0, 0), (own[-1], 0, 0))))
                continue
            for project in {self._projects[z] for z in each.sections}:
                steps.setdefault(project, []).append(self._own(each, project))
        return edits | {project: edits[project].after(own) for project, own in steps.items()}

    def _taught_by(self, step: Correction) -> dict[Project, list[int]]:
        """The sections of each project that a step of learning solves again. It suits only its own model."""
        found: dict[Project, list[int]] = {}
        for z, (project, index) in self.places.items():
            if step.a[0][0] <= z <= step.a[-1][0] and project.model == step.model and project.is_judged:
                found.setdefault(project, []).append(index)
        return found

    def _own(self, correction: Correction, project: Project) -> Correction:
        """Its points in that project, as the project counts its sections."""
        own = {z: self.places[z][1] for z in correction.sections if self._projects[z] is project}
        return correction.moved(own)

    def _neuron_at(self, point: Point, edits: Mapping[Project, Edits]) -> tuple[Project, int]:
        project, index = self.places[point[0]]
        return project, edits[project].neuron_at((index, *point[1:]))

    def _question(
        self, sections: tuple[int, ...], skipped: Collection[tuple[Point, Point]], about: Point | None
    ) -> Question | None:
        graph, edits = self.graph(sections), self._edits[self._projects[sections[0]]]
        (points, _), numbers = inner_points(graph), places_of(graph.ids)[1]
        ids = np.zeros(len(graph), np.int64)
        for z, own in [(z, np.flatnonzero(points[:, 0] == self.places[z][1])) for z in sections]:
            ids[own], points[own, 0] = edits.ids(self.places[z][1])[numbers[own]], z
        for node in np.flatnonzero(np.isin(graph.ids, edits.cut_fragments)):
            ids[node] = self._neuron_at(tuple(points[node].tolist()), self._edits)[1]
        answers = [
            e for e in of_kind(self.standing, MERGE, SPLIT) if self.linked or e.sections == {*sections}
        ]
        neuron = edits.neuron_near((self.places[about[0]][1], *about[1:])) if about else None
        return best_question(
            graph, points, ids, answers, lambda p: self._neuron_at(p, self._edits)[1], skipped, neuron
        )


def _graph(stored: Stored, sections: tuple[int, ...], lesson: Lesson | None) -> RegionGraph:
    graph = RegionGraph.union([stored.taught(z, lesson) for z in sections])
    return graph.subgraph(graph.node_stats["pixels"] > 0)
