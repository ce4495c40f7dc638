"""From coarse faces to outlines that are right to the pixel."""

import numba
import numpy as np


def feasible(membranes: np.ndarray) -> np.ndarray:
    """A nearby mask that satisfies Eqs. 1-7 on the graph whose faces are the pixels. It joins no neurons."""
    m = membranes.copy()
    a, b, c, d = m[:-1, :-1], m[:-1, 1:], m[1:, :-1], m[1:, 1:]
    while (chequered := (a == d) & (b == c) & (a != b)).any():  # Eq. 4
        a |= chequered
        b |= chequered
    # Eq. 7. The frame is membrane, and a pixel in a corner shares one edge with it, not two.
    need = np.full(m.shape, 2, np.int8)
    if min(m.shape) > 1:
        need[[0, 0, -1, -1], [0, -1, 0, -1]] = 3
    while True:
        framed = np.pad(m, 1, constant_values=True).view(np.int8)
        loose = m & (framed[:-2, 1:-1] + framed[2:, 1:-1] + framed[1:-1, :-2] + framed[1:-1, 2:] < need)
        if not loose.any():
            return m
        m &= ~loose


def grow(labels: np.ndarray, heights: np.ndarray, reach: int) -> np.ndarray:
    """Floods the unlabelled pixels in the order of `heights` (0 to 1), so that labels meet on ridges.

    Labels go at most `reach` steps, and never touch.
    """
    framed = np.pad(labels.astype(np.int32), 1, constant_values=-1)
    steps = np.pad((heights * 255 + 0.5).astype(np.uint8), 1)
    _flood(framed.ravel(), steps.ravel(), framed.shape[1], reach)
    return framed[1:-1, 1:-1]


@numba.njit(cache=True, nogil=True)
def _flood(labels: np.ndarray, heights: np.ndarray, width: int, reach: int) -> None:
    # One first-in-first-out queue for each height, as linked lists through the pixels.
    head, tail = np.full(256, -1, np.int32), np.full(256, -1, np.int32)
    following, claim = np.full(len(labels), -1, np.int32), labels.copy()
    depth = np.zeros(len(labels), np.int32)
    sides = (-width, -1, 1, width)
    ring = (-width - 1, -width, -width + 1, -1, 1, width - 1, width, width + 1)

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
