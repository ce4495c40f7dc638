"""A user who knows the truth, and corrects a section or a linked stack through the `Editor`."""

import time
from collections.abc import Callable, Iterator

import numpy as np
from scipy import ndimage
from scipy.special import xlogy

from stc.api.editor import Editor
from stc.arrays.labels import slices_of
from stc.errors import InputError
from stc.graph.regions import inner_points
from stc.metrics.overlap import overlap_table, scores_of_tables
from stc.proofreading.corrections import MERGE, NAME, SPLIT, Correction
from stc.volume.boxes import corner_of

Place = tuple[int, ...]
LEAST_MERGED = 2000  # voxels that a second neuron must have in a segment, for that to count as a merge
WRONG = 0.35  # the share of a long history that is about errors, as of the questions in a linked stack
NOTE_EVERY = 10  # corrections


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

    def split_merges(self) -> list[tuple[float, float]]:
        """Splits each true merge of a linked stack with two clicks, and takes that back.

        Returns for each the shares of the smaller neuron and of the larger that have the label of the click
        in the smaller. Only their voxels in the merged segment count.
        """
        shares = []
        for smaller, larger in merges_in(self.truth, np.asarray(self.editor.labels)):
            a, b = clicks_on(smaller, larger)
            self.editor.split(a, b)
            labels = np.asarray(self.editor.labels)
            off, along = (float(np.mean(labels[*each.T] == labels[a])) for each in (smaller, larger))
            shares.append((off, along))
            self.editor.undo()
        return shares

    def work_long(self, count: int) -> list[Correction]:
        """Returns so many true corrections of a linked stack, in any order, and adds none of them.

        Most are answers on boundaries between fragments, and `WRONG` of those go against the first labels.
        """
        proofreader, rng = self.editor._proofreader, np.random.default_rng(0)
        graph = proofreader.graph(tuple(proofreader.places))
        ends = inner_points(graph)[0][rng.permutation(graph.edges)]
        true, found = (np.asarray(each)[*ends.T] for each in (self.truth, self.editor.labels))
        same, is_known = np.equal(*true), (true > 0).all(0) & (found > 0).all(0)
        is_wrong = same != np.equal(*found)
        errors = np.flatnonzero(is_known & is_wrong)[: round(WRONG * count)]
        rows = rng.permutation(np.r_[errors, np.flatnonzero(is_known & ~is_wrong)][:count])
        corrections = []
        for number, row in enumerate(rows):
            a, b = map(tuple, ends[row].tolist())
            answer = Correction(MERGE if same[row] else SPLIT, (a,), (b,))
            corrections.append(answer if number % NOTE_EVERY else Correction(NAME, (a,), value=f"n{number}"))
        return corrections

    def _deepest(self, neuron: int, segment: int) -> Place:
        """Returns nothing if they share only membrane."""
        shared = np.argwhere((self.truth == neuron) & (self.editor.labels == segment))
        return _middle(shared) if len(shared) else ()


def without_rims(truth: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Returns the truth only where a segment has most of a profile. The rest is a misplaced outline."""
    kept = np.zeros_like(truth)
    for z, (profiles, segments) in enumerate(zip(map(slices_of, truth), labels, strict=True)):
        pairs = profiles.astype(np.int64) * (int(segments.max()) + 1) + segments
        _, pair, shared = np.unique(pairs, return_inverse=True, return_counts=True)
        kept[z] = np.where(2 * shared[pair] > np.bincount(profiles.ravel())[profiles], truth[z], 0)
    return kept


def merges_in(truth: np.ndarray, labels: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields the voxels that a further neuron has in a segment, and those that its main neuron has there."""
    for segment, box in enumerate(ndimage.find_objects(labels), 1):
        if box:
            own = np.where(labels[box] == segment, truth[box], 0)
            sizes = np.bincount(own[own > 0], minlength=1)
            main, *others = np.argsort(-sizes, stable=True)
            for other in (each for each in others if sizes[each] >= LEAST_MERGED):
                yield np.argwhere(own == other) + corner_of(box), np.argwhere(own == main) + corner_of(box)


def clicks_on(*neurons: np.ndarray) -> list[Place]:
    """Returns the middle of each in the section that shows both best, or else in that where it is largest."""
    areas = np.array(
        [np.bincount(each[:, 0], minlength=max(n[-1, 0] for n in neurons) + 1) for each in neurons]
    )
    sections = [areas.min(0).argmax()] * 2 if areas.min(0).any() else areas.argmax(1)
    return [(int(z), *_middle(each[each[:, 0] == z, 1:])) for z, each in zip(sections, neurons, strict=True)]


def _middle(pixels: np.ndarray) -> Place:
    """Returns that of these pixels which lies furthest inside them."""
    places = pixels - pixels.min(0) + 1
    mask = np.zeros(places.max(0) + 2, bool)
    mask[*places.T] = True
    return tuple(pixels[ndimage.distance_transform_edt(mask)[*places.T].argmax()].tolist())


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
