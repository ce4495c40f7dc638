"""The inside of a neuron as a graph of cells, with each cell's depth below the membrane."""

import itertools
import math

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from stc.arrays.compiled import compiled
from stc.shapes.bodies import Body
from stc.shapes.solids import Solid

STEPS = np.array([step for step in itertools.product((-1, 0, 1), repeat=3) if any(step)])
FACES = np.flatnonzero(abs(STEPS).sum(1) == 1)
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
        self.neighbours = np.full((len(self.keys), len(STEPS)), NONE, np.int32)  # a cell for each step
        _find_neighbours(self.keys, STEPS @ self.strides, np.zeros(len(STEPS), np.int64), self.neighbours)
        self._queue = np.full((2, len(self.keys)), NONE)
        self.rim = np.flatnonzero(np.min([self.neighbours[:, step] for step in FACES], 0) == NONE)
        self.solid, self.depths = solid, np.full(len(self.keys), np.inf)
        none = np.zeros(len(membrane), np.int64)
        self.spread(membrane, none, none, np.inf, self.depths, np.empty_like(self.keys))
        least = body.spacing.min() / 4
        self.depths = np.where(np.isinf(self.depths), least, self.depths.clip(least))
        # A process that is too thin for the mesh has no membrane near it. A cell at a cut is only clipped.
        thin = np.flatnonzero((body.shares < 0.25) & (self.depths > body.spacing.max()))
        self.depths[thin[~self.at_cut(thin)]] = least

    def at_cut(self, cells: np.ndarray) -> np.ndarray:
        """Whether each lies at the edge of the tissue."""
        beside = self.points[cells] + (STEPS[FACES] * self.body.spacing)[:, None]
        return self.solid.is_imaged(beside).sum(0) < len(FACES)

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
        seeds, balls = self.cells_at(centres), np.column_stack([centres, radii])
        _spread(self.neighbours, self.points, seeds, balls, names, furthest, distances, nearest, *self._queue)

    def paths(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For each cell: the deepest one of its part, the next on its way there, and that way's length."""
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
        towards = csgraph.dijkstra(graph, False, roots, True, min_only=True)[1].clip(NONE)
        ahead = np.where(towards == NONE, np.arange(count), towards)
        ways = np.linalg.norm(self.points - self.points.take(ahead, 0), axis=1)
        while (further := ways[ahead]).any():  # each round doubles the steps that are summed
            ways, ahead = ways + further, ahead[ahead]
        return roots[parts], towards, ways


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
    queue: np.ndarray,
    offers: np.ndarray,
) -> None:
    """`queue` is a ring of cells. `offers` has the ball that each of them passes on, and else `NONE`."""
    head, tail = -len(seeds), 0
    while head < tail:
        is_seed = head < 0
        if is_seed:
            ball = head + len(seeds)
            cell = seeds[ball]
        else:
            cell = queue[head % len(queue)]
            ball, offers[cell] = offers[cell], NONE
        head += 1
        for step in range(1 if is_seed else neighbours.shape[1]):
            other = cell if is_seed else neighbours[cell, step]
            if other == NONE:
                continue
            square = 0.0
            for axis in range(3):
                square += (points[other, axis] - balls[ball, axis]) * (
                    points[other, axis] - balls[ball, axis]
                )
            distance = math.sqrt(square) - balls[ball, 3]
            if distance < distances[other] and (is_seed or distance < furthest):
                if offers[other] == NONE:
                    queue[tail % len(queue)], tail = other, tail + 1
                distances[other], nearest[other], offers[other] = distance, names[ball], ball


@compiled
def _find_neighbours(keys: np.ndarray, offsets: np.ndarray, reached: np.ndarray, found: np.ndarray) -> None:
    for cell in range(len(keys)):
        for step in range(len(offsets)):
            key = keys[cell] + offsets[step]
            while reached[step] + 1 < len(keys) and keys[reached[step]] < key:
                reached[step] += 1
            if keys[reached[step]] == key:
                found[cell, step] = reached[step]
