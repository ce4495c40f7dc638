"""A neuron's centre lines, by TEASAR (Sato et al. 2000). Only this module knows bioimage-cpp."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree

from stc.shapes.bodies import Body
from stc.shapes.meshes import Mesh

LARGEST_BOX = 2**24  # cells; a neuron whose box has more is traced on a coarser grid
# A path accounts for all that lies within so many of its radii, and so many nm more.
REACH, MORE = 2.0, 100.0
SMOOTHING = 6  # rounds, which take the grid's zigzag out of the length
ROOT = -1


@dataclass(frozen=True)
class Skeleton:
    """A tree for each connected part, with its root at a tip. A parent comes before its children."""

    vertices: np.ndarray  # (z, y, x) in nm
    parents: np.ndarray
    radii: np.ndarray

    @property
    def edges(self) -> np.ndarray:
        children = np.flatnonzero(self.parents != ROOT)
        return np.column_stack([self.parents[children], children])

    @property
    def cable(self) -> float:
        return float(np.linalg.norm(np.subtract(*self.vertices[self.edges.T]), axis=1).sum())


def skeleton_of(body: Body, mesh: Mesh) -> Skeleton:
    """A radius is the distance to the `mesh`."""
    from bioimage_cpp.skeleton import teasar

    while np.prod(np.ptp(body.places, axis=0) + 3.0) > LARGEST_BOX:
        body = body.coarser(np.where(body.spacing < 1.5 * body.spacing.min(), 2, 1).tolist())
    corner = body.places.min(0) - 1
    mask = np.zeros(body.places.max(0) - corner + 2, np.uint8)
    mask[*(body.places - corner).T] = 1
    found, edges, _ = teasar(mask, spacing=body.spacing.tolist(), scale=REACH, constant=MORE)
    vertices, count = body.in_nm(found / body.spacing + corner), len(found)
    graph = sparse.csr_array((np.ones(len(edges)), edges.T.astype(np.int64)), (count, count))
    graph = graph + graph.T
    degrees = graph.sum(1)
    for _ in range(SMOOTHING):
        vertices[degrees == 2] = (vertices / 2 + graph @ vertices / 4)[degrees == 2]
    order, parents = _rooted(graph, degrees)
    radii = KDTree(mesh.vertices, balanced_tree=False).query(vertices[order])[0]
    return Skeleton(vertices[order], parents, radii)


def _rooted(graph: sparse.csr_array, degrees: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An order of the nodes, and each one's parent as a place in that."""
    top, by_degree = len(degrees), degrees.argsort(stable=True)
    parts = csgraph.connected_components(graph, directed=False)[1]
    roots = by_degree[np.unique(parts[by_degree], return_index=True)[1]]
    starts, ends = np.hstack([graph.nonzero(), [np.full(len(roots), top), roots]])
    joined = sparse.csr_array((np.ones(len(starts)), (starts, ends)), (top + 1, top + 1))
    order, parents = csgraph.depth_first_order(joined, top)
    places = np.empty(top + 1, np.int64)
    places[order] = np.arange(ROOT, top)
    return order[1:], places[parents[order[1:]]]
