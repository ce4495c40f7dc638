"""A neuron's centre lines, after TEASAR (Sato et al. 2000): cheap paths along the middle of its inside.

TEASAR runs each path into the furthest corner, and takes all that lies outside a margin for a branch. Here a
branch must be longer than it is thick, and its end goes straight on from where the neurite's axis ends.
"""

from dataclasses import dataclass

import numpy as np
from scipy.spatial import KDTree

from stc.arrays.compiled import compiled
from stc.shapes.interiors import NONE, Interior
from stc.shapes.meshes import Mesh
from stc.shapes.solids import Solid

FINEST = 30.0  # nm, the least side of a cell
CELLS_ACROSS, MOST_CELLS = 14, 2**21  # in the mean radius of a thick neuron, and in all of it
SHORTEST = 150.0  # nm by which a branch must stand out from its parent
SLENDER = 1.7  # radii of its base by which it must do so; the flank of a flat dendrite reaches 1.3
END, CUT_END = 1.5, 4.0  # radii from a tip at which the axis ends; and where it leaves the tissue at a slant
TUBE = 0.6  # of the membrane that faces across a tube, at most this share faces along it
SOMA, SURE_SOMA = 900.0, 2000.0  # nm: the least radius of a round swelling that is a soma; and of anything
ROUGH = 1.1  # times its radius, out to which a node accounts for a rough membrane
SMOOTHING = 6  # rounds, which take the grid's zigzag out of the length
ROOT = -1


@dataclass(frozen=True)
class Skeleton:
    """It has a tree for each connected part, rooted in the soma or else at the thickest end."""

    vertices: np.ndarray  # (z, y, x) in nm
    parents: np.ndarray  # each comes before its children
    radii: np.ndarray
    is_soma: np.ndarray

    @property
    def edges(self) -> np.ndarray:
        children = np.flatnonzero(self.parents != ROOT)
        return np.column_stack([self.parents[children], children])

    @property
    def cable(self) -> float:
        return float(np.linalg.norm(np.subtract(*self.vertices[self.edges.T]), axis=1).sum())


def skeleton_of(solid: Solid, mesh: Mesh) -> Skeleton:
    """A radius is the distance to the membrane of the `mesh`."""
    tracing = _Tracing(solid, mesh)
    tracing.add_branches()
    tracing.add_stumps()
    somata = [root for root in range(len(tracing.roots)) if tracing.finish(root)]
    vertices, radii = np.array(tracing.vertices), np.array(tracing.radii)
    order, parents = _rooted(np.array(tracing.parents), radii, somata)
    return Skeleton(vertices[order], parents, radii[order], np.isin(order, somata))


class _Tracing:
    """The trees as they grow. Their first nodes are the deepest points of the neuron's parts."""

    def __init__(self, solid: Solid, mesh: Mesh) -> None:
        is_membrane = np.ones(len(mesh.vertices), bool) if mesh.cuts is None else ~mesh.cuts.any(1)
        membrane = mesh.vertices[is_membrane] if is_membrane.any() else mesh.vertices
        self.normals = mesh.normals()[is_membrane] if is_membrane.any() else 0 * membrane
        radius = 2 * solid.volume / np.linalg.norm(mesh.face_normals, axis=1).sum()
        side = max(FINEST, radius / CELLS_ACROSS, (solid.volume / MOST_CELLS) ** (1 / 3))
        self.solid, self.membrane = solid, KDTree(membrane, balanced_tree=False, compact_nodes=False)
        self.inside = inside = Interior(solid, side, membrane)
        parts, self.towards, self.lengths = inside.paths()
        roots, extents = np.flatnonzero(self.towards == NONE), np.zeros(len(parts))
        np.maximum.at(extents, parts, self.lengths)
        # A speck has no axis, and no skeleton unless it is all there is.
        self.roots = roots[extents[roots] >= min(SHORTEST / 2, extents.max())]
        tips = inside.rim[np.isin(parts[inside.rim], self.roots)]
        self.tips = tips[np.argsort(-self.lengths[tips], stable=True)]
        self.distances, self.nearest = np.full(len(parts), np.inf), np.full(len(parts), NONE)
        self.vertices, self.radii = [*inside.points[self.roots]], [*inside.depths[self.roots]]
        self.parents, self.headings = [ROOT] * len(self.roots), [np.zeros(3)] * len(self.roots)
        self.axes = [self._axis_at(root) for root in range(len(self.roots))]
        for root, (axis, along) in enumerate(self.axes):
            self._cover(root, centre := self.vertices[root])
            for direction in (axis, -axis) if along <= TUBE else ():
                end = self._end_of_ray(centre, direction)
                if np.linalg.norm(end - centre) < 2 * self.radii[root]:  # the rim of that end is no branch
                    self._cover(root, end)
                    self._pass_cut(root, end, direction)

    def add_branches(self) -> None:
        """The furthest tip comes first."""
        shortest = max(SHORTEST, 3.5 * self.inside.body.spacing.min())  # less may be the steps of the grid
        needed = np.maximum(shortest, SLENDER * self.inside.depths)
        while (index := _next_branch(self.tips, self.towards, self.nearest, self.lengths, needed)) != NONE:
            path, self.tips = [self.tips[index]], self.tips[index + 1 :]
            while self.nearest[cell := self.towards[path[-1]]] == NONE:
                path.append(cell)
            self._add_branch(np.array(path[::-1]))

    def add_stumps(self) -> None:
        """Draws a thick shaft to its end where the path has turned off into a spine just before that."""
        vertices, radii, headings = map(np.array, (self.vertices, self.radii, self.headings))
        ahead = vertices + headings * (ROUGH * radii + SHORTEST)[:, None]
        nodes = np.flatnonzero((radii > SHORTEST) & self.solid.holds(ahead))
        nodes = nodes[np.argsort(-radii[nodes], stable=True)]
        for node, cell in zip(nodes.tolist(), self.inside.cells_at(ahead[nodes]), strict=True):
            if self.nearest[cell] == NONE and self.inside.depths[cell] > radii[node] / 8:
                self._add_end(node, headings[node])

    def finish(self, root: int) -> bool:
        """Draws the axis through a root where no branch has. Returns whether the root is a soma."""
        radius, (axis, along) = self.radii[root], self.axes[root]
        offsets = np.array(self.vertices) - self.vertices[root]
        is_within = np.append(np.linalg.norm(offsets, axis=1) < 0.9 * radius, False)  # the last is for `ROOT`
        leaving = _unit(offsets[~is_within[:-1] & is_within[self.parents]])  # the directions of its branches
        is_soma = radius >= SURE_SOMA
        if SOMA <= radius < SURE_SOMA and along > TUBE / 3:
            thick = self.inside.points[self.inside.depths > 0.6 * radius]
            distances = np.linalg.norm(thick - self.vertices[root], axis=1) / radius
            is_soma = not ((distances > 1.2) & (distances < END)).any()  # a thick dendrite stays thick
        directions = []
        if not len(leaving) or (along <= TUBE and not is_soma):
            directions = [axis, -axis]
        elif (leaving @ leaving[0] > 0.5).all() and not is_soma:
            directions = [-_unit(leaving.mean(0))]
        for direction in directions:
            if (leaving @ direction < 0.6).all():
                self._add_end(root, direction)
        return is_soma

    def _axis_at(self, node: int) -> tuple[np.ndarray, float]:
        """The direction that least of the membrane near a node faces, and how much does against the next."""
        normals = self.normals[
            self.membrane.query_ball_point(self.vertices[node], END * self.radii[node] + FINEST)
        ]
        facing, axes = np.linalg.eigh(normals.T @ normals)
        return axes[:, 0], facing[0] / max(facing[1], 1e-9)

    def _add_branch(self, path: np.ndarray) -> None:
        """The `path` has the cells from the rim of the trees to a tip."""
        inside, parent = self.inside, int(self.nearest[self.towards[path[0]]])
        widest = 2.5 * inside.depths[path[0]]  # a deeper cell is the parent's, and no end of this branch
        while parent < len(self.roots) and self.towards[cell := self.towards[path[0]]] != NONE:
            path = np.r_[cell, path]  # a root has no axis yet, so the path must find it
        points, depths, start = inside.points[path], inside.depths[path], self.vertices[parent]
        to_tip, step = np.linalg.norm(points - points[-1], axis=1), inside.body.spacing.min()
        last = int(np.argmax((to_tip <= END * depths + step) & (depths <= widest) | (to_tip == 0)))
        # Where a neurite leaves the tissue at a slant, the path goes on along the cut, but the axis does not.
        if (at_cut := inside.at_cut(path))[last] and len(within := np.flatnonzero(~at_cut[:last])):
            last = within[-1] + 1 if to_tip[within[-1]] <= CUT_END * (depths[within[-1]] + step) else last
        count = max(round(float(np.linalg.norm(points[0] - start) / step)), 1)
        line = np.vstack([np.linspace(start, points[0], count, endpoint=False), points[: last + 1]])
        for _ in range(SMOOTHING):
            line[1:-1] = line[1:-1] / 2 + (line[:-2] + line[2:]) / 4
        radii, nodes = self.membrane.query(line[1:])[0], np.arange(len(line) - 1) + len(self.parents)
        behind = np.arange(1, len(line)) - np.ceil(radii / step).clip(4).astype(int)
        self.vertices += [*line[1:]]
        self.radii += [*radii]
        self.parents += [parent, *nodes[:-1]]
        self.headings += [*_unit(line[1:] - line[behind.clip(0)])]
        # The cells beyond the axis are covered too, so that no corner comes back as a branch.
        names = np.r_[nodes, np.full(len(path) - last - 1, nodes[-1])]
        centres, radii = np.vstack([line[1:count], points]), np.r_[radii[: count - 1], depths]
        inside.spread(centres, ROUGH * radii, names, step / 2, self.distances, self.nearest)
        # The path has begun to bend towards its tip, so the membrane of a tube tells the direction better.
        heading, (axis, along) = self.headings[-1], self._axis_at(nodes[-1])
        is_tube = along <= TUBE and abs(axis @ heading) > 0.5
        self._add_end(nodes[-1], np.copysign(1, axis @ heading) * axis if is_tube else heading)

    def _add_end(self, node: int, direction: np.ndarray) -> None:
        self.vertices.append(end := self._end_of_ray(self.vertices[node], direction))
        self.radii.append(self.membrane.query(end)[0])
        self.parents.append(node)
        self.headings.append(np.zeros(3))
        self._cover(node, end)
        self._pass_cut(node, end, direction)

    def _pass_cut(self, node: int, end: np.ndarray, direction: np.ndarray) -> None:
        """A neurite that is cut at a slant leaves a wedge, which belongs to the axis beyond the cut."""
        if not self.solid.is_imaged(end + direction * max(self.solid.voxel)):
            self.tips = self.tips[self.nearest[self.tips] == NONE]
            offsets = (self.inside.points[self.tips] - end) / max(self.radii[node], FINEST)
            along = (offsets @ direction).clip(-END, CUT_END)
            self.tips = self.tips[np.linalg.norm(offsets - np.outer(along, direction), axis=1) > END]

    def _cover(self, node: int, end: np.ndarray) -> None:
        """Gives a node the cells within its radius of the line from it to `end`."""
        radius, step = ROUGH * self.radii[node], self.inside.body.spacing.min()
        count = 1 + round(3 * float(np.linalg.norm(end - self.vertices[node])) / max(radius, step))
        balls = np.linspace(self.vertices[node], end, count), np.full(count, radius), np.full(count, node)
        self.inside.spread(*balls, step / 2, self.distances, self.nearest)

    def _end_of_ray(self, start: np.ndarray, direction: np.ndarray) -> np.ndarray:
        """The last point of the solid on a straight line."""
        steps = direction * min(self.solid.voxel) / 2 * np.arange(256)[:, None]
        while (is_inside := self.solid.holds(start + steps)).all() and direction.any():
            start = start + steps[-1]
        return start + steps[max(int(is_inside.argmin()) - 1, 0)]


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / np.linalg.norm(vectors, axis=-1, keepdims=True).clip(1e-9)


@compiled
def _next_branch(
    tips: np.ndarray, towards: np.ndarray, nearest: np.ndarray, lengths: np.ndarray, needed: np.ndarray
) -> int:
    """The index of the first tip that stands out from the trees by what is `needed` at its base."""
    for index in range(len(tips)):
        base = tips[index]
        while nearest[base] == NONE:
            base = towards[base]
        if lengths[tips[index]] - lengths[base] > needed[base]:
            return index
    return NONE


def _rooted(parents: np.ndarray, radii: np.ndarray, somata: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """An order of the nodes, and each one's parent in that. A tree with no soma starts at an end."""
    trees = np.arange(len(parents))
    for node in np.flatnonzero(parents != ROOT).tolist():
        trees[node] = trees[parents[node]]
    # The radius at a closed end is about 0, so the node before it tells how thick the end is.
    ends = np.setdiff1d(np.flatnonzero(~np.isin(trees, somata)), parents)
    ends = ends[np.argsort(-radii[parents[ends]], stable=True)]
    first, turned = [*somata], parents.copy()
    for node in ends[np.unique(trees[ends], return_index=True)[1]].tolist():
        before = ROOT
        while node != ROOT:
            first.append(node)
            turned[node], before, node = before, node, parents[node]
    order = np.r_[first, np.setdiff1d(np.arange(len(parents)), first)]
    return order, np.append(order.argsort(), ROOT)[turned[order]]
