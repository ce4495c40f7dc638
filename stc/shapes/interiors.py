"""The inside of a neuron as a graph of cells, with each cell's depth below the membrane."""

import itertools

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stc.arrays.compiled import compiled
from stc.shapes.bodies import Body
from stc.shapes.solids import Solid

STEPS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
CENTRING = 4  # a step costs its length over this power of its depth, which keeps a path on the axis
NONE = -1


class Interior:
    """The edge of the tissue is no membrane, so a neuron is as deep at a cut as it is elsewhere."""

    def __init__(self, solid: Solid, side: float, membrane: np.ndarray) -> None:
        """Its cells measure about `side` nm. `membrane` has points in nm."""
        self.body = body = Body.of(solid, side)
        self.points, sides = body.in_nm(body.places), body.places.max(0).astype(np.int64) + 2
        self.strides = np.array([sides[1] * sides[2], sides[2], 1])
        self.keys = body.places @ self.strides
        self.neighbours = _neighbours(self.keys, STEPS @ self.strides)  # a cell or `NONE` for each step
        self.rim = np.flatnonzero(self.neighbours.min(1) == NONE)
        self.at_cut, self.depths = np.zeros(len(self.keys), bool), np.full(len(self.keys), np.inf)
        for step in np.r_[np.eye(3), -np.eye(3)] * body.spacing if solid.is_cut else ():
            self.at_cut[self.rim] |= ~solid.is_imaged(self.points[self.rim] + step)
        none = np.zeros(len(membrane), np.int64)
        self.spread(membrane, none, none, np.inf, self.depths, np.empty_like(self.keys))
        least = body.spacing.min() / 4
        self.depths[np.isinf(self.depths) | ((body.shares < 0.25) & ~self.at_cut)] = least  # it has no mesh
        self.depths = self.depths.clip(least)

    def cells_at(self, points: np.ndarray) -> np.ndarray:
        """The cell that holds each point, or `NONE`."""
        wanted = (
            np.rint((points - self.body.in_nm(np.zeros(3))) / self.body.spacing).astype(int) @ self.strides
        )
        cells = np.searchsorted(self.keys, wanted).clip(max=len(self.keys) - 1)
        return np.where(self.keys[cells] == wanted, cells, NONE)

    def spread(
        self,
        centres: np.ndarray,
        radii: np.ndarray,
        names: np.ndarray,
        furthest: float,
        distances: np.ndarray,
        nearest: np.ndarray,
    ) -> None:
        """Lowers the `distances` of cells to the surfaces of balls, which are negative within them.

        Each ball spreads from cell to cell up to `furthest`, so it never jumps over to another branch.
        A cell's `nearest` becomes the name of its ball.
        """
        balls = np.column_stack([centres, radii])
        _spread(
            self.neighbours, self.points, self.cells_at(centres), balls, names, furthest, distances, nearest
        )

    def paths(self) -> tuple[np.ndarray, np.ndarray]:
        """The deepest cell of each connected part, and for each cell the next one on its way there."""
        count, later = len(self.points), self.neighbours[:, len(STEPS) // 2 :]
        (starts, steps), slowness = np.nonzero(later != NONE), self.depths**-CENTRING
        ends, lengths = (
            later[starts, steps],
            np.linalg.norm(STEPS[len(STEPS) // 2 :] * self.body.spacing, axis=1),
        )
        costs = lengths[steps] * (slowness[starts] + slowness[ends])
        graph = sparse.csr_array((costs, ends, np.searchsorted(starts, np.arange(count + 1))), (count, count))
        parts = csgraph.connected_components(graph, directed=False)[1]
        deepest = np.zeros(parts.max() + 1)
        np.maximum.at(deepest, parts, self.depths)
        cells = np.flatnonzero(self.depths == deepest[parts])
        roots = cells[np.unique(parts[cells], return_index=True)[1]]
        return roots, csgraph.dijkstra(graph, False, roots, True, min_only=True)[1].clip(NONE)


@compiled
def _spread(
    neighbours: np.ndarray,
    points: np.ndarray,
    seeds: np.ndarray,
    balls: np.ndarray,
    names: np.ndarray,
    furthest: float,
    distances: np.ndarray,
    nearest: np.ndarray,
) -> None:
    queue = [(np.int64(seeds[ball]), np.int64(ball), np.inf) for ball in range(len(seeds))]
    is_first = True
    while queue:
        following = [queue[0] for _ in range(0)]
        for cell, ball, reached in queue:
            if not is_first and distances[cell] < reached:
                continue
            for step in range(1 if is_first else neighbours.shape[1]):
                other = cell if is_first else np.int64(neighbours[cell, step])
                if other == NONE:
                    continue
                square = 0.0
                for axis in range(3):
                    square += (points[other, axis] - balls[ball, axis]) ** 2
                distance = np.sqrt(square) - balls[ball, 3]
                if distance < distances[other] and (is_first or distance < furthest):
                    distances[other], nearest[other] = distance, names[ball]
                    following.append((other, ball, distance))
        queue, is_first = following, False


@compiled
def _neighbours(keys: np.ndarray, offsets: np.ndarray) -> np.ndarray:
    found, reached = np.full((len(keys), len(offsets)), NONE, np.int32), np.zeros(len(offsets), np.int64)
    for cell, key in enumerate(keys):
        for step, offset in enumerate(offsets):
            while reached[step] + 1 < len(keys) and keys[reached[step]] < key + offset:
                reached[step] += 1
            if keys[reached[step]] == key + offset:
                found[cell, step] = reached[step]
    return found
