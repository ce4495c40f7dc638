"""Contraction and union, against dictionaries."""

from collections import defaultdict
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from stc.graph.regions import RegionGraph

RANDOM = st.integers(0, 10**6).map(np.random.default_rng)
MERGES = {"area": (np.sum, 0), "rows": (np.sum, 0), "min_y": (np.min, np.inf), "max_y": (np.max, -np.inf)}


def random_graph(rng, names):
    ids = np.flatnonzero(rng.random(9) < rng.random()) * 2**33
    edges = np.array([pair for pair in combinations(range(len(ids)), 2) if rng.random() < 0.5], int).reshape(
        -1, 2
    )

    def stats(count):
        return {name: rng.normal(size=(count, 3) if name == "rows" else count) for name in names}

    return RegionGraph(ids, edges, stats(len(ids)), stats(len(edges)))


def assert_merged(found, graphs, new_id):
    nodes, edges = (defaultdict(lambda: defaultdict(list)) for _ in range(2))
    for graph in graphs:
        ids = [new_id(each) for each in graph.ids.tolist()]
        pairs = [{ids[a], ids[b]} for a, b in graph.edges]
        pairs = [tuple(sorted(pair)) if len(pair) == 2 and None not in pair else None for pair in pairs]
        for members, keys, stats in ((nodes, ids, graph.node_stats), (edges, pairs, graph.edge_stats)):
            for name, values in stats.items():
                for key, value in zip(keys, values, strict=True):
                    if key is not None:
                        members[key][name].append(value)
    assert found.ids.tolist() == sorted(nodes) and [*map(tuple, found.ids[found.edges])] == sorted(edges)
    for members, stats in ((nodes, found.node_stats), (edges, found.edge_stats)):
        assert stats.keys() == {name for graph in graphs for name in graph.node_stats}
        for name, values in stats.items():
            merge, neutral = MERGES[name]
            for key, value in zip(sorted(members), values, strict=True):
                own = members[key][name]
                assert value == pytest.approx(merge(own, axis=0) if own else neutral)


@given(RANDOM)
def test_contracting_merges_the_statistics_of_each_group(rng):
    graph = random_graph(rng, MERGES)
    drawn = rng.integers(-1, 4, len(graph)).tolist()
    order = [*dict.fromkeys(group for group in drawn if group >= 0)]
    lowest = {
        own: graph.ids[drawn.index(group)] for own, group in zip(graph.ids, drawn, strict=True) if group >= 0
    }
    groups = np.array([order.index(group) if group >= 0 else -1 for group in drawn], int)
    assert_merged(graph.contract(groups), [graph], lowest.get)


@given(RANDOM, st.integers(1, 3))
def test_a_union_merges_nodes_of_one_id_whichever_statistics_they_have(rng, count):
    graphs = [random_graph(rng, rng.choice([*MERGES], 3).tolist()) for _ in range(count)]
    assert_merged(RegionGraph.union(graphs), graphs, int)
