"""Takes out the doubtful membranes between pieces of a section that the 3D solution has joined."""

import numpy as np
from scipy import ndimage

from stc.linking.evidence import Evidence
from stc.regions.multicut import components

CLEAR = 0.9  # a boundary this likely stays, also between two branches of one neuron
REACH = 2  # model px: the lines between pieces are no thicker


def slices_of_pieces(evidence: Evidence, neurons: np.ndarray) -> np.ndarray:
    """Each piece's slice, from 0, given its neuron."""
    piece, back, other = evidence.edges.T
    within = np.column_stack([piece, other])[(back == 0) & (evidence.likelihood < CLEAR)]
    return components(len(neurons), within[neurons[within[:, 0]] == neurons[within[:, 1]]])


def mended(pieces: np.ndarray, slices: np.ndarray, tissue: np.ndarray, reach: int) -> np.ndarray:
    """A picture of pieces as one of slices, both from 1. Its outer `reach + 1` px are not reliable."""
    labels = np.insert(slices + 1, 0, 0).astype(np.uint32)[pieces]

    def extremes(ids: np.ndarray, radius: int) -> tuple[np.ndarray, np.ndarray]:
        # Less one, an unsigned 0 is the largest number.
        size = 2 * radius + 1
        return ndimage.minimum_filter(ids - np.uint32(1), size) + np.uint32(1), ndimage.maximum_filter(
            ids, size
        )

    lowest, highest = extremes(pieces.astype(np.uint32), reach)
    # One pixel further, so that what is filled touches no other slice, filled or not.
    first, last = extremes(labels, reach + 1)
    return np.where((pieces == 0) & tissue & (lowest != highest) & (first == last), last, labels)
