"""The features from which the edge classifier tells a neuron's outline from other edges."""

import numpy as np
import torch

from stc.arrays.compiled import compiled
from stc.arrays.smoothing import smooth
from stc.methods.planar.graph import Graph


def edge_features(
    graph: Graph, probabilities: np.ndarray, response: np.ndarray, image: np.ndarray | None
) -> np.ndarray:
    """Returns (edges, features), the same in both directions of an edge. A missing image counts as all 0."""
    raw = torch.from_numpy(np.zeros_like(probabilities) if image is None else image)
    near, far = (smooth(torch.from_numpy(probabilities), sigma).numpy() for sigma in (2, 6))
    pictures = [probabilities, near, far, smooth(raw, 1).numpy(), smooth(raw, 4).numpy()]
    along = [_statistics(picture.ravel(), graph.cracks, graph.offsets) for picture in (response, *pictures)]
    means = np.stack([graph.face_means(picture) for picture in (*pictures, probabilities**2)], 1)
    means[0, 0] = 1
    by_face = np.c_[means[:, :-1], means[:, -1] - means[:, 0] ** 2, graph.areas].astype(np.float32)
    # The face with more membrane comes first, whichever side it is on.
    left, right = graph.sides.T
    first = means[left, 0] >= means[right, 0]
    high, low = by_face[np.where(first, left, right)], by_face[np.where(first, right, left)]
    return np.hstack([*along, high, low, (high - low)[:, [0, 3]], graph.lengths[:, None]], dtype=np.float32)


@compiled
def _statistics(values: np.ndarray, cracks: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    """Returns the mean, least and largest value along each edge, and the mean step across it."""
    table = np.empty((len(offsets) - 1, 4), np.float32)
    for edge in range(len(table)):
        total, least, largest, step = 0.0, np.inf, -np.inf, 0.0
        for crack in range(offsets[edge], offsets[edge + 1]):
            left, right = values[cracks[crack, 0]], values[cracks[crack, 1]]
            middle = (left + right) / 2
            total, step = total + middle, step + left - right
            least, largest = min(least, middle), max(largest, middle)
        length = offsets[edge + 1] - offsets[edge]
        table[edge] = total / length, least, largest, abs(step) / length
    return table
