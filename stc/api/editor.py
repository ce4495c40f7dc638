"""Proofreading from Python."""

import logging
import os
import threading
import weakref
from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from stc.api.stored_result import check_image, keeper
from stc.errors import InputError
from stc.proofreading.asking import next_question
from stc.proofreading.corrections import FINISHED, MERGE, REDRAW, SPLIT, Correction, Point
from stc.proofreading.file import CorrectionsFile
from stc.proofreading.learning import NOTHING
from stc.proofreading.proofreader import Proofreader
from stc.proofreading.synapse_steps import mark_synapse, points_of, reject_synapse
from stc.proofreading.wiring import NO_CHANNEL, predicts_synapses
from stc.volume.lazy import LazyArray

STALE = "The labels and tables in %s lack these corrections until you run stc-export on it."

log = logging.getLogger(__name__)


class Editor:
    """Labels that take corrections, from `Result.edit` or `Model.edit`.

    Points are indices into `labels`: (y, x), or (z, y, x) in a stack. An editor of a stored result locks
    it until the editor is closed or deleted, or its `with` block ends.
    """

    def __init__(self, proofreader: Proofreader, is_2d: bool, file: CorrectionsFile | None = None) -> None:
        self._proofreader, self._is_2d, self._sections = proofreader, is_2d, [*proofreader.places]
        self._files = {file.path.resolve(): file} if file else {}
        self._is_stored = bool(file and file.lock)
        self._labels: Any = None
        self._opened_with = proofreader.corrections
        self._turn, self._is_closed = threading.RLock(), False
        if file:
            weakref.finalize(self, file.release)

    def __enter__(self) -> "Editor":
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def close(self) -> None:
        """Releases the result, so that another editor may change it. Every step has been written already."""
        with self._turn:
            if self._is_stored and not self._is_closed and self._proofreader.corrections != self._opened_with:
                log.warning(STALE, next(iter(self._files)).parent)
            self._is_closed = True
            for file in self._files.values():
                file.release()

    @property
    def labels(self) -> Any:
        """The labels with all corrections. The array is read-only, and each change makes a new one."""
        with self._turn:
            if self._labels is None:
                stack = self._proofreader.labels, self._sections, self._proofreader.shape
                self._labels = LazyArray.of(*stack, self._proofreader.label_type, self._is_2d)
                if not self._is_stored:
                    self._labels = np.asarray(self._labels)
                    self._labels.flags.writeable = False
            return self._labels

    @property
    def author(self) -> str:
        """The name that further corrections get."""
        return self._proofreader.author

    @author.setter
    def author(self, name: str) -> None:
        self._proofreader.author = str(name)

    @property
    def history(self) -> list[Correction]:
        """The standing corrections in order, each with its `kind`, `a`, `b`, `author` and `time`."""
        return [*map(self._as_given, self._proofreader.standing)]

    def merge(self, a: Any, b: Any) -> None:
        """Joins two whole neurons, under the id of the first.

        Args:
            a: A point in the first neuron, or several: indices in voxels from 0, (y, x) or (z, y, x).
            b: A point in the second neuron, or several.
        """
        self._add(MERGE, a, b)

    def split(self, a: Any, b: Any) -> None:
        """Parts a neuron along the best boundary between two points. The smaller side gets a new id.

        Args:
            a: A point on one side, or several as a guide: indices in voxels from 0, (y, x) or (z, y, x).
            b: A point on the other side, or several.
        """
        self._add(SPLIT, a, b)

    def redraw(self, stroke: Any, radius: int = 3) -> None:
        """Gives all pixels near a line to the neuron in which the line starts.

        Args:
            stroke: The points of the line, in order: indices in voxels from 0, (y, x) or (z, y, x).
            radius: How far from the line pixels are taken, in pixels.
        """
        width = int(radius) if isinstance(radius, np.integer) else radius
        self._step(self._proofreader.add, Correction(REDRAW, self._points(stroke, False), value=width))

    def annotate(
        self, point: Any, *, name: str | None = None, type: str | None = None, finished: bool | None = None
    ) -> None:
        """Notes facts about a neuron, for the tables of an export. What is left out stays as it is.

        Args:
            point: A point in the neuron: indices in voxels from 0, (y, x) or (z, y, x).
            name: The neuron's name.
            type: Its cell type.
            finished: Whether its proofreading is complete.
        """
        self._step(self._proofreader.annotate, self._points(point)[0], name, type, finished)

    def mark_synapse(self, pre: Any, post: Any) -> None:
        """Adds, confirms or turns round the synapse between two points on either side of its cleft.

        Args:
            pre: A point in the neuron that sends: indices in voxels from 0, (y, x) or (z, y, x).
            post: A point in the neuron that receives.
        """
        self._step(mark_synapse, self._proofreader, self._points(pre)[0], self._points(post)[0])

    def reject_synapse(self, point: Any) -> None:
        """Rejects the synapse within 300 nm of a point, or else the nearest candidate there.

        Args:
            point: Indices in voxels from 0, (y, x) or (z, y, x).
        """
        self._step(reject_synapse, self._proofreader, self._points(point)[0])

    def synapse_question(self) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
        """Returns (pre, post) of the candidate most worth a look, for `mark_synapse` or `reject_synapse`."""
        with self._turn:
            found = self._proofreader.synapses()
            if not predicts_synapses(self._proofreader.volume.project):
                log.warning(NO_CHANNEL)
            if (row := found.most_doubtful()) is None:
                return None
            pre, post = (
                (self._sections.index(z), y, x)[self._is_2d :]
                for z, y, x in points_of(self._proofreader, found, row)
            )
            return pre, post

    def learn(self) -> None:
        """Refits the classifiers of edges and synapses on the answers, and solves again under all of them.

        It is one step of `history`. Finished neurons, and those in sections that are done, stay as they are.
        """
        if not self._step(self._proofreader.learn):
            log.warning(NOTHING)

    def apply(self, path: str | os.PathLike[str]) -> list[Correction]:
        """Adds the corrections in another person's file for the same image, as one step.

        Returns those that were left out, as they contradict yours or give a neuron another name or type.

        Args:
            path: That person's corrections file.
        """
        theirs = CorrectionsFile.read(Path(path))
        check_image(theirs, self._proofreader.places, False, "this one")
        wanted = [*filter(self._proofreader.applies, theirs.corrections)]
        if len(wanted) < len(theirs.corrections):
            log.warning(
                "%s: %d corrections are for other sections or models.",
                path,
                len(theirs.corrections) - len(wanted),
            )
        return [*map(self._as_given, self._step(self._proofreader.combine, wanted))]

    def remove(self, index: int) -> None:
        """Takes back one correction, and keeps the later ones. `undo` brings it back.

        Args:
            index: Its place in `history`, from 0. A negative one counts from the end.
        """
        count = len(self._proofreader.standing)
        if not isinstance(index, int | np.integer) or not -count <= index < count:
            raise InputError(f"There is no correction {index!r}. The history has {count}, counted from 0.")
        self._step(self._proofreader.remove, int(index))

    def question(
        self, section: int | None = None, *, about: Any = None
    ) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
        """Returns the two points most worth a look, or None. Answer with `merge` or `split`.

        Args:
            section: The index, from 0, of the only section to ask about. None stands for all.
            about: A point, as indices in voxels from 0, (y, x) or (z, y, x). The question is then only about
                the neuron there, and first about where that ends.
        """
        point = None if about is None else self._points(about)[0]
        if point:
            self._proofreader.check(Correction(FINISHED, (point,)))
        if section is not None and section not in range(len(self._sections)):
            raise InputError(f"There is no section {section}. Count from 0 to {len(self._sections) - 1}.")
        found = next_question(
            self._proofreader,
            self._sections if section is None else [self._sections[int(section)]],
            about=point,
        )
        return self._as_given(Correction(MERGE, (found.a,), (found.b,))).points if found else None  # type: ignore[return-value]

    def undo(self) -> bool:
        """Takes back the last step, and returns whether there was one."""
        return self._step(self._proofreader.undo)

    def redo(self) -> bool:
        """Restores the step that was last undone, and returns whether there was one."""
        return self._step(self._proofreader.redo)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the corrections as they stand.

        Args:
            path: The file to write. Another's file in that place is kept as NAME.bak.
        """
        file = self._files.setdefault(Path(path).resolve(), CorrectionsFile(Path(path).absolute()))
        for other in self._files.values():
            file.fingerprints, file.extras = (
                other.fingerprints | file.fingerprints,
                other.extras | file.extras,
            )
        if not file.lock:
            file.take_over()
        with self._turn:
            keeper(file, self._proofreader.places)(
                self._proofreader.corrections, self._proofreader.largest_ids
            )
            if self._is_closed:
                file.release()

    def _add(self, kind: str, a: Any, b: Any) -> None:
        if remark := self._step(self._proofreader.add, Correction(kind, self._points(a), self._points(b))):
            log.warning("%s", remark)

    def _step(self, action: Callable[..., Any], *arguments: Any) -> Any:
        """Runs an action as one step. Steps run one at a time, so that threads lose none."""
        with self._turn:
            if self._is_closed:
                raise InputError("This editor is closed. Call edit() again.")
            self._labels = None
            return action(*arguments)

    def _as_given(self, correction: Correction) -> Correction:
        if correction.lesson:  # it may reach beyond these sections
            return replace(correction, a=())
        a, b = (
            [(self._sections.index(z), y, x)[self._is_2d :] for z, y, x in side]
            for side in (correction.a, correction.b)
        )
        return replace(correction, a=tuple(a), b=tuple(b))  # type: ignore[arg-type]

    def _points(self, given: Any, each_once: bool = True) -> tuple[Point, ...]:
        try:
            points = np.atleast_2d(np.asarray(given, float))
        except (TypeError, ValueError):
            points = np.zeros(0)
        if points.shape[1:] != (3 - self._is_2d,) or not points.size or not np.isfinite(points).all():
            raise InputError(f"{given!r} is no point. Give {'(y, x)' if self._is_2d else '(z, y, x)'}.")
        rows = [(0, *map(round, row))[-3:] for row in points.tolist()]
        if outside := [row for row in rows if not 0 <= row[0] < len(self._sections)]:
            raise InputError(f"The point {outside[0]} lies outside the image. Count z, y and x from 0.")
        found = [(self._sections[z], y, x) for z, y, x in rows]
        return tuple(dict.fromkeys(found) if each_once else found)
