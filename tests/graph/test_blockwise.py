import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.cluster import hierarchy

from stc.graph.blockwise import join_blocks, solve_block
from stc.graph.costs import with_costs
from stc.graph.gaec import average_linkage
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph, node_ids
from stc.pipeline.solving import HALO, SIDE
from stc.volume.blocking import Blocking


def volume_of(counts, likelihood, rng, side=100):
    """Each section's graph with costs. Every node has an edge to each of its section and the one before."""
    graphs = []
    for z, count in enumerate(counts):
        edges = [(a, 0, b) for a, b in itertools.combinations(range(count), 2)]
        edges += [(a, 1, b) for a in range(count) for b in range(counts[z - 1] if z else 0)]
        judged, contact = np.array([likelihood(z, *edge) for edge in edges]), rng.uniform(5, 50, len(edges))
        a, back, b = np.array(edges, int).reshape(-1, 3).T
        stats = {"contact": contact, "apart": contact * judged, "across": back}
        links = RegionGraph.of_pairs(np.c_[node_ids(z, a), node_ids(z - back, b)], stats)
        y, x = rng.uniform(0, side, (2, count))
        boxes = {"min_y": y, "min_x": x, "max_y": y, "max_x": x}
        nodes = RegionGraph(node_ids(z, np.arange(count)), links.edges[:0], boxes, {})
        graphs.append(with_costs(RegionGraph.union([nodes, links]), 0, True)[0])
    return graphs


def solved(volume, depth, side=100):
    blocks = Blocking.even((len(volume), side, side), (depth, SIDE, SIDE), (*HALO, HALO[1]))
    each = [solve_block(volume.__getitem__, blocks.inner(n), blocks.outer(n), 10) for n in range(len(blocks))]
    return join_blocks(volume, each, 10)


def partitions(size):
    if not size:
        yield []
        return
    for rest in partitions(size - 1):
        for segment in range(max(rest, default=-1) + 2):
            yield [*rest, segment]


@settings(max_examples=40)
@given(st.lists(st.integers(0, 2), min_size=1, max_size=4), st.integers(0, 1000))
def test_one_block_without_sure_edges_equals_brute_force(counts, seed):
    rng = np.random.default_rng(seed)
    volume = volume_of(counts, lambda *_: rng.uniform(0.2, 0.9), rng)
    graph = RegionGraph.union(volume)

    def cost(segments):
        return graph.edge_stat("cost")[np.not_equal(*np.array(segments, int)[graph.edges.T])].sum()

    found = solved(volume, 64)
    assert found.status == "optimal"
    assert cost(found.segments) == pytest.approx(min(map(cost, partitions(sum(counts)))), abs=1e-6)


@settings(max_examples=25)
@given(st.integers(2, 14), st.integers(2, 5), st.integers(0, 1000))
def test_blocks_of_any_depth_and_side_find_clear_neurons(sections, depth, seed):
    rng, side = np.random.default_rng(seed), 2 * SIDE
    neurons = [rng.permutation(4) for _ in range(sections)]
    volume = volume_of(
        [4] * sections, lambda z, a, back, b: 0.1 if neurons[z][a] == neurons[z - back][b] else 0.9, rng, side
    )
    found = solved(volume, depth, side).segments
    assert len(set(found)) == len(set(zip(found, np.concatenate(neurons), strict=True))) == 4


def test_the_neighbours_overrule_a_doubtful_membrane_but_a_neuron_may_branch():
    volume = volume_of([1, 2, 1], lambda z, a, back, b: 0.05 if back else 0.7, np.random.default_rng(0))
    assert len(set(solved(volume, 64).segments)) == 1


@given(st.integers(2, 9), st.integers(0, 1000), st.floats(-1, 1))
def test_average_linkage_equals_scipys(size, seed, level):
    rng, edges = np.random.default_rng(seed), np.array([*itertools.combinations(range(size), 2)])
    costs = rng.normal(size=len(edges))
    found = components(size, average_linkage(size, edges, costs, np.ones(len(edges)), level))
    expected = hierarchy.fcluster(hierarchy.linkage(10 - costs, "average"), 10 - level, "distance")
    assert np.array_equal(found[:, None] == found, expected[:, None] == expected)


def test_one_sure_but_wrong_link_does_not_join_two_neurons():
    def likelihood(z, a, back, b):
        return 0.001 if (z, a, back, b) == (3, 0, 1, 1) else 0.02 if a == b else 0.9

    found = solved(volume_of([2] * 6, likelihood, np.random.default_rng(0)), 64).segments
    assert (found[::2] != found[1::2]).all() and found.max() <= 2
