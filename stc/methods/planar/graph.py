"""The planar graph whose edges run along the cracks between the pixels of different faces."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stc.arrays.compiled import compiled

HEADING_STEPS = 7  # an edge's direction at a node is taken over this many pixels


@dataclass(frozen=True)
class Graph:
    """A planar graph of faces. Face 0 is the frame: a fixed membrane all round the image.

    Edge e runs from node `ends[e, 0]` to node `ends[e, 1]`, with face `sides[e, 0]` on its left and
    `sides[e, 1]` on its right as seen on screen. Its reverse swaps both. A ring that meets no other edge
    gets one node of degree 2.
    """

    faces: np.ndarray  # (height, width): each pixel's face
    sides: np.ndarray  # (edges, 2)
    ends: np.ndarray  # (edges, 2)
    headings: np.ndarray  # (edges, 2): the angle at which the edge leaves each of its two nodes
    spokes: np.ndarray  # (nodes, 4): 2 * edge + end, clockwise round the node, then -1
    corners: np.ndarray  # (nodes, 2): y and x of each node, where pixel (0, 0) spans 0 to 1
    cracks: np.ndarray  # (cracks, 2): flat index of the pixel to the left and right, edge after edge
    offsets: np.ndarray  # (edges + 1): where each edge's cracks start

    @cached_property
    def areas(self) -> np.ndarray:
        return np.bincount(self.faces.ravel())

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.offsets)

    def face_means(self, picture: np.ndarray) -> np.ndarray:
        """Returns the mean of `picture` over each face; 0 for the frame."""
        return np.bincount(self.faces.ravel(), picture.ravel()) / self.areas.clip(1)

    def paint_edges(self, values: np.ndarray) -> np.ndarray:
        """Returns a picture with each edge's value on the pixels to its right, and NaN elsewhere."""
        picture = np.full(self.faces.size, np.nan, np.float32)
        picture[self.cracks[:, 1]] = np.repeat(values, self.lengths)
        return picture.reshape(self.faces.shape)


def planar_graph(faces: np.ndarray) -> Graph:
    """Returns the graph of an image of 4-connected faces that are numbered from 1 without holes."""
    return Graph(faces, *_trace(np.pad(faces.astype(np.int32, copy=False), 1)))


# Directions are east, south, west and north. From corner (y, x), the crack in direction d has the pixel
# (y, x) + _AROUND[d] of the framed image on its left, and the next one clockwise on its right.
_STEP = np.array([[0, 1], [1, 0], [0, -1], [-1, 0]])
_AROUND = np.array([[0, 1], [1, 1], [1, 0], [0, 0], [0, 1]])


@compiled
def _exits(framed: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns for each corner a bit for every direction in which a crack leaves it, and their number."""
    exits = np.empty((framed.shape[0] - 1, framed.shape[1] - 1), np.uint8)
    degree = np.empty_like(exits)
    for y in range(exits.shape[0]):
        for x in range(exits.shape[1]):
            a, b, c, d = framed[y, x + 1], framed[y + 1, x + 1], framed[y + 1, x], framed[y, x]
            exits[y, x] = (a != b) + 2 * (b != c) + 4 * (c != d) + 8 * (d != a)
            degree[y, x] = int(a != b) + int(b != c) + int(c != d) + int(d != a)
    return exits, degree


@compiled
def _trace(framed: np.ndarray) -> tuple:
    height, width = framed.shape[0] - 2, framed.shape[1] - 2
    exits, degree = _exits(framed)  # a crack's bits are cleared once it is walked
    total = degree.sum() // 2
    most = 2 * (degree > 2).sum() + framed.max() + 1
    sides, ends = np.empty((most, 2), np.int32), np.empty((most, 2), np.int32)
    headings = np.empty((most, 2), np.float32)
    spokes, corners = np.full((most, 4), -1, np.int32), np.empty((most, 2), np.int32)
    cracks, offsets = np.empty((total, 2), np.int32), np.zeros(most + 1, np.int32)
    path = np.empty((total + 1, 2), np.int32)
    node_at = np.full(exits.shape, -1, np.int32)
    nodes = edges = 0
    for y, x in zip(*np.nonzero(degree > 2)):  # noqa: B905  (numba's zip has no `strict`)
        node_at[y, x], corners[nodes, 0], corners[nodes, 1] = nodes, y, x
        nodes += 1

    for rings in (False, True):
        for y0 in range(height + 1):
            for x0 in range(width + 1):
                while exits[y0, x0] and (rings or node_at[y0, x0] >= 0):
                    if node_at[y0, x0] < 0:
                        node_at[y0, x0], corners[nodes, 0], corners[nodes, 1] = nodes, y0, x0
                        nodes += 1
                    y, x, steps = y0, x0, 0
                    while steps == 0 or node_at[y, x] < 0:
                        bits = exits[y, x]
                        d = 0 if bits & 1 else 1 if bits & 2 else 2 if bits & 4 else 3
                        for side in range(2):
                            v, u = y + _AROUND[d + side, 0], x + _AROUND[d + side, 1]
                            sides[edges, side] = framed[v, u]
                            # The frame has no pixels; the one across the crack stands in for it.
                            pixel = (min(max(v, 1), height) - 1) * width + min(max(u, 1), width) - 1
                            cracks[offsets[edges] + steps, side] = pixel
                        if steps == 0:
                            spokes[node_at[y, x], d] = 2 * edges
                        path[steps, 0], path[steps, 1] = y, x
                        exits[y, x] ^= 1 << d
                        y, x, steps = y + _STEP[d, 0], x + _STEP[d, 1], steps + 1
                        exits[y, x] ^= 1 << (d ^ 2)
                    path[steps, 0], path[steps, 1] = y, x
                    spokes[node_at[y, x], d ^ 2] = 2 * edges + 1
                    ends[edges, 0], ends[edges, 1] = node_at[y0, x0], node_at[y, x]
                    near = min(HEADING_STEPS, steps // 2 if y == y0 and x == x0 else steps)
                    headings[edges, 0] = np.arctan2(path[near, 0] - y0, path[near, 1] - x0)
                    headings[edges, 1] = np.arctan2(path[steps - near, 0] - y, path[steps - near, 1] - x)
                    offsets[edges + 1] = offsets[edges] + steps
                    edges += 1

    for node in range(nodes):  # move the used directions to the front
        used = 0
        for d in range(4):
            spoke, spokes[node, d] = spokes[node, d], -1
            if spoke >= 0:
                spokes[node, used] = spoke
                used += 1
    return (
        sides[:edges],
        ends[:edges],
        headings[:edges],
        spokes[:nodes],
        corners[:nodes],
        cracks,
        offsets[: edges + 1],
    )
