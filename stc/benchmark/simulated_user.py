"""A user who knows the truth, and corrects a section or a linked stack through the `Editor`."""

import time
from collections.abc import Callable

import numpy as np
from scipy import ndimage
from scipy.special import xlogy

from stc.api.editor import Editor
from stc.errors import InputError
from stc.metrics.overlap import overlap_table, scores_of_tables

Place = tuple[int, ...]


class User:
    """The truth has the shape of the labels, with 0 where there is no neuron."""

    def __init__(self, editor: Editor, truth: np.ndarray) -> None:
        self.editor, self.truth = editor, truth
        self.seconds: list[float] = []  # of each correction that changed the labels
        self.refused = 0
        self._scored: dict[int, tuple[np.ndarray, np.ndarray]] = {}

    def voi(self) -> float:
        """Only the sections that have changed are counted anew."""
        pages = (each.reshape(-1, *each.shape[-2:]) for each in (self.truth, self.editor.labels))
        for z, (truth, labels) in enumerate(zip(*pages, strict=True)):
            if z not in self._scored or not np.array_equal(labels, self._scored[z][0]):
                self._scored[z] = labels.copy(), overlap_table(truth, labels)
        return scores_of_tables(table for _, table in self._scored.values())["voi_3d"]

    def answer(self, a: Place, b: Place, wrongly: bool = False) -> bool:
        """Returns whether the labels were wrong. Where a point has no true neuron, they count as right."""
        joined, first, second = self.editor.labels[a] == self.editor.labels[b], self.truth[a], self.truth[b]
        same = (first == second if first and second else joined) != wrongly
        started = time.process_time()
        try:
            (self.editor.merge if same else self.editor.split)(a, b)
        except InputError:  # an earlier answer stands against it, so the labels must stay
            self.refused += 1
            (self.editor.merge if joined else self.editor.split)(a, b)
        else:
            self.seconds += [time.process_time() - started] * bool(same != joined)
        return bool(same != joined)

    def answer_questions(self, count: int, every: int, ask: Callable[[], tuple[Place, Place] | None]) -> dict:
        """VoI at the start and after `every` so many answers, and how many questions were errors."""
        vois, errors = [self.voi()], 0
        for number in range(1, count + 1):
            errors += self.answer(*question) if (question := ask()) else 0
            vois += [self.voi()] if number % every == 0 else []
        return {"answers": [*range(0, count + 1, every)], "vois": vois, "errors": errors}

    def mend_largest(self, count: int) -> None:
        """In a section: one merge or split each, for the error that adds most to VoI."""
        tried: set[tuple[int, ...]] = set()
        for _ in range(count):
            table = overlap_table(self.truth, self.editor.labels)
            for first, second in _errors(table):
                if (key := (*table[first, :2], *table[second, :2])) not in tried:
                    tried.add(key)
                    if all(places := [self._deepest(*table[row, :2]) for row in (first, second)]):
                        self.answer(places[0], places[1])
                        break

    def _deepest(self, neuron: int, segment: int) -> Place:
        """Nothing, if they share only membrane."""
        shared = (self.truth == neuron) & (self.editor.labels == segment)
        for box in ndimage.find_objects(shared.view(np.uint8)):
            depth = ndimage.distance_transform_edt(np.pad(shared[box], 1))
            y, x = np.unravel_index(depth.argmax(), depth.shape)
            return int(box[0].start + y - 1), int(box[1].start + x - 1)
        return ()


def _errors(table: np.ndarray) -> list[tuple[int, int]]:
    """Pairs of rows that share a segment or a neuron, the worst first.

    A user joins two segments only if both lie mainly in that neuron.
    """
    neuron, segment, pixels = table.T
    is_main = np.array(
        [count == pixels[segment == own].max() for own, count in zip(segment, pixels, strict=True)]
    )
    wrong = np.equal.outer(segment, segment) | (np.equal.outer(neuron, neuron) & np.outer(is_main, is_main))
    first, second = np.nonzero(np.triu(wrong, 1))
    a, b = pixels[first], pixels[second]
    order = np.argsort(xlogy(a, a) + xlogy(b, b) - xlogy(a + b, a + b), stable=True)
    return [*zip(first[order].tolist(), second[order].tolist(), strict=True)]
