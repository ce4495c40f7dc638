"""The memory of the last join, on the simulated graph of a volume that is too large to segment here."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from stc.benchmark.memory import peak_bytes
from stc.graph.blockwise import Solved, join_blocks
from stc.graph.regions import RegionGraph, node_ids
from stc.volume.blocking import Blocking

# As in mouse cortex at 6 nm: 500 fragments and 3,500 edges in a million pixels, and short segments.
FRAGMENT_SIDE, RUN = 45, 15  # px; sections
BLOCK = (64, 2048, 2048)
STEPS = (
    (0, 0, 1),
    (0, 1, 0),
    (0, 1, 1),
    (1, 0, 0),
    (1, 0, 1),
    (1, 1, 0),
    (1, 1, 1),
)  # back to each neighbour


def peak_of_join(shape: tuple[int, int, int]) -> int:
    """Returns the peak bytes of the last join for a volume of that shape, in a process of its own."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_join, shape).result()


def _join(shape: tuple[int, int, int]) -> int:
    """Joins the blocks of a simulated volume, and returns the peak bytes.

    Fragments lie on a grid. A neuron is a run of one column, or of two side by side.
    """
    rows, columns = (side // FRAGMENT_SIDE for side in shape[1:])
    numbers = np.arange(rows * columns).reshape(rows, columns)
    pairs = numbers // columns * columns + (numbers % columns + 1) // 2
    starts = np.random.default_rng(0).integers(2 * RUN, size=numbers.size)

    def neurons(z: int) -> np.ndarray:
        return (z + starts[pairs]) // RUN * numbers.size + pairs

    def graph(z: int) -> RegionGraph:
        ends, costs = [], []
        for back, down, across in (step for step in STEPS if step[0] <= z):
            here, there = np.s_[down:, across:], np.s_[: rows - down, : columns - across]
            ends.append(np.c_[node_ids(z, numbers[here].ravel()), node_ids(z - back, numbers[there].ravel())])
            costs.append(np.where(neurons(z)[here] == neurons(z - back)[there], 20.0, -20.0).ravel())
        cost = np.concatenate(costs)
        return RegionGraph.of_pairs(np.vstack(ends), {"cost": cost, "weight": abs(cost) / 4})

    blocks = []
    for sections, *window in Blocking.even(
        (shape[0], rows, columns), (BLOCK[0], *[BLOCK[1] // FRAGMENT_SIDE] * 2)
    ):
        own = range(sections.start, sections.stop)
        ids = np.concatenate([node_ids(z, numbers[*window].ravel()) for z in own])
        segments = np.unique([neurons(z)[*window] for z in own], return_inverse=True)[1].ravel()
        blocks.append(Solved(segments, "optimal", 0.0, 0.0, ids))
    join_blocks(map(graph, range(shape[0])), blocks, 60)
    return peak_bytes()
