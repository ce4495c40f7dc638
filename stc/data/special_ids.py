"""Ids that are no neuron: the one that stands for the membrane, and the one that stands for "unlabelled"."""

import numpy as np
from scipy import ndimage
from skimage import measure

from stc.arrays.labels import faces_between, neurons_of
from stc.data.untraced import cut_edges

NET = 0.9  # of all outlines lie against a net-like id; a large neuron has up to 0.7 in a small section
LARGE = 0.05  # of a section; a smaller id does little harm as a neuron
ALL_ONES = (2**8 - 1, 2**15 - 1, 2**16 - 1, 2**31 - 1, 2**32 - 1, 2**63 - 1, 2**64 - 1)
RESERVED = range(2**64 - 4, 2**64)  # Paintera's, such as for "transparent", "invalid" and "outside"
RAMPS = 0.2  # of the steps between neighbours; sound ids have nearly none
FEW = 4  # neurons; fewer than these show no pattern
LONG_CUT = 48  # px; block-wise tools leave shorter straight edges on real neurons
EMPTY_MARGIN = 24  # px without any membrane


def membrane_id(sections: list[np.ndarray], ignore: int | None) -> int | None:
    """Finds the id other than 0 that parts all the others, such as the white between colours."""
    pairs = np.hstack([ids.flat[faces_between(ids)] for ids in sections])
    if ignore is not None:
        pairs = pairs[:, (pairs != ignore).all(axis=0)]
    values, counts = np.unique(pairs, return_counts=True)
    if len(values) <= FEW:
        return None
    value = values[counts.argmax()]
    return int(value) if value and counts.max() > NET * pairs.shape[1] else None


def are_interpolated(ids: np.ndarray) -> bool:
    """Tells whether flat patches of several ids meet in ramps of the values between them, not in steps."""
    left, middle, right = ids[:, :-2], ids[:, 1:-1], ids[:, 2:]
    ramps = np.count_nonzero(((left < middle) & (middle < right)) | ((left > middle) & (middle > right)))
    is_flat = (left == middle) & (middle == right)
    if ramps < max(RAMPS * np.count_nonzero(left != middle), 16) or is_flat.mean() < 0.5:
        return False
    values, areas = np.unique(middle[is_flat], return_counts=True)
    large = values[areas > LONG_CUT].astype(float)
    # A blurred mask has ramps too, but is flat only near its two ends.
    shares = (large - large.min(initial=np.inf)) / max(np.ptp(large) if len(large) else 0, 1)
    return int(np.count_nonzero((shares > 0.1) & (shares < 0.9))) > 1 or len(large) > 4 * FEW


def placeholder_id(sections: list[np.ndarray]) -> tuple[int, str] | None:
    """Finds an id that plainly means "unlabelled", and what gives it away."""
    for ids in sections:
        values, areas = np.unique(ids[ids != 0], return_counts=True)
        large = [i for i in np.argsort(-areas)[:3] if areas[i] >= LARGE * ids.size]
        if len(values) < 2 or not large:
            continue
        pieces = measure.label(ids, connectivity=1)
        # Both sides of a cut are straight, but only the placeholder runs along all of it.
        large.sort(key=lambda i: -cut_edges(ids == values[i], ids != values[i]).sum())
        for value in map(int, values[large]):
            if sign := _sign_of_placeholder(ids, pieces, value, values):
                return value, f"covers {np.mean(ids == value):.0%} of a section and {sign}"
    return None


def undrawn(membranes: np.ndarray) -> np.ndarray:
    """Finds the part of a mask that has the value of interior only because nobody drew membranes there."""
    found = np.zeros(membranes.shape, bool)
    for turns in range(4):
        lines = np.rot90(membranes, turns)
        first = lines.any(axis=1).argmax()
        # Real membranes do not end, let alone several in one row.
        if first >= EMPTY_MARGIN and _dead_ends(lines[first : first + EMPTY_MARGIN]) >= 2:
            np.rot90(found, turns)[:first] = True
    if found.any():
        return found
    pieces = neurons_of(membranes)
    largest = pieces == np.bincount(pieces.ravel())[1:].argmax() + 1
    return largest if pieces.max() > FEW and _surrounds(largest) else found


def _dead_ends(lines: np.ndarray) -> int:
    """Counts the separate membranes that reach the first row, and are cut off there at their full width."""
    pieces = ndimage.label(lines[:3], np.ones((3, 3)))[0]
    first, third = (np.bincount(row, minlength=pieces.max() + 1)[1:] for row in (pieces[0], pieces[-1]))
    return int(np.count_nonzero((first > 0) & (first >= 0.7 * third)))


def _sign_of_placeholder(ids: np.ndarray, pieces: np.ndarray, value: int, values: np.ndarray) -> str | None:
    own = ids == value
    others = values[values != value]
    other_pieces = len(np.unique(pieces[~own & (ids != 0)]))
    if other_pieces < FEW:
        return None
    # Tools count back from the end of a type for their special ids.
    at_end = any(0 <= end - value < 4 for end in ALL_ONES) and others.max() < value / 2
    if len(others) >= FEW and (at_end or value < 0 <= others.min()):
        return "is far from all other ids"
    if own.sum() > 3 * np.count_nonzero(ids[~own]) / other_pieces:
        cut = cut_edges(own, ~own & (ids != 0))
        beyond = pieces[ndimage.binary_dilation(cut) & ~own]
        if cut.sum() >= LONG_CUT and len(np.unique(beyond[beyond > 0])) >= 3:
            return "cuts neurons off along a straight line"
    if _surrounds(own):
        return "surrounds all other ids"
    # Where 0 parts all other neurons, one that runs into them is none.
    pairs = ids.flat[faces_between(ids)]
    bare, its = (pairs != 0).all(axis=0), (pairs == value).any(axis=0)
    if len(others) >= FEW and bare[its].mean() > 0.5 and bare[~its].mean() < 0.01:
        return "has no membrane towards its neighbours"
    if len(others) >= 2 * FEW and len(np.unique(pieces[own])) > 0.6 * other_pieces and own.mean() > 0.2:
        return "is shared by a great many separate profiles" if not bare.any() else None
    return None


def _surrounds(mask: np.ndarray) -> bool:
    frame = np.r_[mask[0], mask[-1], mask[:, 0], mask[:, -1]]
    return bool(frame.mean() > 0.85 and mask.mean() > 0.4)
