"""Proofreading from Python."""

import functools
import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from stc.errors import InputError
from stc.fragments.links import Evidence
from stc.io.opening import array_stack
from stc.models.parts import ModelParts
from stc.pipeline import doubts
from stc.pipeline.memory import Segmented
from stc.pipeline.plan import Section
from stc.proofreading.canvas import Segmentation
from stc.proofreading.corrections import MERGE, SPLIT, Correction, Point
from stc.proofreading.file import CorrectionsFile, Sign
from stc.proofreading.proofreader import Proofreader
from stc.volume.boxes import Window, whole


class Editor:
    """Labels that take corrections, from `Model.edit`. Points are (y, x), or (z, y, x) in a stack."""

    def __init__(
        self,
        proofreader: Proofreader,
        sign: Callable[[int], Sign],
        is_2d: bool,
        file: CorrectionsFile | None = None,
    ) -> None:
        self._proofreader, self._sign, self._is_2d = proofreader, sign, is_2d
        self._files = {file.path.resolve(): file} if file else {}
        self._labels: np.ndarray | None = None

    @property
    def labels(self) -> np.ndarray:
        """With all corrections. It is read-only, and each change makes a new array."""
        if self._labels is None:
            canvas = self._proofreader.canvas
            labels = np.empty((len(canvas.base.sections), *canvas.base.shape), np.uint32)
            for z in canvas.base.sections:
                labels[z] = canvas.read(z, whole(labels.shape))
            labels.flags.writeable = False
            self._labels = labels[0] if self._is_2d else labels
        return self._labels

    def merge(self, a: Any, b: Any) -> None:
        """Joins the two whole neurons, under the id of `a`. Each of the two is a point, or several."""
        self._add(MERGE, a, b)

    def split(self, a: Any, b: Any) -> None:
        """Parts them along the best boundary, and the smaller side gets a new id. Several points guide it."""
        self._add(SPLIT, a, b)

    def question(self, section: int | None = None) -> tuple[tuple[int, ...], tuple[int, ...]] | None:
        """The two points most worth a look, in all sections or in one. Answer with `merge` or `split`."""
        sections = self._proofreader.canvas.base.sections
        if section is not None and section not in sections:
            raise InputError(f"There is no section {section}. Count from 0 to {sections[-1]}.")
        found = self._proofreader.question(sections if section is None else [section])
        return (found.a[self._is_2d :], found.b[self._is_2d :]) if found else None

    def undo(self) -> bool:
        """Returns whether there was a correction to take back."""
        self._labels = None
        return self._proofreader.undo() is not None

    def redo(self) -> bool:
        """Returns whether there was a correction to restore."""
        self._labels = None
        return self._proofreader.redo() is not None

    def save(self, path: str | os.PathLike[str]) -> None:
        """Writes the corrections as they stand. Another's file in that place is kept as NAME.bak."""
        file = self._files.setdefault(Path(path).resolve(), CorrectionsFile(Path(path).absolute()))
        file.take_over()
        file.write(self._proofreader.corrections, self._sign)

    def _add(self, kind: str, a: Any, b: Any) -> None:
        self._proofreader.add(Correction(kind, self._points(a), self._points(b)))
        self._labels = None

    def _points(self, given: Any) -> tuple[Point, ...]:
        try:
            points = np.atleast_2d(np.asarray(given, float))
        except (TypeError, ValueError):
            points = np.zeros(0)
        if points.shape[1:] != (3 - self._is_2d,) or not points.size or not np.isfinite(points).all():
            raise InputError(f"{given!r} is no point. Give {'(y, x)' if self._is_2d else '(z, y, x)'}.")
        rows = ((0, *map(round, row))[-3:] for row in points.tolist())
        return tuple(dict.fromkeys((z, y, x) for z, y, x in rows))


def open_editor(
    parts: ModelParts, sections: list[Section], found: Segmented, file: CorrectionsFile | None
) -> Editor:
    @functools.cache
    def its_map(z: int) -> Section:
        return doubts.as_map(sections[z], array_stack(found.probabilities[z], "map", axes="yx"), 0)

    def probabilities(z: int, window: Window) -> np.ndarray:
        given = sections[z].stack
        return given.read(z, window) if given.kind == "map" else found.probabilities[z][window]

    def evidence(z: int) -> Evidence:
        return found.evidence[z] if found.evidence else doubts.evidence_within(parts, its_map(z))

    def sign(z: int) -> Sign:
        return doubts.sign(sections[z])

    stack, ids = (
        sections[0].stack,
        {z: np.flatnonzero(np.bincount(page.ravel())) for z, page in enumerate(found.labels)},
    )
    base = Segmentation(
        range(len(sections)),
        stack.shape[1:],
        lambda z, w: found.labels[z][w],
        probabilities,
        lambda: ids,
        bool(found.evidence),
    )
    if not file:
        return Editor(Proofreader(base, evidence), sign, stack.is_2d)
    file.check({z: functools.partial(sign, z) for z in base.sections}, True, "this one")
    keep = functools.partial(file.write, sign=sign)
    return Editor(Proofreader(base, evidence, file.corrections, keep), sign, stack.is_2d, file)
