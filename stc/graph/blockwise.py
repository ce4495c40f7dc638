"""The multicut of a volume's region graph: block by block, and then of the smaller graph that they leave.

Nodes are the pieces of all sections, numbered from 0 in the sections' order.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from stc.arrays.bias import biased
from stc.fragments.links import Evidence
from stc.graph.costs import LEVEL
from stc.graph.multicut import Partition, components, greedy_multicut, multicut
from stc.graph.regions import distinct_edges
from stc.volume.boxes import Window, even_blocks

SIDE = 1024  # of a block, in px of a sheet
MORE_SECTIONS, MORE_SIDE = 4, 96  # what a block sees beyond itself
# The likelihood from which an edge across sections favours a cut. Under a half, as a merge spreads far.
ACROSS_LEVEL = 0.45
ACROSS_WEIGHT = 0.5
SUREST = 0.999
SURE = 2.5  # log odds

EvidenceOf = Callable[[int], Evidence]  # of the section with that index


@dataclass(frozen=True)
class Block:
    sections: range
    window: Window


@dataclass(frozen=True)
class Graph:
    edges: np.ndarray
    costs: np.ndarray  # of cutting each
    contact: np.ndarray

    def merged(self, groups: np.ndarray, count: int) -> "Graph":
        """Between the `count` groups that the nodes are in; -1 drops a node."""
        ends = groups[self.edges]
        kept = (ends[:, 0] != ends[:, 1]) & (ends >= 0).all(1)
        edges, edge = distinct_edges(ends[kept], max(count, 1))
        sums = (np.bincount(edge, values[kept], len(edges)) for values in (self.costs, self.contact))
        return Graph(edges, *sums)

    @classmethod
    def joined(cls, parts: list["Graph"]) -> "Graph":
        return cls(*map(np.concatenate, zip(*((p.edges, p.costs, p.contact) for p in parts), strict=True)))


@dataclass(frozen=True)
class Volume:
    """A volume's graph, of which only a few sections' evidence is in memory at a time."""

    counts: list[int]  # of each section's pieces
    evidence: EvidenceOf
    bias: float = 0.0

    @property
    def firsts(self) -> np.ndarray:
        """The first node of each section, and then the number of nodes."""
        return np.cumsum([0, *self.counts])

    def graph(self, z: int, firsts: np.ndarray) -> Graph:
        """The edges in a section and back from it. A larger contact is more evidence either way."""
        evidence = self.evidence(z)
        piece, back, other = evidence.edges.T
        levels = np.where(back, biased(ACROSS_LEVEL, -self.bias), biased(LEVEL, -self.bias))
        weights = np.sqrt(evidence.contact) * np.where(back, ACROSS_WEIGHT, 1)
        costs = (logit(levels) - logit(evidence.likelihood.clip(1 - SUREST, SUREST))) * weights
        return Graph(np.column_stack([firsts[z] + piece, firsts[z - back] + other]), costs, weights)


def lay_out(sections: int, shape: tuple[int, int], depth: int) -> list[Block]:
    """Blocks of about one size, for sheets of that shape."""
    ends = np.linspace(0, sections, -(-sections // depth) + 1).astype(int).tolist()
    return [
        Block(range(*span), window)
        for span in itertools.pairwise(ends)
        for window in even_blocks(shape, SIDE)
    ]


@dataclass(frozen=True)
class Solved(Partition):
    nodes: np.ndarray  # those that the `segments` are of


def solve_block(volume: Volume, block: Block, time_limit: float) -> Solved:
    """A block's own nodes are those whose centroid it holds. Only what is joined within it stays joined."""
    seen = range(
        max(block.sections.start - MORE_SECTIONS, 0),
        min(block.sections.stop + MORE_SECTIONS, len(volume.counts)),
    )
    firsts, nodes, own, parts = volume.firsts, [], [], []
    for z in seen:
        centroids = volume.evidence(z).centroids
        near = _holds(block.window, centroids, MORE_SIDE)
        nodes.append(firsts[z] + np.flatnonzero(near))
        own.append(_holds(block.window, centroids[near], 0) & (z in block.sections))
        known, graph = np.concatenate(nodes), volume.graph(z, firsts)
        kept = np.isin(graph.edges, known).all(1)
        parts.append(Graph(np.searchsorted(known, graph.edges[kept]), graph.costs[kept], graph.contact[kept]))
    is_own, graph = np.concatenate(own), Graph.joined(parts)
    partition = _solve(len(known), graph, time_limit)
    first, second = partition.segments[graph.edges.T]
    groups = components(len(known), graph.edges[(first == second) & is_own[graph.edges].all(1)])
    segments = np.unique(groups[is_own], return_inverse=True)[1]
    return Solved(segments, partition.status, partition.objective, partition.bound, known[is_own])


def join_blocks(volume: Volume, blocks: list[Solved], time_limit: float) -> Partition:
    """Each node's neuron. The status is the worst of all the solves, and objective and bound their sums."""
    firsts, count = volume.firsts, 0
    groups = np.zeros(firsts[-1], np.int64)
    for block in blocks:
        groups[block.nodes] = count + block.segments
        count += int(block.segments.max(initial=-1)) + 1
    solves: list[Partition] = [*blocks]
    if len(blocks) > 1:
        parts = [volume.graph(z, firsts).merged(groups, count) for z in range(len(volume.counts))]
        solves.append(_solve(count, Graph.joined(parts).merged(np.arange(count), count), time_limit))
        groups = solves[-1].segments[groups]
    return Partition(
        groups,
        "optimal" if all(each.status == "optimal" for each in solves) else "time_limit",
        sum(each.objective for each in solves),
        sum(each.bound for each in solves),
    )


def _holds(window: Window, points: np.ndarray, margin: int) -> np.ndarray:
    lower, upper = np.array([(side.start, side.stop) for side in window]).T
    return ((points >= lower - margin) & (points < upper + margin)).all(1)


def _solve(size: int, graph: Graph, time_limit: float) -> Partition:
    """Contracts what is sure, and solves the rest exactly.

    An edge is sure if it attracts strongly and a greedy solution joins it too. Predictor alone will not do:
    a piece that merges two neurons of its section is a sure match for both in the next.
    """
    if not size:
        return Partition(np.zeros(0, int), "optimal", 0.0, 0.0)
    greedy = greedy_multicut(size, graph.edges, graph.costs)
    first, second = greedy[graph.edges.T]
    nodes = components(size, graph.edges[(first == second) & (graph.costs > SURE * graph.contact)])
    count = int(nodes.max()) + 1
    rest = graph.merged(nodes, count)
    start = greedy[np.unique(nodes, return_index=True)[1]]
    partition = multicut(count, rest.edges, rest.costs, start=start, time_limit=time_limit)
    return Partition(partition.segments[nodes], partition.status, partition.objective, partition.bound)
