"""Where a segmentation overrode its map and closed a gap in a membrane."""

import numpy as np
from scipy import ndimage

from stc.arrays.growing import seeded_watershed
from stc.arrays.labels import faces_between

POCKET = 10  # px; a bit of a neuron this small, alone in the map's membrane, does not stand for the neuron


def closed_gaps(probabilities: np.ndarray, labels: np.ndarray) -> np.ndarray:
    """Numbers the stretches of membrane between two neurons that the map, cut at 0.5, leaves joined."""
    passable = probabilities < 0.5
    added = passable & (labels == 0)
    pieces = ndimage.label(passable & ~added)[0]
    shore = (np.bincount(pieces.ravel()) >= POCKET)[pieces] & (pieces > 0) & _widened(added)

    # Each neuron floods the added membrane. Two floods meet only where the map has no membrane between them.
    sources = np.zeros(labels.shape, np.int32)
    sources[shore] = np.unique(labels[shore], return_inverse=True)[1] + 1
    sources[~(added | shore)] = -1  # no flood enters there
    flood = seeded_watershed(sources, np.zeros(labels.shape, np.float32), labels.size, apart=False).clip(0)
    cracks, meeting = faces_between(flood), np.zeros(labels.shape, bool)
    sides = flood.flat[cracks]
    meeting.flat[np.where(sides[0] < sides[1], *cracks)[sides.min(0) > 0]] = True
    stretches = _widened(_widened(meeting)) & added
    return ndimage.label(stretches, np.ones((3, 3)))[0]


def _widened(mask: np.ndarray) -> np.ndarray:
    """By a pixel to each side. SciPy's dilation takes ten times as long."""
    framed = np.pad(mask, 1)
    return mask | framed[:-2, 1:-1] | framed[2:, 1:-1] | framed[1:-1, :-2] | framed[1:-1, 2:]
