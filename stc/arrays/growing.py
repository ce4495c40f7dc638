"""Watersheds by flooding from given labels."""

import itertools

import numpy as np

from stc.arrays.compiled import compiled


def seeded_watershed(labels: np.ndarray, heights: np.ndarray, reach: int, apart: bool = True) -> np.ndarray:
    """Floods the unlabelled pixels in the order of `heights` (0 to 1), so that labels meet on ridges.

    It takes a section or a volume. Labels go at most `reach` steps. With `apart` they never touch.
    """
    framed = np.pad(labels.astype(np.int32, "C"), 1, constant_values=-1)
    steps = np.pad((heights * 255 + 0.5).astype(np.uint8), 1)
    around = np.array([*itertools.product((-1, 0, 1), repeat=labels.ndim)])
    offsets, distances = around @ framed.strides // framed.itemsize, abs(around).sum(1)
    sides, ring = tuple(offsets[distances == 1].tolist()), offsets[(distances > 0) & apart]
    _flood(framed.ravel(), steps.ravel(), sides, ring, reach)
    return framed[(slice(1, -1),) * labels.ndim]


@compiled
def _flood(labels: np.ndarray, heights: np.ndarray, sides: tuple, ring: np.ndarray, reach: int) -> None:
    # One first-in-first-out queue for each height, as linked lists through the pixels.
    head, tail = np.full(256, -1, np.int32), np.full(256, -1, np.int32)
    following, claim = np.full(len(labels), -1, np.int32), labels.copy()
    depth = np.zeros(len(labels), np.int32)

    def offer(source: int, floor: int) -> None:
        for side in sides:
            pixel = source + side
            if claim[pixel] == 0:
                depth[pixel] = depth[source] + 1
                if depth[pixel] <= reach:
                    claim[pixel], queue = labels[source], max(heights[pixel], floor)
                    if head[queue] < 0:
                        head[queue] = pixel
                    else:
                        following[tail[queue]] = pixel
                    tail[queue] = pixel

    for pixel in range(len(labels)):
        if labels[pixel] > 0:
            offer(pixel, 0)
    for queue in range(256):
        while head[queue] >= 0:
            pixel = head[queue]
            head[queue] = following[pixel]
            touches = False
            for side in ring:
                touches |= labels[pixel + side] > 0 and labels[pixel + side] != claim[pixel]
            if not touches:
                labels[pixel] = claim[pixel]
                offer(pixel, queue)
