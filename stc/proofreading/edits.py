"""A project under corrections: another lookup table and a few cut fragments. Its files stay untouched."""

import copy
import functools
import hashlib
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors.numpy
from scipy import ndimage

from stc.fragments.downsampled import stride_for
from stc.fragments.drawing import LINE
from stc.graph.costs import SEAM_CONTACT
from stc.graph.regions import RegionGraph, node_ids, packed_point, places_of
from stc.project.project import SOLVED, Lookup, Paint, Project
from stc.project.store import Arrays
from stc.proofreading.corrections import MERGE, Correction, Point
from stc.proofreading.resolving import cropped, resolve, spared
from stc.volume.boxes import Window, box_at, corner_of, grown

SNAP = 32  # px within which a point on membrane belongs to the nearest neuron
SHAPES = ("pixels", "max_inner", "min_y", "min_x", "max_y", "max_x")
GRAPHS_IN_MEMORY = 128  # sections
RULES = 1  # raise it with any change to what a correction does, so that cached changes count no more


class Stored:
    """What all states of a project's edits share: its files, and the changes that were worked out."""

    def __init__(self, project: Project, folder: Path | None = None) -> None:
        self.project, self.solved, self._folder = project, project.load("solution", SOLVED), folder
        self.lookup = functools.cache(project.lookup)
        self.graph = functools.lru_cache(GRAPHS_IN_MEMORY)(project.graph)
        self.number_at = functools.cache(lambda z, y, x: project.fragments(z, box_at((y, x), (1, 1))).item())
        self._changes: dict[str, bytes] = {}

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """(2, profiles): the id and the section of each, by rising id."""
        ids = [self.lookup(z).ids for z in range(self.project.shape[0])]
        places = np.array([np.concatenate(ids), np.repeat(np.arange(len(ids)), [*map(len, ids)])])
        return places[:, places[0].argsort(stable=True)]

    def members_of(self, neuron: int) -> np.ndarray:
        start, stop = np.searchsorted(self._places[0], [neuron, neuron + 1])
        lookups = {z: self.lookup(z) for z in self._places[1, start:stop].tolist()}
        return np.concatenate(
            [node_ids(z, np.flatnonzero((e.ids == neuron)[e.profiles])) for z, e in lookups.items()]
        )

    def change(self, key: str, work_out: Callable[[], Arrays]) -> Arrays:
        """The folder is a cache: a file that is missing, damaged or not writable costs only time."""
        if key not in self._changes:
            try:
                self._changes[key] = zlib.decompress(
                    (self._folder / key).read_bytes() if self._folder else b""
                )
            except (OSError, zlib.error):
                self._changes[key] = safetensors.numpy.save(work_out())
                if self._folder:
                    with suppress(OSError):
                        self._folder.mkdir(parents=True, exist_ok=True)
                        (self._folder / key).write_bytes(zlib.compress(self._changes[key], 1))
        return safetensors.numpy.load(self._changes[key])


class Edits:
    """A state of a project, whose own sections its points count. It changes no array, so copies are cheap."""

    def __init__(self, stored: Stored) -> None:
        self.stored, self.project = stored, stored.project
        self.statements: list[Correction] = []
        self.pins: dict[Point, int] = {}  # the fragment of each point that they name
        self.paints: dict[int, tuple[Paint, ...]] = {}  # by section, as the next two
        self._ids: dict[int, np.ndarray] = {}  # of each fragment's neuron
        self._healed: dict[
            int, np.ndarray
        ] = {}  # whether a merge has taken out the lines in a fragment's neuron
        self._members: dict[int, np.ndarray] = {}  # the rising fragments of a neuron
        self._lineage: dict[int, str] = {}  # for a neuron, a hash of all that has been done to it
        self._shapes: dict[
            int, tuple[int, Sequence[float]]
        ] = {}  # of a cut fragment: its origin, and its SHAPES
        self._largest = stored.solved["largest_id"]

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

    def members_of(self, neuron: int) -> np.ndarray:
        if neuron not in self._members:
            self._members[neuron] = self.stored.members_of(neuron)
        return self._members[neuron]

    def graph(self, nodes: np.ndarray) -> RegionGraph:
        """Among these rising fragments. Of the parts of a stored one, the largest takes all its edges."""
        cut = np.flatnonzero(np.isin(nodes, self.cut_fragments))
        origins = nodes.copy()
        origins[cut] = [self._shapes[node][0] for node in nodes[cut].tolist()]
        distinct, origin = np.unique(origins, return_inverse=True)
        graphs = [RegionGraph(distinct, np.zeros((0, 2), int), {}, {})]
        for whole in map(self.stored.graph, np.unique(places_of(distinct)[0]).tolist()):
            graphs.append(whole.subgraph(distinct[np.searchsorted(distinct[:-1], whole.ids)] == whole.ids))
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
                merged = np.flatnonzero(self.ids(z) == neurons[0])
                self._healed[z] = np.union1d(self._healed.get(z, merged), merged)
        self.statements.append(new)
        self._note({*map(self.neuron_at, new.points)}, new)

    def _note(self, neurons: Iterable[int], event: object) -> None:
        self._lineage |= {neuron: self._key([neuron], event) for neuron in neurons}

    def _key(self, neurons: Sequence[int], event: object) -> str:
        past = [self._lineage.get(neuron, neuron) for neuron in neurons]
        return hashlib.sha256(repr((RULES, self.stored.solved["stamp"], past, event)).encode()).hexdigest()[
            :32
        ]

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
        z, window = point[0], grown(box_at(point[1:], (1, 1)), SNAP)
        picture = self.project.fragments(z, window, self.paints.get(z, ()))
        corner = corner_of(window)
        ids, path = self.ids(z)[picture.clip(0)], np.zeros(picture.shape, bool)
        rows, columns = np.nonzero(ids)
        if len(rows):
            nearest = np.hypot(rows - SNAP, columns - SNAP).argmin()
            (top, bottom), (left, right) = sorted((SNAP, rows[nearest])), sorted((SNAP, columns[nearest]))
            path[top : bottom + 1, SNAP] = path[rows[nearest], left : right + 1] = True
            number = picture[rows[nearest], columns[nearest]]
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
