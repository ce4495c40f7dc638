import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stc.fragments.links import Evidence
from stc.graph import blockwise as blocks
from stc.graph.blockwise import Graph, Volume, join_blocks, lay_out, solve_block
from stc.pipeline.ids import linked_ids


def volume_of(counts, likelihood, rng, side=100):
    """Every piece has an edge to each of its own section and of the one before."""
    evidence = []
    for z, count in enumerate(counts):
        edges = [(a, 0, b) for a, b in itertools.combinations(range(count), 2)]
        edges += [(a, 1, b) for a in range(count) for b in range(counts[z - 1] if z else 0)]
        judged = np.array([likelihood(z, *edge) for edge in edges])
        centroids, contact = rng.uniform(0, side, (count, 2)), rng.integers(5, 50, len(edges)).astype(float)
        edges, anchors = np.array(edges, int).reshape(-1, 3), centroids.astype(int)
        evidence.append(Evidence(centroids, edges, judged, contact, np.array([]), anchors, np.ones(count)))
    return Volume(counts, evidence.__getitem__)


def solved(volume, depth, side=100):
    layout = lay_out(len(volume.counts), (side, side), depth)
    return join_blocks(volume, [solve_block(volume, block, 10) for block in layout], 10)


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
    graph = Graph.joined([volume.graph(z, volume.firsts) for z in range(len(counts))])

    def cost(segments):
        return graph.costs[np.not_equal(*np.array(segments, int)[graph.edges.T])].sum()

    found = solved(volume, 64)
    assert found.status == "optimal"
    assert cost(found.segments) == pytest.approx(min(map(cost, partitions(sum(counts)))), abs=1e-6)


@settings(max_examples=25)
@given(st.integers(2, 14), st.integers(2, 5), st.integers(0, 1000))
def test_blocks_of_any_depth_and_side_find_clear_neurons(sections, depth, seed):
    rng, side = np.random.default_rng(seed), 2 * blocks.SIDE
    neurons = [rng.permutation(4) for _ in range(sections)]
    volume = volume_of(
        [4] * sections, lambda z, a, back, b: 0.1 if neurons[z][a] == neurons[z - back][b] else 0.9, rng, side
    )
    found = solved(volume, depth, side).segments
    np.testing.assert_array_equal(linked_ids(found), linked_ids(np.concatenate(neurons)))


def test_the_neighbours_overrule_a_doubtful_membrane_but_a_neuron_may_branch():
    volume = volume_of([1, 2, 1], lambda z, a, back, b: 0.05 if back else 0.7, np.random.default_rng(0))
    assert len(set(solved(volume, 64).segments)) == 1


def test_ids_count_from_one_in_the_order_of_appearance():
    assert linked_ids(np.array([7, 3, 7, 0, 3])).tolist() == [1, 2, 1, 3, 2]
