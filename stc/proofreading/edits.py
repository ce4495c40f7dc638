"""A project under corrections: another lookup table and a few cut fragments. Its files stay untouched."""

import copy
import hashlib
from collections.abc import Callable, Iterable, Sequence

import numpy as np
from scipy import ndimage

from stc.fragments.blocks import shapes_of
from stc.fragments.downsampled import stride_for
from stc.fragments.drawing import LINE
from stc.graph.costs import SEAM_CONTACT
from stc.graph.lessons import Lesson
from stc.graph.regions import RegionGraph, node_ids, packed_point, places_of
from stc.project.project import Lookup, Paint
from stc.proofreading.corrections import (
    FINISHED,
    LEARN,
    MARKS,
    MERGE,
    NOT_FINISHED,
    REDRAW,
    Correction,
    Point,
    done_sections,
    of_kind,
)
from stc.proofreading.learning import solve_again
from stc.proofreading.resolving import cropped, resolve, spared
from stc.proofreading.stored import SHAPES, Stored
from stc.proofreading.strokes import brushed
from stc.volume.boxes import Window, box_at, corner_of, grown, overlap, whole

SNAP = 32  # px within which a point on membrane belongs to the nearest neuron
RULES = 1  # raise it with any change to what a correction does, so that cached changes count no more


class Edits:
    """A state of a project, whose own sections its points count. It changes no array, so copies are cheap."""

    def __init__(self, stored: Stored) -> None:
        self.stored, self.project = stored, stored.project
        self.statements: list[Correction] = []
        self.pins: dict[Point, int] = {}  # the fragment of each point that they name
        self.paints: dict[int, tuple[Paint, ...]] = {}  # by section, as the next two
        self._ids: dict[int, np.ndarray] = {}  # of each fragment's neuron
        self._healed: dict[int, np.ndarray] = {}  # the fragments of neurons whose lines a merge has taken out
        self._members: dict[int, np.ndarray] = {}  # the rising fragments of a neuron
        self._lineage: dict[int, str] = {}  # for a neuron, a hash of all that has been done to it
        self._shapes: dict[int, tuple[int, Sequence[float]]] = {}  # a cut fragment's origin and `SHAPES`
        self._largest = stored.solved["largest_id"]
        self.lesson: Lesson | None = None
        self._marks: list[Correction] = []
        self._past = self._learnt_at = ""  # a hash of all steps so far; and that at the last step of learning

    def after(self, corrections: Iterable[Correction]) -> "Edits":
        """They must have passed `check_logic` together with the earlier ones."""
        edits, corrections = copy.copy(self), [*corrections]
        vars(edits).update({name: v.copy() for name, v in vars(self).items() if isinstance(v, dict | list)})
        for point in sorted(point for each in corrections for point in each.points):
            self.stored.number_at(*point)  # in this order, each block is read once
        for each in corrections:
            edits._apply(each)
        return edits

    @property
    def stride(self) -> int:
        return stride_for(self.project.pixel_size)

    @property
    def cut_fragments(self) -> list[int]:
        return [*self._shapes]

    def ids(self, z: int) -> np.ndarray:
        if z not in self._ids:
            self._ids[z] = self.stored.lookup(z).ids[self.stored.lookup(z).profiles]
        return self._ids[z]

    def shapes(self, z: int) -> np.ndarray:
        """As `Stored.shapes`."""
        shapes = np.pad(self.stored.shapes(z), [(0, len(self.ids(z)) - len(self.stored.shapes(z))), (0, 0)])
        for node, (_, row) in self._shapes.items():
            if places_of(node)[0] == z:
                shapes[places_of(node)[1]] = row
        return shapes

    def lookup(self, z: int) -> Lookup:
        base, ids = self.stored.lookup(z), self.ids(z)
        if z not in self.paints and z not in self._healed and np.array_equal(ids, base.ids[base.profiles]):
            return base
        numbers = np.arange(len(ids))
        for node, (origin, _) in self._shapes.items():
            if places_of(node)[0] == z:
                numbers[places_of(node)[1]] = places_of(origin)[1]
        profiles = np.pad(base.profiles, (0, len(ids) - len(base.profiles)))[numbers]
        profiles[self._healed.get(z, [])] = 0
        pairs, found = np.unique(np.c_[ids, profiles * (ids > 0)], axis=0, return_inverse=True)
        return Lookup(found.ravel().astype(np.int32), pairs[:, 0], self.paints.get(z, ()))

    def read(self, z: int, window: Window) -> tuple[np.ndarray, np.ndarray]:
        fragments = self.project.fragments(z, window, self.paints.get(z, ()))
        return fragments, self.project.boundaries(z, window) / np.float32(255)

    def fragment_at(self, point: Point) -> int:
        """Its id. On membrane, the number in that is 0."""
        z, y, x = point
        for paint in reversed(self.paints.get(z, ())):
            row, column = y - paint.corner[0], x - paint.corner[1]
            inside = 0 <= row < paint.picture.shape[0] and 0 <= column < paint.picture.shape[1]
            if inside and (number := paint.picture[row, column]):
                break
        else:
            number = self.stored.number_at(z, y, x)
        return int(node_ids(z, np.maximum(number, 0)))

    def neuron_at(self, point: Point) -> int:
        return int(self.ids(point[0])[places_of(self.pins.get(point) or self.fragment_at(point))[1]])

    def neuron_near(self, point: Point) -> int:
        """That at a point, or on membrane the nearest, if there is one."""
        return self.neuron_at(point) or int(self.ids(point[0])[self._nearest(point)[0]])

    def _nearest(self, point: Point) -> tuple[int, int, int]:
        """The number of the nearest fragment that shows, or 0; and its row and column in `_around`."""
        picture = self.project.fragments(point[0], _around(point), self.paints.get(point[0], ()))
        rows, columns = np.nonzero(self.ids(point[0])[picture.clip(0)])
        if not len(rows):
            return 0, SNAP, SNAP
        nearest = np.hypot(rows - SNAP, columns - SNAP).argmin()
        return int(picture[rows[nearest], columns[nearest]]), int(rows[nearest]), int(columns[nearest])

    def members_of(self, neuron: int) -> np.ndarray:
        if neuron not in self._members:
            self._members[neuron] = self.stored.members_of(neuron)
        return self._members[neuron]

    def graph(self, nodes: np.ndarray, of: Callable[[int], RegionGraph] | None = None) -> RegionGraph:
        """Among these rising fragments. Of the parts of a stored one, the largest takes all its edges.

        `of` gives a section's graph; by default, as the last lesson judges it.
        """
        of = of or (lambda z: self.stored.taught(z, self.lesson))
        cut = np.flatnonzero(np.isin(nodes, self.cut_fragments))
        origins = nodes.copy()
        origins[cut] = [self._shapes[node][0] for node in nodes[cut].tolist()]
        distinct, origin = np.unique(origins, return_inverse=True)
        graphs = [RegionGraph(distinct, np.zeros((0, 2), int), {}, {})]
        for each in map(of, np.unique(places_of(distinct)[0]).tolist()):
            graphs.append(each.subgraph(distinct[np.searchsorted(distinct[:-1], each.ids)] == each.ids))
        stored = RegionGraph.union(graphs)
        shapes = np.column_stack([stored.node_stats.get(name, distinct * 0.0) for name in SHAPES])[origin]
        shapes[cut] = np.reshape([self._shapes[node][1] for node in nodes[cut].tolist()], (-1, len(SHAPES)))
        order = np.lexsort([-shapes[:, 0], origin])
        largest = order[np.unique(origin[order], return_index=True)[1]]
        seams = np.column_stack([largest[origin], np.arange(len(nodes))])[np.setdiff1d(order, largest)]
        stats = {name: np.pad(values, (0, len(seams))) for name, values in stored.edge_stats.items()}
        stats["contact"] = np.r_[stored.edge_stat("contact"), np.full(len(seams), SEAM_CONTACT)]
        edges = np.vstack([largest[stored.edges], seams])
        return RegionGraph(nodes, edges, dict(zip(SHAPES, shapes.T, strict=True)), stats)

    def _apply(self, new: Correction) -> None:
        self._past = _hashed(self._past, new, new.lesson)
        if new.kind in MARKS:
            self._marks.append(new)
        elif new.kind == LEARN:
            self._learn(new)
        elif new.kind == REDRAW:
            self._redraw(new)
        else:
            self._state(new)

    def _learn(self, new: Correction) -> None:
        self.lesson, self._learnt_at, self._lineage = new.lesson, self._past, {}
        sections = range(min(new.sections), max(new.sections) + 1)
        change = self.stored.change(self._key([], LEARN), lambda: solve_again(self, sections, self._frozen()))
        nodes, ids = change["nodes"], change["ids"]
        ids = np.where(ids < 0, self._largest - ids, ids)
        self._largest = max(self._largest, int(ids.max(initial=0)))
        (places, numbers), losers = places_of(nodes), set[int]()
        for z in np.unique(places).tolist():
            own, after = places == z, self.ids(z).copy()
            losers |= {*after[numbers[own]].tolist()}
            after[numbers[own]], self._ids[z] = ids[own], after
            self._heal(z, ids[own])
        for neuron in losers | {*ids.tolist()}:
            before = self._members.get(neuron, nodes[:0])
            if neuron not in self._members and neuron <= self.stored.solved["largest_id"]:
                before = self.stored.members_of(neuron)
            self._members[neuron] = np.union1d(before[~np.isin(before, nodes)], nodes[ids == neuron])

    def _frozen(self) -> set[int]:
        """The neurons that are marked as finished, and all that show in a section that is done."""
        last = {self.neuron_near(e.a[0]): e.kind for e in of_kind(self._marks, FINISHED, NOT_FINISHED)}
        in_done = (neuron for z in done_sections(self._marks) for neuron in np.unique(self.ids(z)).tolist())
        return {*in_done, *(neuron for neuron, kind in last.items() if kind == FINISHED)} - {0}

    def _state(self, new: Correction) -> None:
        for point in new.points:
            if not self.neuron_at(point):
                self._claim(point)
            self.pins[point] = self.fragment_at(point)
        first, second = ([*dict.fromkeys(map(self.neuron_at, side))] for side in (new.a, new.b))
        if new.kind != MERGE:
            for neuron in sorted({*first} & {*second}):
                self._resolve(new, [neuron])
        elif len(neurons := [*dict.fromkeys(first + second)]) > 1:
            self._resolve(new, neurons)
            for z in new.sections:
                self._heal(z, neurons[:1])
        self.statements.append(new)
        self._note({*map(self.neuron_at, new.points)}, new)

    def _heal(self, z: int, neurons: Sequence[int] | np.ndarray) -> None:
        own = np.flatnonzero(np.isin(self.ids(z), neurons))
        self._healed[z] = np.union1d(self._healed.get(z, own), own)

    def _redraw(self, new: Correction) -> None:
        """The fragment in which the stroke starts takes its pixels, but for the points of other neurons."""
        z, (number, *_) = new.a[0][0], self._nearest(new.a[0])
        if not number:
            return
        ends, neuron = np.array(new.a)[:, 1:], self.ids(z)[number]
        box = grown(box_at(ends.min(0), np.ptp(ends, axis=0) + 1), new.value + 1)
        window = overlap(box, whole(self.project.shape))
        picture, corner = self.read(z, window)[0], corner_of(window)
        brush, others = np.zeros(picture.shape, bool), [p for p in self.pins if self.neuron_at(p) != neuron]
        brush[*brushed(new.a, new.value, window)] = True
        brush &= ndimage.minimum_filter(spared(np.ones_like(brush), z, corner, others), 3)
        rim = ndimage.maximum_filter(brush, 3) & (picture > 0) & (picture != number)
        paint = np.where(brush, number, LINE * spared(rim, z, corner, [*self.pins]))
        if not paint.any():
            return
        changed, before = np.union1d(picture[(paint != 0) & (picture > 0)], number), self.shapes(z)
        before[number, 2:] = (
            *np.minimum(before[number, 2:4], corner),
            *np.maximum(before[number, 4:], [side.stop - 1 for side in window]),
        )
        self._paint(z, cropped(corner, paint))
        for each, node in zip(changed.tolist(), node_ids(z, changed).tolist(), strict=True):
            top, left, bottom, right = before[each, 2:].astype(int).tolist()
            fragments, probabilities = self.read(z, own := (slice(top, bottom + 1), slice(left, right + 1)))
            stats = shapes_of((fragments == each).astype(np.int32), 1, probabilities, own)
            row = [stats["pixels"][0], stats["max_inner"][0], top, left, bottom, right]
            self._shapes[node] = self._shapes.get(node, (node,))[0], row
        self._heal(z, [neuron])
        self._note({*self.ids(z)[changed].tolist()} - {0}, self._past)

    def _note(self, neurons: Iterable[int], event: object) -> None:
        self._lineage |= {neuron: self._key([neuron], event) for neuron in neurons}

    def _key(self, neurons: Sequence[int], event: object) -> str:
        past = [self._lineage.get(neuron, neuron) for neuron in neurons]
        return _hashed(RULES, self.stored.solved["stamp"], self._learnt_at, past, event)

    def _resolve(self, new: Correction, neurons: list[int]) -> None:
        key = self._key(neurons, new)
        change = self.stored.change(key, lambda: resolve(self, new, neurons))
        nodes = np.concatenate([*map(self.members_of, neurons)])
        before = np.repeat(neurons, [len(self._members.pop(neuron)) for neuron in neurons])
        made = [0]
        for index, source, *shape in change["shapes"].tolist():
            node = source = int(nodes[int(source)])
            if index >= len(before):
                made.append(node := self._new_fragment(int(places_of(source)[0])))
            self._shapes[node] = self._shapes.get(source, (source,))[0], shape
        numbers = np.append(places_of(np.array(made))[1], LINE).astype(np.int32)
        for index, (z, *corner) in enumerate(change["corners"].tolist()):
            self._paint(z, Paint(corner, numbers[change[f"paint_{index}"]]))
        nodes, before = np.append(nodes, made[1:]).astype(np.int64), np.pad(before, (0, len(made) - 1))
        for segment, keeps in enumerate(change["keeps"].tolist()):
            neuron, own = neurons[keeps] if keeps >= 0 else self._new_neuron(), change["segments"] == segment
            self._members[neuron] = np.sort(nodes[own], stable=True)
            self._lineage[neuron] = f"{key}-{segment}"
            self._assign(np.sort(nodes[own & (before != neuron)], stable=True), neuron)

    def _assign(self, nodes: np.ndarray, neuron: int) -> None:
        sections, numbers = places_of(nodes)
        starts = np.flatnonzero(np.diff(sections, prepend=-1)).tolist()
        for start, stop in zip(starts, [*starts[1:], len(nodes)], strict=False):
            ids = self._ids[int(sections[start])] = self.ids(int(sections[start])).copy()
            ids[numbers[start:stop]] = neuron

    def _new_neuron(self) -> int:
        self._largest += 1
        return self._largest

    def _new_fragment(self, z: int) -> int:
        self._ids[z] = np.append(self.ids(z), 0)
        return int(node_ids(z, np.int64(len(self._ids[z]) - 1)))

    def _paint(self, z: int, paint: Paint) -> None:
        self.paints[z] = (*self.paints.get(z, ()), paint)
        if (paint.picture > 0).any():
            self.pins |= {point: self.fragment_at(point) for point in self.pins if point[0] == z}

    def _claim(self, point: Point) -> None:
        """Gives a point on membrane to the nearest fragment, by a thin path; or else makes it one."""
        z, window = point[0], _around(point)
        picture = self.project.fragments(z, window, self.paints.get(z, ()))
        corner = corner_of(window)
        ids, path = self.ids(z)[picture.clip(0)], np.zeros(picture.shape, bool)
        number, row, column = self._nearest(point)
        if number:
            (top, bottom), (left, right) = sorted((SNAP, row)), sorted((SNAP, column))
            path[top : bottom + 1, SNAP] = path[row, left : right + 1] = True
        else:
            node, neuron, path[SNAP, SNAP] = self._new_fragment(z), self._new_neuron(), True
            self._shapes[node] = node, [1, float(packed_point(*np.array([0, *point[1:]]))), *point[1:] * 2]
            self._members[neuron] = np.array([node])
            self._lineage[neuron] = str(point)
            number = places_of(node)[1]
            self._assign(self._members[neuron], neuron)
        path &= ids == 0
        touched = ndimage.maximum_filter(path, 3) & (ids > 0) & (picture != number)
        paint = cropped(corner, np.where(path, number, LINE * spared(touched, z, corner, [*self.pins])))
        self._paint(z, paint)
        self._note(np.unique(ids[ids > 0]).tolist(), (z, paint.corner, np.sign(paint.picture).tolist()))


def _around(point: Point) -> Window:
    return grown(box_at(point[1:], (1, 1)), SNAP)


def _hashed(*things: object) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()[:32]
