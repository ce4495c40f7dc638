"""Takes out the doubtful membranes between pieces of a section that the 3D solution has joined."""

import numpy as np

from stc.arrays.compiled import compiled
from stc.fragments.links import Evidence
from stc.graph.multicut import components

CLEAR = 0.9  # a boundary this likely stays, also between two branches of one neuron
REACH = 2  # model px: the lines between pieces are no thicker


def slices_of_pieces(evidence: Evidence, neurons: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Given each piece's neuron: its slice, from 0, and each slice's neuron."""
    piece, back, other = evidence.edges.T
    within = np.column_stack([piece, other])[(back == 0) & (evidence.likelihood < CLEAR)]
    slices = components(len(neurons), within[neurons[within[:, 0]] == neurons[within[:, 1]]])
    return slices, neurons[np.unique(slices, return_index=True)[1]]


def mended(pieces: np.ndarray, slices: np.ndarray, tissue: np.ndarray, reach: int) -> np.ndarray:
    """A picture of pieces as one of slices, both from 1. Its outer `reach + 1` px are not reliable."""
    labels = np.insert(slices + 1, 0, 0).astype(np.uint32)[pieces]
    rows, columns = np.nonzero((pieces == 0) & tissue)
    labels[rows, columns] = filled = _fillings(pieces, slices, rows, columns, reach)
    framed = np.pad(labels, 1)
    beside = np.array([framed[rows + y, columns + x] for y, x in ((0, 1), (1, 0), (1, 2), (2, 1))])
    labels[rows, columns] = filled * ((beside == 0) | (beside == filled)).all(0)  # two slices never touch
    return labels


@compiled
def _fillings(
    pieces: np.ndarray, slices: np.ndarray, rows: np.ndarray, columns: np.ndarray, reach: int
) -> np.ndarray:
    """For each of these pixels the slice, from 1, that has two pieces within reach. 0 unless just one has."""
    found, near = np.zeros(len(rows), np.uint32), np.empty((2 * reach + 1) ** 2, np.int64)
    for index in range(len(rows)):
        y, x, count = rows[index], columns[index], 0
        for v in range(max(y - reach, 0), min(y + reach + 1, pieces.shape[0])):
            for u in range(max(x - reach, 0), min(x + reach + 1, pieces.shape[1])):
                is_new = pieces[v, u] != 0
                for known in range(count):
                    is_new &= near[known] != pieces[v, u]
                if is_new:
                    near[count] = pieces[v, u]
                    count += 1
        found[index] = _shared_slice(near[:count], slices)
    return found


@compiled
def _shared_slice(pieces: np.ndarray, slices: np.ndarray) -> int:
    shared = 0
    for first in range(len(pieces)):
        own = slices[pieces[first] - 1] + 1
        for second in range(first):
            if slices[pieces[second] - 1] + 1 == own:
                if shared and shared != own:
                    return 0
                shared = own
    return shared
