"""Labels whose ids hold from one section to the next."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stc.arrays.labels import UNLABELLED
from stc.data.pairing import Page
from stc.volume.voxels import is_isotropic

LEAST_DEPTH = 16  # sections
PROBED = 3  # pairs of sections
GOING_ON = 0.25  # of the labelled pixels; in 3D ids, over half keep theirs even 150 nm further
ID_OF_ZERO = 2**62  # where 0 is a neuron like any other
ONE_ID = 0.9  # of those that keep their id; if a single value has more, it is the interior of a mask


@dataclass(frozen=True)
class LinkedSection:
    """A section to learn linking from. It is segmented from its files, as in inference."""

    number: int  # its place in the stack
    image: Page | None
    map: Page | None
    ids: np.ndarray  # 0 where there is no neuron, or none was traced


@dataclass(frozen=True)
class LabelledVolume:
    sections: list[LinkedSection]  # in order, perhaps with gaps
    thickness: float  # nm
    unseen_from: int | None = None  # the number from which no pixel classifier has learnt the sections

    @property
    def pixel_size(self) -> float | None:
        page = self.sections[0].image or self.sections[0].map
        return page.stack.pixel_size if page else None

    @property
    def is_isotropic(self) -> bool:
        """With enough sections in a row to learn from in 3D."""
        numbers = np.array([section.number for section in self.sections])
        is_deep = len(numbers) >= LEAST_DEPTH and (np.diff(numbers) == 1).all()
        return bool(is_deep) and is_isotropic(self.thickness, self.pixel_size)

    def parted(self) -> tuple[list[LinkedSection], list[LinkedSection]]:
        """The sections for a net and those for its edge classifier: the unseen ones, or the last quarter."""
        unseen = sum(section.number >= (self.unseen_from or np.inf) for section in self.sections)
        count = unseen or max(len(self.sections) // 4, 2)
        return self.sections[: max(len(self.sections) - count, 2)], self.sections[-count:]


def neuron_ids(stored: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """A section's labels as stored, with 0 for all that its `truth` takes for membrane or unlabelled."""
    is_neuron = np.isin(stored, np.unique(stored[truth > 0])) & (truth != UNLABELLED)
    return np.where(stored == 0, ID_OF_ZERO, stored.astype(np.int64)) * is_neuron


def ids_hold(labels: Sequence[Page]) -> bool:
    """Whether the labels of these neighbouring sections are 3D ids, not masks or ids of single sections."""
    pairs, kept, labelled = [*itertools.pairwise(labels)], [np.zeros(0, np.int64)], 0
    for pair in pairs[:: max(len(pairs) // PROBED, 1)]:
        first, second = (page.read() for page in pair)
        both = (first > 0) & (second > 0)
        kept.append(first[both & (first == second)].astype(np.int64))
        labelled += int(both.sum())
    counts = np.unique(np.concatenate(kept), return_counts=True)[1]
    return bool(counts.sum() > GOING_ON * labelled and counts.max() < ONE_ID * counts.sum())
