"""Fragments within someone else's segmentation, so that it can be proofread like our own."""

import numpy as np
from skimage.measure import label

from stc.arrays.labels import faces_between, nearest_labels, touching
from stc.fragments.watershed import LEAST_AREA, fragments
from stc.graph.multicut import components
from stc.graph.regions import distinct_edges


def fragments_within(ids: np.ndarray, probabilities: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns each pixel's node, from 0, and each node's id. The pixels with id 0 have the nearest node."""
    distinct, dense = np.unique(ids, return_inverse=True)
    dense = dense.reshape(ids.shape) + (distinct[0] > 0)
    cut = fragments(np.where(touching(dense) | (dense == 0), np.float32(1), probabilities))
    parts, count = label(
        (cut + 1 + dense * (int(cut.max()) + 1)) * (dense > 0), connectivity=1, return_num=True
    )
    # The watershed misses an outline by a pixel here and there. Each sliver joins a part of its own id.
    faces = faces_between(parts)
    edges, edge = distinct_edges(parts.ravel()[faces[:, np.equal(*dense.ravel()[faces])]].T, count + 1)
    edges = edges[np.argsort(-np.bincount(edge, minlength=len(edges)), stable=True)]
    ends, first = np.unique(edges.ravel(), return_index=True)
    is_sliver = np.bincount(parts.ravel()) < LEAST_AREA
    nodes = components(count + 1, edges[first[is_sliver[ends]] // 2])[parts]
    of_nodes = np.zeros(max(nodes.max(), 1) + 1, np.uint64)
    of_nodes[nodes] = ids
    return (nearest_labels(nodes) - 1).clip(0), of_nodes[1:]
