"""Watersheds by steepest descent. Unlike flooding they need no queue, and each pixel decides locally."""

import numpy as np

from stc.arrays.compiled import compiled


@compiled
def root(parent: np.ndarray, item: int) -> int:
    """Returns the representative of `item` in a union-find forest."""
    while parent[item] != item:
        parent[item] = parent[parent[item]]
        item = parent[item]
    return item


@compiled
def watershed(heights: np.ndarray) -> np.ndarray:
    """Labels from 1 the 4-connected basins that drain to each minimum. Level ground is one basin."""
    height, width = heights.shape
    parent = np.arange(heights.size, dtype=np.int32)
    level = np.zeros((height, width), np.bool_)
    for y in range(height):
        for x in range(width):
            lowest = heights[y, x]
            for v, u in ((y - 1, x), (y, x - 1), (y, x + 1), (y + 1, x)):
                if 0 <= v < height and 0 <= u < width and heights[v, u] < lowest:
                    lowest = heights[v, u]
                    parent[y * width + x] = v * width + u
            level[y, x] = lowest == heights[y, x]
    for y in range(height):
        for x in range(width):
            if level[y, x]:
                for v, u in ((y - 1, x), (y, x - 1)):
                    if v >= 0 and u >= 0 and level[v, u]:
                        a, b = root(parent, y * width + x), root(parent, v * width + u)
                        parent[max(a, b)] = min(a, b)
    names = np.zeros(heights.size, np.int32)
    labels = np.empty(heights.size, np.int32)
    count = 0
    for pixel in range(heights.size):
        sink = root(parent, pixel)
        if not names[sink]:
            count += 1
            names[sink] = count
        labels[pixel] = names[sink]
    return labels.reshape(height, width)
