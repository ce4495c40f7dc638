"""The tolerant edit distance (TED) of Funke et al., arXiv:1503.02291, between two label images."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike
from scipy import ndimage

from stc.arrays.labels import UNLABELLED
from stc.errors import InputError
from stc.metrics.checks import checked_pair, renumber
from stc.metrics.relabel import closest_relabelling

KINDS = ("fp", "fn", "splits", "merges")


@dataclass(frozen=True)
class Mistake:
    """One edit: the piece where true id `truth` meets predicted id `label`, and a pixel in that piece."""

    kind: str
    truth: int
    label: int
    row: int
    column: int
    area: int


@dataclass(frozen=True)
class EditDistance:
    """The edits that are left once borders have shifted within the tolerance."""

    fp: int
    fn: int
    splits: int
    merges: int
    neurons: int
    mistakes: tuple[Mistake, ...] = field(repr=False)
    where: np.ndarray = field(repr=False, compare=False)
    """Per pixel: 0 for no error, 1 fp, 2 fn, 3 split, 4 merge. A piece with two errors shows the lower."""

    @property
    def total(self) -> int:
        return len(self.mistakes)

    @property
    def per_neuron(self) -> float:
        return self.total / max(self.neurons, 1)


def tolerant_edit_distance(truth: ArrayLike, labels: ArrayLike, tolerance: float = 20) -> EditDistance:
    """Counts and locates the fewest splits and merges that remain when borders may shift.

    Splits of the true membrane are false positives; merges into the predicted membrane are false negatives.

    Args:
        truth: The true ids, (y, x), with 0 for membrane or background. Pixels of -1 are left out.
        labels: The predicted ids, of the same shape, with 0 for membrane or background.
        tolerance: How far a border may shift without being an error, in pixels.
    """
    if not tolerance >= 0:
        raise InputError(f"The tolerance is {tolerance}. Give a distance in pixels, 0 or more.")
    truth, labels = checked_pair(truth, labels)
    labelled = truth >= 0
    (truth, true_ids), (labels, label_ids) = renumber(truth * labelled), renumber(labels)
    closest = closest_relabelling(np.where(labelled, truth, UNLABELLED), labels, tolerance)
    # Pieces count from 1, as find_objects wants.
    pieces, codes = renumber((truth * len(label_ids) + closest + 1) * labelled)
    neuron, segment = np.divmod(codes[1:] - 1, len(label_ids))
    area = np.bincount(pieces.ravel())[1:]

    # A label's rightful piece is its largest on the right side of the membrane. Its others are errors.
    ranking = np.lexsort((-area, (neuron == 0) != (segment == 0)))
    split, merged = np.ones((2, len(area)), bool)
    for surplus, owner in ((split, neuron), (merged, segment)):
        surplus[ranking[np.unique(owner[ranking], return_index=True)[1]]] = False
    wrong = np.array(
        [split & (neuron == 0), merged & (segment == 0), split & (neuron > 0), merged & (segment > 0)]
    )

    boxes = ndimage.find_objects(pieces)
    mistakes = tuple(
        Mistake(
            KINDS[kind],
            int(true_ids[neuron[piece]]),
            int(label_ids[segment[piece]]),
            *_central_pixel(pieces, piece + 1, boxes[piece]),
            area=int(area[piece]),
        )
        for kind, piece in np.argwhere(wrong)
    )
    fp, fn, splits, merges = wrong.sum(1).tolist()
    shade = np.r_[0, (wrong.argmax(0) + 1) * wrong.any(0)].astype(np.uint8)
    return EditDistance(fp, fn, splits, merges, len(true_ids) - 1, mistakes, shade[pieces])


def _central_pixel(pieces: np.ndarray, piece: int, box: tuple[slice, slice]) -> tuple[int, int]:
    pixels = np.argwhere(pieces[box] == piece)
    row, column = pixels[np.square(pixels - pixels.mean(0)).sum(1).argmin()]
    return int(row + box[0].start), int(column + box[1].start)
