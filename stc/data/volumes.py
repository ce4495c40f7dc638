"""Labels whose ids hold from one section to the next."""

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from skimage import measure

from stc.arrays.labels import UNLABELLED, overlaps_of
from stc.data.pairing import Page
from stc.io.values import as_unsigned
from stc.volume.voxels import is_isotropic

LEAST_DEPTH = 16  # sections
ID_OF_ZERO = 2**62  # where 0 is a neuron like any other
DO_NOT_HOLD = "its ids do not hold from one section to the next"
PROBED_SIDE, LEAST_PROFILE, COVER = 512, 20, 0.5  # px; px; the share of their union that two profiles share
# Of such pairs, the share that has one id; and that if the ids of every section run from 1 without a gap.
GOING_ON, IF_RENUMBERED, ENOUGH = 0.75, 0.95, 8
MOST_PROFILES = 2.0  # of an id in a section, on average; neurons have up to 1.5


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
    lab: str = ""  # in a mix of stacks, the one that it comes from

    @property
    def pixel_size(self) -> float | None:
        page = self.sections[0].image or self.sections[0].map
        return page.stack.pixel_size if page else None

    @property
    def is_isotropic(self) -> bool:
        """Whether its voxels are cubes, with enough sections in a row to learn from in 3D."""
        numbers = np.array([section.number for section in self.sections])
        is_deep = len(numbers) >= LEAST_DEPTH and (np.diff(numbers) == 1).all()
        return bool(is_deep) and is_isotropic(self.thickness, self.pixel_size)

    def parted(self) -> tuple[list[LinkedSection], list[LinkedSection]]:
        """Returns the sections for a net, and for its edge classifier the unseen or the last quarter."""
        unseen = sum(section.number >= (self.unseen_from or np.inf) for section in self.sections)
        count = unseen or max(len(self.sections) // 4, 2)
        return self.sections[: max(len(self.sections) - count, 2)], self.sections[-count:]


def neuron_ids(stored: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """Returns a section's labels as positive numbers, with 0 where its `truth` has membrane or nothing."""
    is_neuron = np.isin(stored, np.unique(stored[truth > 0])) & (truth != UNLABELLED)
    return np.where(stored == 0, ID_OF_ZERO, _positive(stored)) * is_neuron


def flaw_of_ids(labels: Sequence[Page], needs_proof: bool = True) -> str:
    """Says why the labels of these neighbouring sections are no 3D ids; nothing, if they are.

    Where two profiles cover each other they must have one id. By area, the large ones would pass by chance.
    Unless it `needs_proof`, labels pass that have too few such profiles to tell.
    """
    matches, is_renumbered, counts, kept = [], True, np.zeros(2), set[int]()
    for first, second in itertools.pairwise(map(_sampled, labels)):
        a, b, shared = overlaps_of(first.profiles, second.profiles)
        is_match = shared > COVER * (first.areas[a] + second.areas[b] - shared)
        is_match &= shared >= LEAST_PROFILE
        ours, theirs = first.ids[a[is_match]], second.ids[b[is_match]]
        matches.append(ours == theirs)
        kept |= {*ours[ours == theirs].tolist()}
        present = np.unique(first.ids[1:])
        is_renumbered &= len(present) == present.max(initial=0)
        large = first.ids[1:][first.areas[1:] >= LEAST_PROFILE]
        counts += len(large), len(np.unique(large))
    for page, same in zip(labels[1:], matches, strict=True):
        if len(same) >= ENOUGH and same.mean() < GOING_ON / 2:
            return f"{DO_NOT_HOLD}, as at {page.name}"
    same = np.concatenate([[], *matches])
    if not needs_proof and (len(same) < ENOUGH or same.all()):
        return ""
    if len(kept) < 2 or same.mean() < (IF_RENUMBERED if is_renumbered else GOING_ON):
        return DO_NOT_HOLD
    if counts[0] > MOST_PROFILES * counts[1] >= MOST_PROFILES * ENOUGH:
        return "each of its ids or colours stands for many neurons"
    return ""


class _Profiles(NamedTuple):
    profiles: np.ndarray
    ids: np.ndarray  # of each, after a 0
    areas: np.ndarray


def _sampled(page: Page) -> _Profiles:
    stored = page.read()
    stride = math.ceil(max(stored.shape) / PROBED_SIDE)
    stored = _positive(stored[::stride, ::stride])
    profiles = measure.label(stored, connectivity=1)
    ids = np.zeros(profiles.max() + 1, np.int64)
    ids[profiles] = stored
    return _Profiles(profiles, ids, np.bincount(profiles.ravel()))


def _positive(ids: np.ndarray) -> np.ndarray:
    """Maps ids to positive int64.

    A negative id has wrapped round. The top bit of 64 is folded into the one that no tool uses.
    """
    wide = as_unsigned(ids).astype(np.uint64)
    return ((wide ^ (wide >> np.uint64(63)) << np.uint64(61)) & np.uint64(2**63 - 1)).astype(np.int64)
