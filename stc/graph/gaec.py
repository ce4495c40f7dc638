"""Greedy edge contraction: by summed costs (GAEC, Keuper et al. 2015), and by average linkage."""

import heapq

import numpy as np

from stc.arrays.compiled import compiled


def gaec(size: int, edges: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Returns the edges that greedy additive edge contraction joins (Keuper et al. 2015).

    It joins the two segments that attract each other most, again and again. No two edges may have the same
    nodes.
    """
    return average_linkage(size, edges, costs, np.zeros(0), 0.0)  # without weights, the costs count whole


def average_linkage(
    size: int, edges: np.ndarray, costs: np.ndarray, weights: np.ndarray, level: float
) -> np.ndarray:
    """Returns the edges that average linkage joins, while their cost per unit of weight is above `level`.

    So a fragment joins the neuron that it surely belongs to, before its weaker links have any say.
    """
    copies = np.sort(edges).astype(np.int64), np.array(costs, np.float64), np.array(weights, np.float64)
    return edges[_joined(size, *copies, float(level))]


@compiled
def _joined(size: int, ends: np.ndarray, costs: np.ndarray, weights: np.ndarray, level: float) -> np.ndarray:
    """Marks the joined edges. It changes its arguments: a segment's edges move to the one that it joins."""

    def pull(edge: int) -> float:
        return costs[edge] / weights[edge] if len(weights) else costs[edge]

    joined, gone = np.zeros(len(ends), np.bool_), np.zeros(len(ends), np.bool_)
    # Each segment has a linked list of its half edges. Half 2 e + side leaves from ends[e, side].
    head, following, degree = np.full(size, -1), np.full(ends.size, -1), np.zeros(size, np.int64)
    between = {}
    for edge in range(len(ends)):
        between[ends[edge, 0] * size + ends[edge, 1]] = edge
        for side in range(2):
            node = ends[edge, side]
            following[2 * edge + side], head[node] = head[node], 2 * edge + side
            degree[node] += 1
    queue = [(-pull(edge), edge) for edge in range(len(ends)) if pull(edge) > level]
    heapq.heapify(queue)
    while queue:
        negated, best = heapq.heappop(queue)
        if gone[best] or pull(best) != -negated:  # it has changed since it was queued
            continue
        joined[best] = gone[best] = True
        kept, lost = ends[best, 0], ends[best, 1]
        if degree[kept] < degree[lost]:  # so that an edge moves only a few times
            kept, lost = lost, kept
        later = head[lost]
        while later >= 0:
            half, later = later, following[later]
            edge, side = divmod(half, 2)
            if gone[edge]:
                continue
            other = ends[edge, 1 - side]
            pair = min(kept, other) * size + max(kept, other)
            if pair in between:
                twin, gone[edge] = between[pair], True
                costs[twin] += costs[edge]
                if len(weights):
                    weights[twin] += weights[edge]
                if pull(twin) > level:
                    heapq.heappush(queue, (-pull(twin), twin))
            else:
                between[pair], ends[edge, side] = edge, kept
                following[half], head[kept] = head[kept], half
                degree[kept] += 1
    return joined
