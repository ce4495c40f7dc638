"""All scores of a section, and of many sections together."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from stc.metrics.overlap import OVERLAP_KEYS, overlap_scores
from stc.metrics.ted import KINDS, tolerant_edit_distance

COUNT_KEYS = (*KINDS, "neurons")


def score_section(truth: ArrayLike, labels: ArrayLike, tolerance: float = 20) -> dict[str, Any]:
    """Returns the overlap scores, TED per true neuron and its counts, as plain numbers."""
    edits = tolerant_edit_distance(truth, labels, tolerance)
    counts = {key: getattr(edits, key) for key in COUNT_KEYS}
    return {**overlap_scores(truth, labels), "ted": edits.per_neuron, **counts}


def summarise(sections: Iterable[dict[str, Any]]) -> dict[str, Any]:
    """Averages the overlap scores over the sections that have neurons, and pools TED over all."""
    sections = list(sections)
    if not sections:
        raise ValueError("there are no sections to summarise")
    scored = [section for section in sections if section["neurons"]] or sections
    counts = {key: sum(section[key] for section in sections) for key in COUNT_KEYS}
    scores = {key: float(np.mean([section[key] for section in scored])) for key in OVERLAP_KEYS}
    scores["ted"] = sum(counts[kind] for kind in KINDS) / max(counts["neurons"], 1)
    return {key: round(value, 4) for key, value in scores.items()} | counts
