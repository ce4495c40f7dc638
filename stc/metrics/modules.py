"""The scores as torchmetrics modules. `update(preds, target)` takes label images or stacks of them.

Every state is a sum, so the result does not depend on how sections are shared among batches or processes.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from torchmetrics import Metric

from stc.errors import InputError
from stc.metrics.overlap import OVERLAP_KEYS, overlap_scores
from stc.metrics.scoring import COUNT_KEYS
from stc.metrics.ted import KINDS, tolerant_edit_distance

Labels = torch.Tensor | np.ndarray


def _sections(preds: Labels, target: Labels) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Yields (truth, labels) for each 2D section."""
    truth, labels = (x.numpy(force=True) if torch.is_tensor(x) else np.asarray(x) for x in (target, preds))
    if truth.shape != labels.shape:
        raise InputError(f"preds has shape {labels.shape} and target {truth.shape}. Give the same shape.")
    for index in np.ndindex(truth.shape[:-2]):
        yield truth[index], labels[index]


class _OverlapMetric(Metric):
    """A mean of overlap scores, over the sections that have a true neuron."""

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    sums: torch.Tensor
    sections: torch.Tensor

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.add_state("sums", torch.zeros(len(OVERLAP_KEYS)), dist_reduce_fx="sum")
        self.add_state("sections", torch.tensor(0), dist_reduce_fx="sum")

    def update(self, preds: Labels, target: Labels) -> None:
        """Adds the scores of some sections.

        Args:
            preds: The predicted ids, (y, x) or (..., y, x), with 0 for membrane.
            target: The true ids, of the same shape, with 0 for membrane and -1 for unlabelled.
        """
        for truth, labels in _sections(preds, target):
            scores = overlap_scores(truth, labels)
            if (truth > 0).any():
                self.sums += self.sums.new_tensor([scores[key] for key in OVERLAP_KEYS])
                self.sections += 1

    def _mean(self, key: str) -> torch.Tensor:
        return self.sums[OVERLAP_KEYS.index(key)] / self.sections


class RandError(_OverlapMetric):
    """The adapted Rand error: one minus the Rand F-score, as in the ISBI 2012 challenge.

    Args:
        **kwargs: Options of `torchmetrics.Metric`.
    """

    def compute(self) -> torch.Tensor:
        return self._mean("rand_error")


class RandIndex(_OverlapMetric):
    """The Rand index (Rand 1971): the share of pixel pairs on which prediction and truth agree.

    Args:
        **kwargs: Options of `torchmetrics.Metric`.
    """

    higher_is_better = True

    def compute(self) -> torch.Tensor:
        return self._mean("rand_index")


class VariationOfInformation(_OverlapMetric):
    """The variation of information (Meila 2007) in bits: `voi`, and its parts `voi_split` and `voi_merge`.

    Args:
        **kwargs: Options of `torchmetrics.Metric`.
    """

    def compute(self) -> dict[str, torch.Tensor]:
        return {key: self._mean(key) for key in ("voi", "voi_split", "voi_merge")}


class TolerantEditDistance(Metric):
    """The tolerant edit distance (Funke et al., arXiv:1503.02291), pooled over sections.

    It gives `ted`, the errors per true neuron, and the counts `fp`, `fn`, `splits`, `merges` and `neurons`.

    Args:
        tolerance: How far a border may shift without being an error, in pixels.
        **kwargs: Options of `torchmetrics.Metric`.
    """

    is_differentiable = False
    higher_is_better = False
    full_state_update = False
    counts: torch.Tensor

    def __init__(self, tolerance: float = 20, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.tolerance = tolerance
        self.add_state("counts", torch.zeros(len(COUNT_KEYS), dtype=torch.long), dist_reduce_fx="sum")

    def update(self, preds: Labels, target: Labels) -> None:
        """Adds the scores of some sections.

        Args:
            preds: The predicted ids, (y, x) or (..., y, x), with 0 for membrane.
            target: The true ids, of the same shape, with 0 for membrane and -1 for unlabelled.
        """
        for truth, labels in _sections(preds, target):
            edits = tolerant_edit_distance(truth, labels, self.tolerance)
            self.counts += self.counts.new_tensor([getattr(edits, key) for key in COUNT_KEYS])

    def compute(self) -> dict[str, torch.Tensor]:
        counts = dict(zip(COUNT_KEYS, self.counts, strict=True))
        return {"ted": sum(counts[kind] for kind in KINDS) / counts["neurons"].clamp(min=1), **counts}
