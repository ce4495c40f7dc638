"""An exact minimum cut on the pixel grid: log odds per pixel, and a price per pair of unlike 4-neighbours."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import sparse, special
from scipy.sparse import csgraph

from stc.arrays.bias import biased
from stc.arrays.labels import without_specks
from stc.config import Config
from stc.methods.protocol import Guess, Method

UNITS_PER_NAT = 100  # the flow solver takes integers


@dataclass(frozen=True)
class GraphCut(Method[np.ndarray, Guess]):
    level: float
    smoothness: float
    min_size: float  # px

    def prepare(self, probabilities: torch.Tensor, image: np.ndarray | None) -> np.ndarray:
        return special.logit(probabilities.cpu().numpy().clip(0.005, 0.995))

    def solve(self, problem: np.ndarray, config: Config) -> Guess:
        gain = np.rint((problem - special.logit(biased(self.level, -config.bias))) * UNITS_PER_NAT)
        return Guess(minimum_cut(gain.astype(np.int32), round(self.smoothness * UNITS_PER_NAT)))

    def render(self, problem: np.ndarray, solution: Guess) -> np.ndarray:
        return without_specks(solution.membranes, self.min_size)


def minimum_cut(gain: np.ndarray, price: int) -> np.ndarray:
    """Finds the mask that maximises the sum of its `gain` less `price` times the length of its outline."""
    # A pixel whose gain outweighs all its undecided neighbours is settled, and then pulls on them in turn.
    # A few rounds of that leave the flow solver only thin bands along the outlines.
    side = np.zeros(gain.shape, np.int32)
    for _ in range(4):
        pull = gain + price * _neighbour_sum(side)
        settled = (side == 0) & (abs(pull) > price * _neighbour_sum(side == 0))
        side[settled] = np.sign(pull[settled])
    free = side == 0
    pull = (gain + price * _neighbour_sum(side))[free]

    source, sink = len(pull), len(pull) + 1
    node = np.cumsum(free).reshape(free.shape) - 1
    down, across = free[:-1] & free[1:], free[:, :-1] & free[:, 1:]
    u, v = np.r_[node[:-1][down], node[:, :-1][across]], np.r_[node[1:][down], node[:, 1:][across]]
    tails = np.r_[u, v, np.where(pull > 0, source, node[free])]
    heads = np.r_[v, u, np.where(pull > 0, node[free], sink)]
    capacities = np.r_[np.full(2 * len(u), price), abs(pull)].astype(np.int32)
    network = sparse.csr_array((capacities, (tails, heads)), shape=(sink + 1, sink + 1))

    spare = (network - csgraph.maximum_flow(network, source, sink).flow) > 0
    reached = np.zeros(sink + 1, bool)
    reached[csgraph.breadth_first_order(spare, source, return_predecessors=False)] = True
    mask = side > 0
    mask[free] = reached[:source]
    return mask


def _neighbour_sum(values: np.ndarray) -> np.ndarray:
    padded = np.pad(values.astype(np.int32), 1)
    return padded[:-2, 1:-1] + padded[2:, 1:-1] + padded[1:-1, :-2] + padded[1:-1, 2:]
