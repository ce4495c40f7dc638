"""A neuron's closed surface: marching cubes, chunk by chunk, and then Taubin's smoothing (1995)."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from skimage.measure import marching_cubes

from stc.shapes.bodies import Body
from stc.shapes.solids import Solid

# The side of a cell is this share of the voxel's longest, within these nm. Finer cells would only show the
# terraces between sections.
SIDE_SHARE, SIDES = 0.6, (10.0, 20.0)
CHUNK = 24  # cells along each axis that are meshed at a time, so memory follows the neuron and not its box
LEVEL = 0.4987  # the share of a cell at the surface; a half would tie with cells that are half full
ROUNDS, SHRINK, SWELL = 8, 0.6, -0.63
MOST_SWELLING = 0.3  # cells, by which the surface is moved to enclose the neuron's true volume


@dataclass(frozen=True)
class Mesh:
    vertices: np.ndarray  # (z, y, x) in nm
    faces: np.ndarray  # counterclockwise from outside, once the axes are turned to x, y, z
    cuts: np.ndarray | None = None  # (vertices, 3): the axis along which the tissue ends at each, if it does

    @functools.cached_property
    def face_normals(self) -> np.ndarray:
        """They point outward, and are as long as the faces are large."""
        columns = np.ascontiguousarray(self.vertices.T)  # `np.cross` is slow on short rows
        a, b, c = (columns.take(corner, 1) for corner in self.faces.T)
        u, v = c - a, b - a
        return np.array([u[axis - 2] * v[axis - 1] - u[axis - 1] * v[axis - 2] for axis in range(3)]).T / 2

    @property
    def area(self) -> float:
        """The area of its membrane, without the faces that only close it at the edge of the tissue."""
        if self.cuts is None:
            return float(np.linalg.norm(self.face_normals, axis=1).sum())
        # Marching cubes bevels the rim of a cut. Of the bevel, only what runs into the cut is membrane.
        is_cut = np.any([*self.cuts.T], 0)
        a, b, c = (is_cut[corner] for corner in self.faces.T)
        normals = np.where((a & b & c)[:, None], 0, self.face_normals)
        rim = np.flatnonzero((a | b | c) & ~(a & b & c))
        normals[rim] = np.where(self.cuts[self.faces[rim]].any(1), 0, normals[rim])
        return float(np.sqrt(np.einsum("ij,ij->i", normals, normals)).sum())

    @property
    def volume(self) -> float:
        return float(np.einsum("ij,ij", self.vertices.take(self.faces[:, 0], 0), self.face_normals) / 3)

    def normals(self) -> np.ndarray:
        """Of length 1 and outward, at each vertex."""
        count, corners = len(self.vertices), self.faces.ravel()
        sums = np.column_stack([np.bincount(corners, each.repeat(3), count) for each in self.face_normals.T])
        return sums / np.linalg.norm(sums, axis=1, keepdims=True).clip(1e-12)


def mesh_of(solid: Solid, side: float | None = None) -> Mesh:
    """Where the tissue ends, the surface closes flat along that edge. `side` is that of a cell, in nm."""
    body = Body.of(solid, side or float(np.clip(SIDE_SHARE * max(solid.voxel), *SIDES)))
    vertices, faces, count = [], [], 0
    for corner, field in _chunks(body):
        if field.min() < LEVEL < field.max():
            own, triangles, *_ = marching_cubes(field, LEVEL, method="lorensen")
            vertices.append(own + corner.astype(float))
            faces.append(triangles + count)
            count += len(own)
    places, welded = _welded(np.vstack(vertices))
    points, triangles = body.in_nm(places), welded[np.vstack(faces)]
    cuts = np.zeros(places.shape, bool)
    if solid.is_cut:
        along = places != np.floor(places)  # each vertex lies on an edge of the grid
        half = np.where(along, body.spacing / 2, 0)
        at_edge = np.flatnonzero(~(solid.is_imaged(points - half) & solid.is_imaged(points + half)))
        cuts[at_edge] = along[at_edge]
    mesh = Mesh(_smoothed(points, triangles, cuts), triangles, cuts)
    most = MOST_SWELLING * body.spacing.min()
    swelling = np.clip((solid.volume - mesh.volume) / max(mesh.area, 1), -most, most)
    return Mesh(mesh.vertices + np.where(cuts, 0, swelling * mesh.normals()), triangles, cuts)


def _chunks(body: Body) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The corner of each, and the shares of its cells. Neighbours have a layer of cells in common."""
    shares = (body.shares / body.shares.max()).astype(np.float32)  # even a speck gets a surface
    places = np.ascontiguousarray(body.places.T)
    origin = places.min(1) - 1
    chunks, inside = np.divmod(places - origin[:, None], CHUNK)
    for axis in range(3):
        shared = np.flatnonzero(inside[axis] == 0)
        chunks, inside = (np.hstack([each, each[:, shared]]) for each in (chunks, inside))
        chunks[axis, len(shares) :] -= 1
        inside[axis, len(shares) :] = CHUNK
        shares = np.r_[shares, shares[shared]]
    keys = np.ravel_multi_index(tuple(chunks), chunks.max(1) + 1)
    order, cells = keys.argsort(stable=True), np.ravel_multi_index(tuple(inside), (CHUNK + 1,) * 3)
    for own in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1):
        field = np.zeros((CHUNK + 1,) * 3, np.float32)
        field.ravel()[cells[own]] = shares[own]
        yield origin + CHUNK * chunks[:, own[0]], field


def _welded(vertices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each once, and which of those each is. A vertex is known by the edge of the grid that it lies on."""
    corners = np.floor(vertices).astype(np.int64)
    axes, corners = (vertices - corners).argmax(1), corners - corners.min(0)
    keys = 3 * np.ravel_multi_index(corners.T, corners.max(0) + 1) + axes
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    return vertices[first], index.astype(np.int32)


def _smoothed(vertices: np.ndarray, faces: np.ndarray, cuts: np.ndarray) -> np.ndarray:
    starts, ends, count = faces.ravel(), np.roll(faces, 1, axis=1).ravel(), len(vertices)
    weights = 1 / np.bincount(starts, minlength=count)[starts]
    mean = sparse.csr_array((weights.astype(np.float32), (starts, ends)), (count, count))
    moved, pinned = (vertices - vertices[0]).astype(np.float32), np.flatnonzero(cuts)
    for factor in (SHRINK, SWELL) * ROUNDS:
        steps = mean @ moved - moved
        steps.ravel()[pinned] = 0
        moved += factor * steps
    return moved + vertices[0]
