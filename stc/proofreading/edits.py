"""Edits lay another lookup table and a few cut fragments over a project, whose files stay untouched."""

import copy
from collections.abc import Callable, Sequence

import numpy as np

from stc.fragments.downsampled import stride_for
from stc.graph.costs import SEAM_CONTACT
from stc.graph.lessons import Lesson
from stc.graph.regions import SECTION_BITS, RegionGraph, node_ids, places_of
from stc.project.project import Lookup, Paint
from stc.proofreading.corrections import FINISHED, LEARN, MARKS, MERGE, NOTES, SPLIT, Correction, Point
from stc.proofreading.notes import Note, noted
from stc.proofreading.outcomes import Outcome, hashed
from stc.proofreading.stored import SHAPES, ProjectFiles
from stc.volume.boxes import Window, box_at, grown

SNAP = 32  # px within which a point on membrane belongs to the nearest neuron


class Edits:
    """This is one state of a project, whose own sections its points count. Forks share what they leave."""

    def __init__(self, stored: ProjectFiles) -> None:
        self.stored, self.project = stored, stored.project
        self.statements: list[Correction] = []  # the merges and splits
        self.marks: list[Correction] = []
        self.lesson: Lesson | None = None
        self.notes: dict[int, tuple[Note, ...]] = {}  # by neuron
        self.pins: dict[Point, int] = {}  # the fragment of each point that the statements name
        self.paints: dict[int, tuple[Paint, ...]] = {}  # by section, as the next two
        self._ids: dict[int, np.ndarray] = {}  # of each fragment's neuron
        self._healed: dict[int, np.ndarray] = {}  # True where a merge has taken out the lines in a neuron
        self._own: set[int] = set()  # the sections whose arrays no fork shares
        self._said: dict[Point, tuple[int, ...]] = {}  # the places of the statements that name a point
        self._reach: dict[int, frozenset[int]] = {}  # the sections in which a neuron has gained fragments
        self.past: dict[int, str] = {}  # for a neuron, the key of the last outcome that changed it
        self._shapes: dict[
            int, dict[int, Sequence[float]]
        ] = {}  # by section: a cut fragment's origin, `SHAPES`

    def fork(self) -> "Edits":
        other = copy.copy(self)
        vars(other).update({name: v.copy() for name, v in vars(self).items() if isinstance(v, dict | list)})
        self._own, other._own = set(), set()
        return other

    @property
    def stride(self) -> int:
        return stride_for(self.project.pixel_size)

    @property
    def cut_fragments(self) -> list[int]:
        return [node_at(z, number) for z, own in self._shapes.items() for number in own]

    def ids(self, z: int) -> np.ndarray:
        if z not in self._ids:
            self._ids[z] = self.stored.lookup(z).ids[self.stored.lookup(z).profiles]
        return self._ids[z]

    def ids_of(self, nodes: np.ndarray) -> np.ndarray:
        """Returns the neuron of each of these rising fragments."""
        sections, numbers = places_of(nodes)
        present, starts = np.unique(sections, return_index=True)
        parts = zip(present.tolist(), np.split(numbers, starts[1:]), strict=False)
        return np.concatenate([np.zeros(0, np.int64), *(self.ids(z)[own] for z, own in parts)])

    def origin_of(self, z: int, number: int) -> int:
        """Returns the number of the stored fragment that this one is, or was cut from."""
        return int(self._shapes.get(z, {}).get(number, [number])[0])

    def shapes(self, z: int) -> np.ndarray:
        """Returns a row of `SHAPES` for each fragment's number."""
        shapes = np.pad(self.stored.shapes(z), [(0, len(self.ids(z)) - len(self.stored.shapes(z))), (0, 0)])
        for number, (_, *row) in self._shapes.get(z, {}).items():
            shapes[number] = row
        return shapes

    def pixels_of(self, z: int, number: int) -> int:
        if row := self._shapes.get(z, {}).get(number):
            return int(row[1])
        return int(self.stored.shapes(z)[number : number + 1, 0].sum())

    def size_of(self, neuron: int) -> int:
        """Returns about how many voxels it has."""
        sections = np.unique(places_of(self.members_of(neuron))[0]).tolist()
        return int(sum(self.shapes(z)[self.ids(z) == neuron, 0].sum() for z in sections))

    def lookup(self, z: int) -> Lookup:
        base, ids = self.stored.lookup(z), self.ids(z)
        if z not in self.paints and z not in self._healed and np.array_equal(ids, base.ids[base.profiles]):
            return base
        numbers = np.arange(len(ids))
        for number, (origin, *_) in self._shapes.get(z, {}).items():
            numbers[number] = origin
        profiles = np.pad(base.profiles, (0, len(ids) - len(base.profiles)))[numbers]
        profiles[self._healed.get(z, [])] = 0
        keys, found = np.unique(ids * len(base.ids) + np.where(ids > 0, profiles, 0), return_inverse=True)
        return Lookup(found.astype(np.int32), keys // len(base.ids), self.paints.get(z, ()))

    def read(self, z: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
        return self.fragments(z, window), self.project.boundaries(z, window) / np.float32(255)

    def fragments(self, z: int, window: Window) -> np.ndarray:
        return self.project.fragments(z, window, self.paints.get(z, ()))

    def fragment_at(self, point: Point) -> int:
        """Returns its id. On membrane, the number in that is 0."""
        z, y, x = point
        for paint in reversed(self.paints.get(z, ())):
            row, column = y - paint.corner[0], x - paint.corner[1]
            inside = 0 <= row < paint.picture.shape[0] and 0 <= column < paint.picture.shape[1]
            if inside and (number := int(paint.picture[row, column])):
                break
        else:
            number = self.stored.number_at(point)
        return node_at(z, max(number, 0))

    def neuron_of(self, fragment: int) -> int:
        z, number = places_of(fragment)
        return int(self.ids(z)[number])

    def neuron_at(self, point: Point) -> int:
        return self.neuron_of(self.pins.get(point) or self.fragment_at(point))

    def neuron_near(self, point: Point) -> int:
        """Returns that at a point, or on membrane the nearest, if there is one."""
        return self.neuron_at(point) or int(self.ids(point[0])[self.nearest(point)[0]])

    def nearest(self, point: Point) -> tuple[int, int, int]:
        """Returns the number of the nearest fragment that shows, or 0; and its row and column in `around`."""
        picture = self.fragments(point[0], around(point))
        rows, columns = np.nonzero(self.ids(point[0])[picture.clip(0)])
        if not len(rows):
            return 0, SNAP, SNAP
        nearest = np.hypot(rows - SNAP, columns - SNAP).argmin()
        return int(picture[rows[nearest], columns[nearest]]), int(rows[nearest]), int(columns[nearest])

    def members_of(self, neuron: int) -> np.ndarray:
        """Returns the rising fragments of a neuron."""
        sections = sorted({*self.stored.sections_of(neuron), *self._reach.get(neuron, ())})
        own = (node_ids(z, np.flatnonzero(self.ids(z) == neuron)) for z in sections)
        return np.concatenate([np.zeros(0, np.int64), *own])

    def pins_in(self, neurons: Sequence[int]) -> list[Point]:
        """Returns the points in these neurons that statements name, in order."""
        pins, members = (
            np.fromiter(self.pins.values(), np.int64),
            np.concatenate([*map(self.members_of, neurons)]),
        )
        points = [*self.pins]
        return sorted(points[index] for index in np.flatnonzero(np.isin(pins, members)).tolist())

    def statements_at(self, points: Sequence[Point]) -> list[Correction]:
        return [
            self.statements[n] for n in sorted({n for point in points for n in self._said.get(point, ())})
        ]

    def graph(self, nodes: np.ndarray, of: Callable[[int], RegionGraph] | None = None) -> RegionGraph:
        """Returns that among these rising fragments. Of a stored one's parts, the largest takes its edges.

        `of` gives a section's graph; by default, as the last lesson judges it.
        """
        of = of or (lambda z: self.stored.taught(z, self.lesson))
        cut = np.flatnonzero(np.isin(nodes, self.cut_fragments))
        rows = [self._shapes[z][number] for z, number in map(places_of, nodes[cut].tolist())]
        origins = nodes.copy()
        origins[cut] += np.array([row[0] for row in rows], np.int64) - places_of(nodes[cut])[1]
        distinct, origin = np.unique(origins, return_inverse=True)
        graphs = [RegionGraph(distinct, np.zeros((0, 2), int), {}, {})]
        for each in map(of, np.unique(places_of(distinct)[0]).tolist()):
            graphs.append(each.subgraph(distinct[np.searchsorted(distinct[:-1], each.ids)] == each.ids))
        stored = RegionGraph.union(graphs)
        shapes = np.column_stack([stored.node_stats.get(name, distinct * 0.0) for name in SHAPES])[origin]
        shapes[cut] = np.reshape([row[1:] for row in rows], (-1, len(SHAPES)))
        order = np.lexsort([-shapes[:, 0], origin])
        largest = order[np.unique(origin[order], return_index=True)[1]]
        seams = np.column_stack([largest[origin], np.arange(len(nodes))])[np.setdiff1d(order, largest)]
        stats = {name: np.pad(values, (0, len(seams))) for name, values in stored.edge_stats.items()}
        stats["contact"] = np.r_[stored.edge_stat("contact"), np.full(len(seams), SEAM_CONTACT)]
        if "weight" in stats:  # it was judged in 3D, and a seam must count there too
            stats["weight"][len(stored.edges) :] = 1
        edges = np.vstack([largest[stored.edges], seams])
        return RegionGraph(nodes, edges, dict(zip(SHAPES, shapes.T, strict=True)), stats)

    def basis_of(self, correction: Correction, neurons: Sequence[int]) -> str:
        said = correction.kind, correction.a, correction.b, correction.value, correction.lesson
        return hashed(said, [self.past.get(neuron) for neuron in neurons])

    def apply(self, correction: Correction, outcome: Outcome) -> None:
        """Changes this state, so it must be a fork that no one else reads yet."""
        is_statement = correction.kind in (MERGE, SPLIT)
        were_finished = is_statement and all(map(self.is_finished, outcome.neurons))
        self.change(outcome)
        for z, y, x, number, stored in outcome.pins:
            self.stored.numbers[z, y, x] = stored
            if (z, y, x) in self.pins or (is_statement and (z, y, x) in correction.points):
                self.pins[z, y, x] = node_at(z, number)
        if is_statement:
            for point in correction.points:
                self._said[point] = (*self._said.get(point, ()), len(self.statements))
            self.statements.append(correction)
        elif correction.kind == LEARN:
            self.lesson = correction.lesson
        if correction.kind in MARKS:
            self.marks.append(correction)
        if correction.kind in NOTES and outcome.neurons:
            (neuron,), ((z, _, _, number, _),) = outcome.neurons, outcome.pins
            self.notes[neuron] = noted(self.notes.get(neuron, ()), correction, node_at(z, number))
        if outcome.changes_labels:
            self.past.update(dict.fromkeys(outcome.neurons, outcome.key))
        if outcome.moves:
            self._carry_notes(correction, outcome.neurons, correction.kind != MERGE or were_finished)

    def is_finished(self, neuron: int) -> bool:
        return any(note.kind == FINISHED for note in self.notes.get(neuron, ()))

    def change(self, outcome: Outcome) -> None:
        """Changes only the labels as an outcome says."""
        for z, number, origin, _, *row in outcome.shapes:
            self._writable(z, number + 1)
            self._shapes[z][number] = (origin, *row)
        for z, paint in outcome.paints:
            self.paints[z] = (*self.paints.get(z, ()), paint)
        for neuron, z, numbers in outcome.moves:
            self._writable(z)[numbers] = neuron
            if z not in (reach := self._reach.get(neuron, frozenset())):
                self._reach[neuron] = reach | {z}
        for z, neuron in outcome.healed:
            is_own = self._writable(z) == neuron
            self._healed[z] = self._healed[z] | is_own if z in self._healed else is_own

    def _writable(self, z: int, count: int = 0) -> np.ndarray:
        """Returns the ids of a section, which no fork shares, with room for so many fragments."""
        if z not in self._own:
            self._ids[z], self._shapes[z] = self.ids(z).copy(), {**self._shapes.get(z, {})}
            self._own.add(z)
        if (more := count - len(self._ids[z])) > 0:
            self._ids[z] = np.concatenate([self._ids[z], np.zeros(more, np.int64)])
            if z in self._healed:
                self._healed[z] = np.concatenate([self._healed[z], np.zeros(more, bool)])
        return self._ids[z]

    def _carry_notes(self, correction: Correction, neurons: Sequence[int], stays_finished: bool) -> None:
        """Moves each note with its place in a merge or a split. Else it stays with its id."""
        for neuron, notes in {n: self.notes.pop(n) for n in neurons if n in self.notes}.items():
            for note in (each for each in notes if stays_finished or each.kind != FINISHED):
                here = self.fragment_at(note.point)
                (z, number), noted_number = places_of(here), places_of(note.fragment)[1]
                is_cut_off = self.origin_of(z, number) == self.origin_of(z, noted_number)
                heir = self.neuron_of(here if is_cut_off else note.fragment)
                if correction.kind not in (MERGE, SPLIT) or heir not in neurons:
                    if len(self.members_of(neuron)):
                        heir = neuron
                    elif correction.kind == MERGE:
                        heir = self.neuron_at(correction.a[0])
                self.notes[heir] = (*self.notes.get(heir, ()), note)


def node_at(z: int, number: int) -> int:
    return (z << SECTION_BITS) + number


def around(point: Point) -> Window:
    return grown(box_at(point[1:], (1, 1)), SNAP)
