"""Takes out the doubtful membranes between pieces of a section that the 3D solution has joined."""

import numpy as np

from stc.arrays.compiled import compiled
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
    result = labels.copy()
    rows, columns = np.nonzero((pieces == 0) & tissue)
    result[rows, columns] = _fillings(pieces, labels, rows, columns, reach)
    return result


@compiled
def _fillings(
    pieces: np.ndarray, labels: np.ndarray, rows: np.ndarray, columns: np.ndarray, reach: int
) -> np.ndarray:
    """The slice of each pixel of membrane that lies between two of its pieces, and 0 for the others."""
    found = np.zeros(len(rows), np.uint32)
    for index in range(len(rows)):
        y, x = rows[index], columns[index]
        # One pixel further, so that what is filled touches no other slice, filled or not.
        only = _only(labels, y, x, reach + 1)
        if only > 0 and _only(pieces, y, x, reach) < 0:
            found[index] = only
    return found


@compiled
def _only(ids: np.ndarray, y: int, x: int, reach: int) -> int:
    """The id within reach of a pixel: 0 if there is none, and -1 if there are several."""
    only = 0
    for row in ids[max(y - reach, 0) : y + reach + 1]:
        for u in range(max(x - reach, 0), min(x + reach + 1, len(row))):
            if only == 0:
                only += row[u]
            elif row[u] != 0 and row[u] != only:
                return -1
    return only
