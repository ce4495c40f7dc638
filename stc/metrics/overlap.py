"""Rand error, Rand index and variation of information, all from one table of overlaps."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from stc.arrays.labels import nearest_labels
from stc.errors import InputError
from stc.metrics.checks import checked_pair, renumber

OVERLAP_KEYS = ("rand_error", "voi", "rand_index", "voi_split", "voi_merge")
VOLUME_KEYS = ("rand_error", "voi", "voi_split", "voi_merge")


def overlap_scores(truth: ArrayLike, labels: ArrayLike) -> dict[str, float]:
    """Scores one section over the pixels of its true neurons.

    Predicted membrane first joins the nearest segment, so that its thickness does not count. VoI is in
    bits. A truth without neurons leaves nothing to get wrong.

    Args:
        truth: The true ids, (y, x). Pixels of 0 (membrane) and -1 (unlabelled) are left out.
        labels: The predicted ids, of the same shape, with 0 for membrane.
    """
    return _scores(overlap_table(truth, labels))


def volume_scores(truth: ArrayLike, labels: ArrayLike) -> dict[str, float]:
    """Scores two stacks whose ids hold across sections, as one. Membrane joins a segment of its section.

    Args:
        truth: The true ids, (z, y, x). Voxels of 0 (membrane) and -1 (unlabelled) are left out.
        labels: The predicted ids, of the same shape, with 0 for membrane.
    """
    truth, labels = np.asarray(truth), np.asarray(labels)
    if truth.ndim != 3 or truth.shape != labels.shape:
        raise InputError(
            f"The truth has shape {truth.shape} and the labels {labels.shape}. Give two stacks of one shape."
        )
    return scores_of_tables(map(overlap_table, truth, labels))


def overlap_table(truth: ArrayLike, labels: ArrayLike) -> np.ndarray:
    """Returns a row for each true id and label that meet in a section: the two, and in how many pixels."""
    truth, labels = checked_pair(truth, labels)
    inside = truth > 0
    if not inside.any():
        return np.zeros((0, 3), np.int64)
    neuron, true_ids = renumber(truth[inside])
    segment, ids = renumber(nearest_labels(labels)[inside])
    pair, pairs = renumber(neuron * len(ids) + segment)
    neuron_of, segment_of = np.divmod(pairs[1:], len(ids))
    columns = true_ids[neuron_of], ids[segment_of], np.bincount(pair)[1:]
    return np.column_stack([column.astype(np.int64) for column in columns])


def scores_of_tables(tables: Iterable[np.ndarray]) -> dict[str, float]:
    """Returns the scores of a volume, from the tables of its sections."""
    table = np.vstack([np.zeros((0, 3), np.int64), *tables])
    pairs, pair = np.unique(table[:, :2], axis=0, return_inverse=True)
    scores = _scores(np.column_stack([pairs, np.bincount(pair.ravel(), table[:, 2]).astype(np.int64)]))
    return {f"{key}_3d": scores[key] for key in VOLUME_KEYS}


def _scores(table: np.ndarray) -> dict[str, float]:
    if not len(table):
        return dict.fromkeys(OVERLAP_KEYS, 0.0) | {"rand_index": 1.0}
    neuron_of, segment_of = (np.unique(ids, return_inverse=True)[1] for ids in table.T[:2])
    both = table[:, 2].astype(float)
    true, found = np.bincount(neuron_of, both), np.bincount(segment_of, both)

    pixels = both.sum()
    split = float(both @ np.log2(true[neuron_of] / both) / pixels)
    merge = float(both @ np.log2(found[segment_of] / both) / pixels)
    # Ordered pairs of pixels that share a label on either side, and those that do on one side alone.
    together = true @ true + found @ found
    disputed = together - 2 * (both @ both)
    return {
        "rand_error": float(disputed / together),
        "voi": split + merge,
        "rand_index": float(1 - disputed / max(pixels * (pixels - 1), 1)),
        "voi_split": split,
        "voi_merge": merge,
    }
