import numpy as np
import pytest

from stc.graph.orphans import LARGEST, Faces, with_orphans_joined
from stc.graph.regions import RegionGraph, node_ids

WHOLE = [(0, 100, 0, 100)] * 5
INSIDE, AT_THE_SIDE = (40, 40, 60, 60), (40, 80, 60, 99)


def joined(nodes, edges, bounds=WHOLE, bias=0.0, fixed=()):
    """Each node is a segment, given as (z, box, pixels); each edge is (a, b, contact, cut probability)."""
    sections, boxes, pixels = map(np.array, zip(*nodes, strict=True))
    table = np.array(edges, float)
    shapes = dict(zip(("min_y", "min_x", "max_y", "max_x"), boxes.T, strict=True)) | {"pixels": pixels}
    stats = {"contact": table[:, 2], "apart": table[:, 2] * table[:, 3]}
    ids = node_ids(sections, np.arange(len(nodes)))
    graphs = [(RegionGraph(ids, table[:, :2].astype(int), shapes, stats), np.arange(len(nodes)))]
    return with_orphans_joined(lambda: graphs, len(nodes), Faces.of(bounds), 1, bias, fixed).tolist()


def with_spine(z=2, box=INSIDE, pixels=100, probability=0.5, **options):
    nodes = [(0, INSIDE, 100), (0, INSIDE, 100), (z, box, pixels)]
    return joined(nodes, [(0, 2, 20, probability), (1, 2, 60, 0.95)], **options)


def test_an_orphan_goes_to_its_likeliest_neighbour_and_not_to_its_largest():
    assert with_spine() == [0, 1, 0]


@pytest.mark.parametrize(
    "change",
    [
        {"z": 4},
        {"box": AT_THE_SIDE},
        {"bounds": [(0, 100, 0, 61)] * 5},
        {"bounds": [*WHOLE[:3], None, WHOLE[4]]},
        {"pixels": LARGEST},
        {"probability": 0.8},
        {"probability": 0.7, "bias": 0.3},
        {"fixed": [2]},
    ],
)
def test_what_may_be_a_neuron_of_its_own_stays_one(change):
    assert with_spine(**change) == [0, 1, 2]


@pytest.mark.parametrize("seed", range(20))
def test_no_two_neurons_are_joined_through_orphans(seed):
    rng = np.random.default_rng(seed)
    nodes = [(0, INSIDE, 100)] * 4 + [(2, INSIDE, 100)] * 8
    pairs = [(a, b) for a in range(12) for b in range(a + 1, 12) if b == a + 1 or rng.random() < 0.3]
    found = joined(nodes, [(a, b, rng.choice([10, 20]), rng.choice([0.2, 0.4])) for a, b in pairs])
    assert len({*found[:4]}) == 4 and all(found.count(each) > 1 for each in found[4:])
