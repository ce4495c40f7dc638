"""Proofreading an output folder: all that the napari panel does, without a window."""

import copy
import functools
import itertools
import weakref
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from stc.api.history import described
from stc.api.neurons import Neuron, listed, surface_at
from stc.api.stored_result import StoredResult, settle
from stc.arrays.channels import MITOCHONDRION
from stc.arrays.depth import depth_inside
from stc.errors import InputError
from stc.export.placement import Frame, frame_of, output_rulers
from stc.io import writers
from stc.proofreading import corrections as kinds
from stc.proofreading.asking import Change, changes_between, next_question
from stc.proofreading.corrections import MERGE, REDRAW, SPLIT, Correction, Point, done_sections
from stc.proofreading.learning import NOTHING
from stc.proofreading.notes import Notes
from stc.proofreading.proofreader import Reader
from stc.proofreading.questions import Question
from stc.proofreading.strokes import BRUSHES, painted, path_through
from stc.shapes.meshes import Mesh
from stc.volume.blocking import blocks
from stc.volume.boxes import Window, box_at, shape_of, whole
from stc.volume.lazy import LazyStack, pyramid

SAVED = "proofread"
TO_REVIEW = "The next questions go through its largest changes, if there are any."
NEAR = 32  # linked sections on either side of the one in view, among which a question is looked for
PARTNERS = 6  # of the picked neuron, that are named each way
OUTLINE = 4  # px
STEP = 8  # px of a stroke for each point that a split keeps; a merge ignores half as long a crossing

Place = (
    Sequence[float] | np.ndarray
)  # (page, y, x) as a viewer counts: page 0 is the first section that it shows


class Session:
    """The proofreading of one result. Each action returns a line for the user, or raises `InputError`."""

    def __init__(self, finished: StoredResult, edits: bool = True) -> None:
        self.finished, self.sections = finished, [*finished.sections]
        self.file, obstacle = finished.claimed() if edits else (finished.corrections(), "")
        self.notice = obstacle or f"Each step is written to {self.file.path} at once."
        self.close = weakref.finalize(self, self.file.release)
        self.proofreader = finished.proofreader(self.file)
        settle(self.file, self.proofreader)
        self.pending: tuple[Point, ...] = ()  # the first half of a merge or a split
        self.question: Question | None = None
        self.picked: Point | None = None  # in the neuron that is shown in 3D
        self.changed: Point | None = None  # the place of the step that was last taken back or done again
        self._changes: list[Change] = []
        self._skipped: set[tuple[Point, Point]] = set()

    def layers(self) -> dict[str, list[LazyStack]]:
        """Returns the "image", "labels", "picked" outline, "strokes" and any "mitochondria", as pyramids."""

        def image(z: int, window: Window) -> np.ndarray:
            raw = self.finished.image(z)
            return raw.stack.read(raw.z, window) if raw else 1 - self.finished.probabilities(z, window)

        def picked(z: int, window: Window) -> np.ndarray:
            if self.question:  # its two neurons are tinted, so that the membrane between them shows
                labels = self.proofreader.labels(z, window)
                a, b = map(self.proofreader.id_near, (self.question.a, self.question.b))
                return np.select([labels == a, labels == b], [2, 3]).astype(np.uint8)
            if not (neuron := self.picked_id):
                return np.zeros(shape_of(window), bool)
            # napari's own contours take longer than all the rest of a section.
            inside = self.proofreader.labels(z, window) == neuron
            return inside & (depth_inside(inside, OUTLINE + 1) <= OUTLINE)

        def strokes(z: int, window: Window) -> np.ndarray:
            return painted(self.proofreader.standing, z, window)

        rows, columns = map(range, self.proofreader.shape)
        readers: dict[str, tuple[Reader, DTypeLike]] = {
            "image": (image, "f4"),
            "labels": (lambda *at: self.proofreader.labels(*at), self.proofreader.label_type),
            "picked": (picked, "u1"),
            "strokes": (strokes, "u1"),
        }
        places = self.proofreader.places
        if any(MITOCHONDRION in project.channels for project, _ in places.values()):
            readers["mitochondria"] = lambda z, window: places[z][0].mitochondria(places[z][1], window), "u1"
        return {
            name: pyramid(LazyStack(read, self.sections, rows, columns, np.dtype(dtype)))
            for name, (read, dtype) in readers.items()
        }

    @functools.cached_property
    def frame(self) -> Frame:
        """The coordinate frame of the pages. Unlike in an export, skipped sections leave no gap."""
        return frame_of(self.finished.series, self.proofreader.places[self.sections[0]][0].pixel_size)

    def place_of(self, point: Point) -> tuple[int, int, int]:
        return self.sections.index(point[0]), point[1], point[2]

    def neurons(self, page: int) -> list[Neuron]:
        return listed(self.proofreader, self.sections[page], self.frame)

    def pick(self, place: Place) -> str:
        """Picks the neuron at a place. Known by that point, it stays picked through all corrections."""
        points = self._points([place])
        if not points or not (neuron := self.proofreader.id_near(points[0])):
            self.picked = None
            return "No neuron is picked."
        self.picked, notes = points[0], self.proofreader.notes(points[0][0]).get(neuron, Notes())
        lines = [" ".join(filter(None, [f"Neuron {neuron}", notes.name])) + " is picked."]
        pairs = self.synapses()[0]
        for words, own in (("It sends to", 0), ("It gets from", 1)):
            if partners := Counter(pairs[pairs[:, own] == neuron, 1 - own].tolist()).most_common(PARTNERS):
                lines.append(f"{words} {', '.join(f'{other} ({count})' for other, count in partners)}.")
        return " ".join(lines)

    def synapses(self) -> tuple[np.ndarray, np.ndarray]:
        """Returns the two labels of each of the picked neuron's synapses, and a place in each partner."""
        if not (self.picked and self.proofreader.linked):
            return np.zeros((0, 2), int), np.zeros((0, 2, 3))
        found = self.proofreader.synapses().accepted
        pairs = self.proofreader.volume.project.public_ids(found.neurons)
        is_own = (pairs == self.picked_id).any(1)
        return pairs[is_own], found.points[is_own]

    @property
    def picked_id(self) -> int:
        return self.proofreader.id_near(self.picked) if self.picked else 0

    def surface(self) -> Mesh | None:
        """Returns the picked neuron's mesh, in voxels of the layers. It may run on another thread."""
        point = self.picked
        return surface_at(self.proofreader, point, self.frame) if point else None

    def annotate(
        self, point: Point, name: str | None = None, type: str | None = None, finished: bool | None = None
    ) -> str:
        self.proofreader.annotate(point, name, type, finished)
        return f"Noted for neuron {self.proofreader.id_near(point)}."

    def history(self) -> list[str]:
        """Returns a line for each standing correction."""
        standing = enumerate(self.proofreader.standing, 1)
        return [f"{number}. {described(each, self.proofreader, self.frame)}" for number, each in standing]

    def place_of_step(self, index: int) -> tuple[int, int, int] | None:
        point = _point_of(self.proofreader.standing[index])
        return self.place_of(point) if point else None

    def take_back(self, index: int) -> str:
        self._moved(lambda: self.proofreader.remove(index))
        return f"Correction {index + 1} is taken back, and the later ones stand."

    def learn(self) -> str:
        if not self._moved(self.learn_from_answers):
            return NOTHING
        steps = [each for each in self.proofreader.standing[-2:] if each.lesson]
        lines = [described(each, self.proofreader, self.frame) for each in steps]
        return f"{'; '.join(lines)}. Undo takes that back. {TO_REVIEW}"

    def learn_from_answers(self) -> bool:
        """Takes that step if there is anything to learn, and keeps its largest changes to ask about."""
        before = copy.copy(self.proofreader)
        if has_learnt := self.proofreader.learn():
            self._changes = changes_between(before, self.proofreader)
        return has_learnt

    def next_change(self) -> Change | None:
        """Takes the largest of those changes that still stands, and that no one was asked about."""
        while self._changes:
            change, label = self._changes.pop(0), self.proofreader.id_near
            if (label(change.a) == label(change.b)) == change.is_join:
                return change
        return None

    @property
    def marks(self) -> np.ndarray:
        """The places to show: those of the question, or of a correction that is half given."""
        points = self.pending or ((self.question.a, self.question.b) if self.question else ())
        return np.reshape([*map(self.place_of, points)], (-1, 3))

    def is_done(self, page: int) -> bool:
        return self.sections[page] in done_sections(self.proofreader.standing)

    def gesture(self, tool: str, places: Sequence[Place], radius: int = 3) -> str:
        """Applies a click or a stroke, with the tool for one kind of correction."""
        if not (points := self._points(places)):
            return "That lies outside the image."
        if tool in BRUSHES:
            return self._add(Correction(tool, points))
        if tool == REDRAW:
            return self._add(Correction(tool, points, value=radius))
        chosen = points[:1] if len(path_through(points)) <= STEP else self._along(points, tool)
        if tool == MERGE and len({*map(self._id_at, chosen)}) > 1:
            return self._add(Correction(MERGE, chosen[:1], chosen[1:]))
        if not self.pending:
            self.pending = chosen
            return f"Now {'the neuron to join it to' if tool == MERGE else 'the other side'}."
        first, self.pending = self.pending, ()
        return self._add(Correction(tool, first, chosen))

    def ask(self, page: int, of_picked: bool = False) -> str:
        """Asks the next question near a page. One that is left open does not come again."""
        if of_picked and not self.picked:
            raise InputError("No neuron is picked. Click one first.")
        if self.question:
            self._skipped.add((self.question.a, self.question.b))
        reach = NEAR if self.proofreader.linked else 0
        near = self.sections[max(page - reach, 0) : page + reach + 1]
        about = self.picked if of_picked else None
        change = None if about else self.next_change()
        self.pending, self.question = (
            (),
            change or next_question(self.proofreader, near, self._skipped, about),
        )
        if not self.question:
            return "Nothing here is doubtful enough to ask."
        lines = ["Do the two marks lie in one neuron?", *([change.text] if change else [])]
        if self.question.a[0] != self.question.b[0]:
            lines.append("One is in another section, which O shows.")
        return " ".join(lines)

    def answer(self, same: bool) -> str:
        if not self.question:
            raise InputError("No question is open. Ask for the next one.")
        return self._add(Correction(MERGE if same else SPLIT, (self.question.a,), (self.question.b,)))

    def mark(self, page: int) -> str:
        """Marks a section as done, or as not done after all."""
        kind = kinds.NOT_DONE if self.is_done(page) else kinds.DONE
        self._add(Correction(kind, ((self.sections[page], 0, 0),)))
        return f"This section is {kind}."

    def undo(self) -> str:
        return (
            "The last step is undone." if self._moved(self.proofreader.undo) else "There is nothing to undo."
        )

    def redo(self) -> str:
        return (
            "The step is done again." if self._moved(self.proofreader.redo) else "There is nothing to redo."
        )

    def save(self) -> str:
        """Writes the corrected labels. The corrections themselves are written with each change."""
        self.file.claim()  # or another editor's work would be missing from them
        folder, read, dtype = (
            self.finished.folder / SAVED,
            self.proofreader.labels,
            self.proofreader.label_type,
        )
        folder.mkdir(exist_ok=True)
        for each in self.finished.series.inputs:
            windows = [*blocks(whole(each.shape), writers.tiff_block(each.shape))]
            squares = (read(n - 1, w).astype(dtype) for n, w in itertools.product(each.numbers, windows))
            with writers.atomic(folder / f"{each.stem}.tif") as file:
                writers.write_tiff(file, squares, each.shape, dtype, output_rulers(each))
        return f"The corrected labels are in {folder}."

    def _moved(self, step: Callable[[], Any]) -> Any:
        before, outcome = Counter(self.proofreader.standing), step()
        after = Counter(self.proofreader.standing)
        self.changed = next(filter(None, map(_point_of, (before - after) + (after - before))), None)
        self.pending, self.question = (), None
        return outcome

    def _add(self, correction: Correction) -> str:
        remark = self.proofreader.add(correction)
        self.pending, self.question = (), None
        return f"Kept as correction {len(self.proofreader.standing)}: {correction.kind}. {remark}".rstrip()

    def _id_at(self, point: Point) -> int:
        return self.proofreader.labels(point[0], box_at(point[1:], (1, 1))).item()

    def _points(self, places: Sequence[Place]) -> tuple[Point, ...]:
        """Returns the points of those places that lie within the image, and on the page of the first."""
        rounded = np.rint(np.array(places)).astype(int)
        inside = ((rounded >= 0) & (rounded < (len(self.sections), *self.proofreader.shape))).all(1)
        kept = rounded[inside & (rounded[:, 0] == rounded[0, 0])].tolist()
        return tuple((self.sections[page], y, x) for (page, y, x), _ in itertools.groupby(kept))

    def _along(self, stroke: tuple[Point, ...], tool: str) -> tuple[Point, ...]:
        """Picks the points that stand for a stroke: none on membrane, and for a merge one in each neuron."""
        z, path = stroke[0][0], path_through(stroke)
        ids = self.proofreader.labels(z, box_at(path.min(0), np.ptp(path, axis=0) + 1))[
            *(path - path.min(0)).T
        ]
        runs = [run for run in np.split(np.arange(len(ids)), np.flatnonzero(np.diff(ids)) + 1) if ids[run[0]]]
        chosen = [
            index
            for run in runs
            if len(run) >= STEP // 2
            for index in ([run[len(run) // 2]] if tool == MERGE else run[STEP // 4 :: STEP])
        ]
        return tuple(dict.fromkeys((z, y, x) for y, x in path[chosen].tolist())) or stroke[:1]


def _point_of(correction: Correction) -> Point | None:
    return None if correction.lesson else correction.a[0]
