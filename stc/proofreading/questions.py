"""A question is the pair of points where an answer should help most: a likely error, between large parts."""

from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph
from scipy.spatial import KDTree
from scipy.special import expit, logit, xlogy

from stc.graph.costs import probabilities_of
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph, distinct_edges, inner_points, places_of
from stc.proofreading.corrections import MERGE, SPLIT, Correction, Point, of_kind
from stc.proofreading.splitting import FAR

SIZE_POWER = 0.5  # of the gain; under 1, as a large boundary that looks sure nearly always is
# The log odds of an error, regressed on linked validation sections: at an even boundary, and how they fall
# with the mean and the least log odds of the boundaries between two neurons.
ERROR_ODDS, OF_MEAN, OF_LEAST = -1.2, 1.25, 0.4
LEAST_DOUBT = 0.0002  # the chance of an error under which nothing is asked
LOOSE_DOUBT = 0.01  # and under which even a loose end waits for its turn
HOPS = 2  # edges by which a point may lie off the boundary in doubt
SOLID = 8  # px from its rim; in a single section, a fragment that is so deep is no stray one
WELL_INSIDE = 4  # px from a membrane, from which a mark leaves no doubt about its neuron
TWO_VIEWS = 0.1  # the worth of a question whose marks lie in two sections, as it is much harder to answer
FRAME = 12  # px from the section's edge within which a mark is as hard to judge, as half its context is gone
TORN = 3.0  # how much a pull from another side counts against one from its own
FAR_ID = 1e9  # px that a step in the rank of the id counts for, where the nearest fragment is looked for


@dataclass(frozen=True, order=True)
class Question:
    priority: float
    a: Point
    b: Point


def best_question(
    graph: RegionGraph,
    points: np.ndarray,
    ids: np.ndarray,
    corrections: Sequence[Correction],
    id_at: Callable[[Point], int],
    skipped: Collection[tuple[Point, Point]],
    shape: Sequence[int],
    about: int | None = None,
) -> Question | None:
    """Returns the best open question in a scored graph, given each node's inner point and present id.

    Where it must be `about` the neuron of one id, the places at which that ends come first.
    """
    graph = graph.with_edge_stats(
        odds=logit(probabilities_of(graph)), weight=np.sqrt(graph.edge_stat("contact"))
    )
    if not len(graph.edges):
        return None
    known, neurons = np.unique(np.r_[0, ids], return_inverse=True)
    neurons, rank = neurons[1:], dict(zip(known.tolist(), range(len(known)), strict=True))

    def neuron_at(point: Point) -> int:
        return rank.get(id_at(point), 0)

    apart = [
        (neuron_at(a), neuron_at(b)) for each in of_kind(corrections, SPLIT) for a in each.a for b in each.b
    ]
    ties = _ties(points, neurons, of_kind(corrections, MERGE), neuron_at)
    found = _missed_merges(graph, neurons, apart), _missed_splits(graph, neurons, ties)
    tree = found[1][0]
    edges, chance, first, second = map(np.concatenate, zip(*found, strict=True))
    gain = xlogy(first + second, first + second) - xlogy(first, first) - xlogy(second, second)  # in VoI
    priority = np.where(chance >= LEAST_DOUBT, chance * gain.clip(0) ** SIZE_POWER, 0)
    priority = np.where(graph.edge_stat("across")[edges] > 0, TWO_VIEWS * priority, priority)
    at_frame = (np.minimum(points[:, 1:], shape - points[:, 1:] - 1) < FRAME).any(1)
    priority = np.where(at_frame[graph.edges[edges]].any(1), TWO_VIEWS * priority, priority)
    if about is not None:
        is_end = _loose_ends(graph, ids == about)[graph.edges[edges]].any(1) & (chance >= LOOSE_DOUBT)
        is_end[len(found[0][0]) :] = False
        priority = (priority + priority.max(initial=0) * is_end) * (ids[graph.edges[edges]] == about).any(1)
    for best in np.argsort(-priority, stable=True)[: np.count_nonzero(priority)]:
        ends, sides = graph.edges[edges[best]], neurons
        if neurons[ends[0]] == neurons[ends[1]]:
            sides = components(len(neurons), np.vstack([ties, graph.edges[tree[tree != edges[best]]]]))
        a, b = map(tuple, points[_firmest(graph, sides, ends)].tolist())
        if (a, b) not in skipped and (b, a) not in skipped:
            return Question(float(priority[best]), a, b)
    return None


def _loose_ends(graph: RegionGraph, own: np.ndarray) -> np.ndarray:
    """Tells which of a neuron's nodes have a profile that ends towards the earlier or the later sections."""
    z, edges = places_of(graph.ids)[0], graph.edges[own[graph.edges].all(1)]
    is_flat = np.equal(*z[edges.T])
    profiles, (earlier, later) = components(len(graph), edges[is_flat]), edges[~is_flat].T
    goes_on = np.isin(profiles, profiles[earlier]) | (z == z.max())
    return own & ~(goes_on & (np.isin(profiles, profiles[later]) | (z == z.min())))


def _firmest(graph: RegionGraph, sides: np.ndarray, ends: np.ndarray) -> list[int]:
    """Returns for each end of an edge the fragment in its section that most surely belongs to its side.

    A doubtful edge often ends in a stray fragment. The truth about that would not hold for the whole side.
    """
    attractive = graph.edge_stats["odds"] < 0
    edges = graph.edges[attractive]
    pull = (-graph.edge_stats["odds"] * graph.edge_stats["weight"])[attractive]
    within = sides[edges[:, 0]] == sides[edges[:, 1]]
    firmness = np.bincount(edges.ravel(), np.where(within, pull, -TORN * pull).repeat(2), len(sides))
    edges, found, (points, depths) = edges[within], [], inner_points(graph)
    is_solid = (depths >= SOLID) & (np.ptp(points[:, 0]) == 0)
    for end in ends:
        near = np.arange(len(sides)) == end
        for _ in range(0 if is_solid[end] else HOPS):
            near[edges[near[edges].any(1)]] = True
        is_shown = near & (points[:, 0] == points[end, 0])
        near = is_shown & (depths >= min(WELL_INSIDE, depths[is_shown].max()))
        found.append(int(np.flatnonzero(near)[firmness[near].argmax()]))
    return found


Candidates = tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]  # edge, chance of an error, the two sizes


def _missed_merges(graph: RegionGraph, neurons: np.ndarray, apart: Sequence[tuple[int, int]]) -> Candidates:
    """Returns for each two neurons that meet their least likely boundary that one section shows well."""
    count, ends = int(neurons.max()) + 1, neurons[graph.edges]
    between = np.flatnonzero((ends[:, 0] != ends[:, 1]) & (ends > 0).all(1))
    between = between[graph.edge_stats["odds"][between].argsort(stable=True)]
    pairs, pair = distinct_edges(ends[between], count)
    least, weights = between[np.unique(pair, return_index=True)[1]], graph.edge_stats["weight"][between]
    depths = inner_points(graph)[1][graph.edges[between]].min(1)
    order = np.argsort((graph.edge_stat("across")[between] > 0) * 2 + (depths < WELL_INSIDE), stable=True)
    edges = between[order[np.unique(pair[order], return_index=True)[1]]]
    mean = np.bincount(pair, graph.edge_stats["odds"][between] * weights) / np.bincount(pair, weights)
    settled = np.isin(pairs @ [count, 1], np.sort(np.reshape(apart, (-1, 2))) @ [count, 1])
    chance = expit(ERROR_ODDS - OF_MEAN * mean - OF_LEAST * graph.edge_stats["odds"][least]) * ~settled
    first, second = np.bincount(neurons, graph.node_stats["pixels"])[pairs.T]
    return edges, chance, first, second


def _missed_splits(graph: RegionGraph, neurons: np.ndarray, ties: np.ndarray) -> Candidates:
    """Returns the tree of least likely boundaries by which each neuron hangs together. Any may be wrong."""
    groups, ends = components(len(neurons), ties), neurons[graph.edges]
    count, nodes = int(groups.max()) + 1, groups[graph.edges]
    inside = np.flatnonzero((ends[:, 0] == ends[:, 1]) & (ends[:, 0] > 0) & (nodes[:, 0] != nodes[:, 1]))
    inside = inside[graph.edge_stats["odds"][inside].argsort(stable=True)]
    inside = inside[np.sort(np.unique(distinct_edges(nodes[inside], count)[1], return_index=True)[1])]
    # With its place in that order as its weight, an edge of the tree tells which it is.
    ranked = sparse.csr_array((np.arange(1.0, len(inside) + 1), nodes[inside].T), (count, count))
    edges = inside[csgraph.minimum_spanning_tree(ranked).data.astype(int) - 1]
    below, total = _sizes_below(nodes[edges], np.bincount(groups, graph.node_stats["pixels"]))
    return edges, expit(ERROR_ODDS + graph.edge_stats["odds"][edges]), below, total - below


def _sizes_below(forest: np.ndarray, sizes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns for each edge of a forest the size of one of its sides, and of its whole tree."""
    top, trees = len(sizes), components(len(sizes), forest)
    roots = np.unique(trees, return_index=True)[1]
    edges = np.vstack([forest, np.column_stack([roots, np.full(len(roots), top)])])
    graph = sparse.csr_array((np.ones(len(edges)), edges.T), (top + 1, top + 1))
    order, parents = csgraph.breadth_first_order(graph, top, directed=False)
    below, parent = [*sizes.tolist(), 0.0], parents.tolist()
    for node in order[:0:-1].tolist():
        below[parent[node]] += below[node]
    return np.array(below)[forest].min(1), np.bincount(trees, sizes)[trees[forest[:, 0]]]


def _ties(
    points: np.ndarray, neurons: np.ndarray, merges: Sequence[Correction], neuron_at: Callable[[Point], int]
) -> np.ndarray:
    """Returns the pairs of fragments that merges join. A point stands for its neuron's nearest fragment."""
    pairs = [(each.a[0], point) for each in merges if neuron_at(each.a[0]) for point in each.points]
    if not pairs:
        return np.zeros((0, 2), int)
    scale = [FAR_ID, FAR, 1, 1]
    places = np.array([[(neuron_at(point), *point) for point in pair] for pair in pairs])
    return KDTree(np.column_stack([neurons, points]) * scale).query(places * scale)[1]
