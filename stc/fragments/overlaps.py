"""Which fragments of two sections lie over each other."""

from dataclasses import dataclass

import numpy as np

from stc.arrays.sums import sums_by_label
from stc.fragments.downsampled import Crop

LEAST_OVERLAP = 2  # px


@dataclass(frozen=True)
class Overlaps:
    """The pairs of fragments that overlap in two crops."""

    pairs: np.ndarray  # (pairs, 2): a fragment of the section, and one of the earlier section
    pair_at: np.ndarray  # each pixel's pair; len(pairs) where it has none

    @classmethod
    def of(cls, crop: Crop, earlier: Crop) -> "Overlaps":
        base = int(earlier.fragments.max()) + 1
        keys = (crop.fragments.astype(np.int64) * base + earlier.fragments).ravel()
        starts = np.flatnonzero(
            np.diff(keys, prepend=-1)
        )  # keys come in runs, so only their starts are sorted
        lengths = np.diff(starts, append=len(keys))
        distinct, pair = np.unique(keys[starts], return_inverse=True)
        pairs = np.column_stack(np.divmod(distinct, base))
        kept = (pairs > 0).all(1) & (np.bincount(pair, lengths) >= LEAST_OVERLAP)
        number = np.where(kept, kept.cumsum() - 1, kept.sum()).astype(np.int32)
        return cls(pairs[kept], number[pair].repeat(lengths).reshape(crop.fragments.shape))

    def sums(self, picture: np.ndarray | None = None) -> np.ndarray:
        """Sums a picture over each pair's pixels, or without one counts them."""
        values = np.ones(self.pair_at.shape, np.float32) if picture is None else picture
        return sums_by_label(self.pair_at, values, len(self.pairs) + 1)[:-1]
