"""Greedy edge contraction (Keuper et al. 2015), which gives the multicut its first solution."""

import heapq

import numpy as np

from stc.arrays.compiled import compiled


def gaec(size: int, edges: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """The edges along which the two segments that attract each other most are joined, again and again.

    No two edges may have the same nodes, and each names its lower node first.
    """
    return edges[_joined(size, np.array(edges, np.int64), np.array(costs, np.float64))]


@compiled
def _joined(size: int, ends: np.ndarray, costs: np.ndarray) -> np.ndarray:
    """Changes its arguments: the edges of a segment that joins another move to that one."""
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
    queue = [(-costs[edge], edge) for edge in range(len(ends)) if costs[edge] > 0]
    heapq.heapify(queue)
    while queue:
        negated, best = heapq.heappop(queue)
        if gone[best] or costs[best] != -negated:  # it has changed since it was queued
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
                if costs[twin] > 0:
                    heapq.heappush(queue, (-costs[twin], twin))
            else:
                between[pair], ends[edge, side] = edge, kept
                following[half], head[kept] = head[kept], half
                degree[kept] += 1
    return joined
