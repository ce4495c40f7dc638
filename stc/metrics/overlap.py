"""Rand error, Rand index and variation of information, all from one table of overlaps."""

import numpy as np
from numpy.typing import ArrayLike

from stc.arrays.labels import nearest_labels
from stc.metrics.checks import checked_pair, renumber

OVERLAP_KEYS = ("rand_error", "voi", "rand_index", "voi_split", "voi_merge")


def overlap_scores(truth: ArrayLike, labels: ArrayLike) -> dict[str, float]:
    """Scores one section over the pixels of its true neurons.

    Predicted membrane first joins the nearest segment, so that its thickness does not count. VoI is in
    bits. A truth without neurons leaves nothing to get wrong.
    """
    truth, labels = checked_pair(truth, labels)
    inside = truth > 0
    if not inside.any():
        return dict.fromkeys(OVERLAP_KEYS, 0.0) | {"rand_index": 1.0}
    neuron, _ = renumber(truth[inside])
    segment, ids = renumber(nearest_labels(labels)[inside])
    pair, pairs = renumber(neuron * len(ids) + segment)
    both = np.bincount(pair)[1:].astype(float)
    neuron_of, segment_of = np.divmod(pairs[1:], len(ids))
    true, found = np.bincount(neuron_of, both), np.bincount(segment_of, both)

    pixels = len(pair)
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
