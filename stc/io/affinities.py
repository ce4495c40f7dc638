"""Affinities as input. A channel says of each voxel how likely it is in one neuron with that at an offset."""

import itertools
from typing import Any

import numpy as np

from stc.errors import InputError
from stc.io.axes import MAX_CHANNELS
from stc.io.polarity import CLEAR, net_score

Offset = tuple[int, int, int]  # voxels along z, y and x

NEAREST: tuple[Offset, ...] = ((-1, 0, 0), (0, -1, 0), (0, 0, -1))
LARGEST_OFFSET = 64  # voxels
CLEARLY = 0.2  # voxels by which another order must explain the channels better; the right one explains 1
FLAT = 2  # times as far as along z, by which the channels of a 2D net lie apart within the plane
EXAMPLE = "offsets=[[-1,0,0],[0,-1,0],[0,0,-1],[0,-9,0],[0,0,-9]]"


def usual_axes(stored: str, shape: tuple[int, ...]) -> str:
    """Those that the file names; else channels first, or last if only that can be."""
    long = [size for size in shape if size > 1]
    if {"c", "y", "x"} <= set(stored) <= set("tczyx"):
        return stored
    if len(shape) in (3, 4) and shape[0] > 1:
        long = [*shape]
    is_first = bool(long) and long[0] <= min(long[-1], MAX_CHANNELS)
    if len(long) in (3, 4) and (is_first or long[-1] <= MAX_CHANNELS):
        *others, last = long[1:] if is_first else long[:-1]
        if len(others) == 2 and 4 * last <= min(others):
            choices = "czyx or cxyz" if is_first else "zyxc or xyzc"
            raise InputError(
                f"the shape {shape} may have its sections first or last. Set axes=, as in {choices}."
            )
        space = "zyx"[4 - len(long) :]
        return f"c{space}" if is_first else f"{space}c"
    raise InputError(
        f"has the shape {shape}, but affinities have the axes czyx, with up to {MAX_CHANNELS} channels. "
        "Set axes=, or give a membrane map with classifier=maps."
    )


def channel_offsets(given: Any, channels: int, sections: int) -> tuple[Offset, ...]:
    """Those of the first channels. A list without the nearest neighbours names the channels after these."""
    nearest = NEAREST[channels == 2 :]
    try:
        rows = np.array([[0] * (len(row) == 2) + [*row] for row in ([] if given is None else given)])
    except (TypeError, ValueError):
        rows = np.zeros(1)
    if rows.size and (rows.dtype.kind not in "iu" or rows.shape[1:] != (3,) or not rows.any(1).all()):
        raise InputError(f"offsets={given} is no list of steps along z, y and x. Write it as {EXAMPLE}.")
    if abs(rows).max(initial=0) > LARGEST_OFFSET:
        raise InputError(f"offsets= reaches over {LARGEST_OFFSET} voxels. Give them in voxels, not in nm.")
    offsets = tuple(map(tuple, rows.tolist()))
    if not any(map(is_nearest, offsets)):
        offsets = (*nearest, *offsets)
    if len(offsets) > channels:
        raise InputError(
            f"has {channels} channel{'s' * (channels > 1)}, too few for {len(offsets)} offsets. "
            "Check axes= and offsets=, or give a membrane map with classifier=maps."
        )
    is_flat = sections == 1 or not any(z for z, _, _ in offsets)  # a 2D net gives none along z
    for axis, name in [*enumerate("zyx")][is_flat:]:
        if not any(is_nearest(each) and each[axis] for each in offsets):
            raise InputError(
                f"offsets= has no step of one voxel along {name}. Name them all, as in {EXAMPLE}."
            )
    return offsets


def is_nearest(offset: Offset) -> bool:
    return sum(map(abs, offset)) == 1


def doubts(block: np.ndarray, offsets: tuple[Offset, ...]) -> list[str]:
    """What looks wrong about a (channels, z, y, x) block of affinities."""
    nearest = [channel for channel, offset in enumerate(offsets) if is_nearest(offset)]
    flat = [channel for channel in nearest if not offsets[channel][0]]
    found = []
    if np.mean([net_score(section) for section in block[flat].mean(0)]) > CLEAR:  # a bright net
        found.append(
            "the affinities look inverted: most are low, but 1 must mean the same neuron. Change invert="
        )
    stated = np.array(offsets)[nearest]
    shifts = _shifts(block[nearest])
    orders = [sign * np.array(order) for order in itertools.permutations(stated) for sign in (1, -1)]
    along_z, in_plane = abs(shifts[:, 0]).max(), abs(shifts[:, 1:]).max()
    if stated[:, 0].any() and block.shape[1] > 2 and in_plane > max(FLAT * along_z, 2 * CLEARLY):
        found.append(
            "no channel seems to look along z, as with a 2D net. If so, leave out link=true, and name the "
            "steps along y and x, as in offsets=[[-1,0],[0,-1],[-9,0],[0,-9]]"
        )
    elif len(nearest) <= len(NEAREST):
        best = max(orders, key=lambda order: (order * shifts).sum())
        if ((best - stated) * shifts).sum() > CLEARLY:
            named = np.array(offsets)
            named[nearest] = best
            option = str(named.tolist()).replace(" ", "")
            found.append(
                f"the channels look to be in another order or direction. If so, give offsets={option}"
            )
    return found


def _shifts(block: np.ndarray) -> np.ndarray:
    """(channels, axes): by how many voxels each channel lies off their mean.

    An affinity belongs to the middle between its two voxels, so it lies half its offset off.
    """
    mean, shifts = block.mean(0), np.zeros((len(block), 3))
    for axis in np.flatnonzero(np.array(mean.shape) > 2).tolist():
        along, inner = np.moveaxis(mean, axis, 0), np.moveaxis(block - mean, axis + 1, 1)[:, 1:-1]
        slope = (along[2:] - along[:-2]) / 2
        shifts[:, axis] = (inner * slope).sum((1, 2, 3)) / max((slope**2).sum(), 1e-6)
    return shifts
