"""A segmentation, the corrections that stand on it, and the way back."""

import functools
from collections.abc import Callable, Collection, Sequence

import numpy as np

from stc.errors import InputError
from stc.fragments.links import Evidence
from stc.proofreading.applying import SNAP, apply, window_round
from stc.proofreading.canvas import READ_SIDE, Canvas, Segmentation
from stc.proofreading.corrections import MERGE, SPLIT, Correction, Point, check_logic, of_kind
from stc.proofreading.questions import Doubts, Question, best_question
from stc.volume.boxes import blocks, whole

Keeper = Callable[[list[Correction]], None]


def replay(canvas: Canvas, corrections: Sequence[Correction]) -> list[int]:
    """Makes them all hold. Returns the number of the canvas's changes before each."""
    marks = []
    for index, each in enumerate(corrections):
        marks.append(len(canvas.changes))
        apply(canvas, each, corrections[:index], strict=False)
    return marks


def check_reach(correction: Correction, linked: bool) -> None:
    if correction.kind == MERGE and len(correction.sections) > 1 and not linked:
        raise InputError(
            f"Without link=true no neuron spans sections, so {correction} cannot hold. Add that option."
        )


class Proofreader:
    """`keep` gets all corrections after each change. If it raises, the change has not happened."""

    def __init__(
        self,
        base: Segmentation,
        evidence: Callable[[int], Evidence],
        corrections: Sequence[Correction] = (),
        keep: Keeper | None = None,
    ) -> None:
        self.canvas, self._keep = Canvas(base), keep or (lambda _: None)
        self._evidence, self._pieces = functools.cache(evidence), functools.cache(self._ids_of_pieces)
        self.doubts = functools.lru_cache(len(base.sections) if not base.linked else 1)(self._doubts_of)
        shown = set(base.sections)
        self._elsewhere = [each for each in corrections if not each.sections <= shown]
        self.standing = [each for each in corrections if each.sections <= shown]
        for each in self.standing:
            check_reach(each, base.linked)
        self._marks = replay(self.canvas, self.standing)
        self._undone: list[Correction] = []

    @property
    def corrections(self) -> list[Correction]:
        """With those for sections that this segmentation lacks, which must not be lost."""
        return self._elsewhere + self.standing

    def add(self, correction: Correction) -> None:
        self._check(correction)
        self._apply(correction, strict=True)
        self._undone.clear()

    def undo(self) -> Correction | None:
        if not self.standing:
            return None
        self._keep(self.corrections[:-1])
        del self.canvas.changes[self._marks.pop() :]
        self._undone.append(self.standing.pop())
        return self._undone[-1]

    def redo(self) -> Correction | None:
        if not self._undone:
            return None
        self._apply(self._undone[-1], strict=False)
        return self._undone.pop()

    def question(
        self, sections: Sequence[int], skipped: Collection[tuple[Point, Point]] = ()
    ) -> Question | None:
        """The best one in these consecutive sections."""
        parts = [tuple(sections)] if self.canvas.base.linked else [(z,) for z in sections]
        return max(filter(None, (self._question(part, skipped) for part in parts)), default=None)

    def _check(self, correction: Correction) -> None:
        base = self.canvas.base
        for point in correction.points:
            z, y, x = point
            if z not in base.sections or not (0 <= y < base.shape[0] and 0 <= x < base.shape[1]):
                raise InputError(f"The point {point} lies outside the image. Count z, y and x from 0.")
            if correction.b and not self.canvas.read(z, window_round(self.canvas, point, SNAP)).any():
                raise InputError(f"The point {point} lies in no neuron, and near none. Choose one inside.")
        check_reach(correction, base.linked)
        check_logic([*self.corrections, correction])

    def _apply(self, correction: Correction, strict: bool) -> None:
        mark = len(self.canvas.changes)
        try:
            apply(self.canvas, correction, self.standing, strict)
            self._keep([*self.corrections, correction])
        except BaseException:
            del self.canvas.changes[mark:]
            raise
        self.standing.append(correction)
        self._marks.append(mark)

    def _question(
        self, sections: tuple[int, ...], skipped: Collection[tuple[Point, Point]]
    ) -> Question | None:
        doubts, canvas = self.doubts(sections), self.canvas
        ids = [canvas.overlay(z).on_points(self._pieces(z), self._evidence(z).anchors) for z in sections]
        answers = [
            each
            for each in of_kind(self.standing, MERGE, SPLIT)
            if canvas.base.linked or each.sections == set(sections)
        ]
        id_at: Callable[[Point], int] = functools.cache(canvas.id_at)
        return best_question(doubts, np.concatenate(ids), answers, id_at, skipped)

    def _doubts_of(self, sections: tuple[int, ...]) -> Doubts:
        return Doubts.of({z: self._evidence(z) for z in sections})

    def _ids_of_pieces(self, z: int) -> np.ndarray:
        """Before any correction."""
        anchors, base = self._evidence(z).anchors, self.canvas.base
        ids = np.zeros(len(anchors), np.int64)
        for window in blocks(whole(base.shape), READ_SIDE):
            labels, places = base.labels(z, window), anchors - [side.start for side in window]
            inside = ((places >= 0) & (places < labels.shape)).all(1)
            ids[inside] = labels[*places[inside].T]
        return ids
