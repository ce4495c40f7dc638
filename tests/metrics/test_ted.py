import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from stc.errors import InputError
from stc.metrics import tolerant_edit_distance
from stc.metrics.relabel import closest_relabelling
from stc.metrics.ted import Mistake


def stripes(*runs):
    """A label image 5 px high from (id, width) runs."""
    ids, widths = zip(*runs, strict=True)
    return np.tile(np.repeat(ids, widths), (5, 1))


TRUTH = stripes((1, 20), (0, 20), (2, 20))


@pytest.mark.parametrize(
    ("labels", "mistake", "shade"),
    [
        (stripes((1, 20), (0, 11), (3, 3), (0, 6), (2, 20)), Mistake("fp", 0, 3, 2, 32, 15), 1),
        (stripes((1, 20), (0, 20), (2, 11), (0, 9)), Mistake("fn", 2, 0, 2, 55, 45), 2),
        (stripes((9, 7), (1, 13), (0, 20), (2, 20)), Mistake("splits", 1, 9, 2, 3, 35), 3),
    ],
)
def test_counts_and_locates_one_mistake(labels, mistake, shade):
    edits = tolerant_edit_distance(TRUTH, labels, tolerance=2)
    assert mistake in edits.mistakes
    assert getattr(edits, mistake.kind) == 1
    # A stretch of neuron lost to the membrane also divides that neuron.
    assert edits.total == (2 if mistake.kind == "fn" else 1)
    piece = (mistake.truth == TRUTH) & (labels == mistake.label)
    assert np.array_equal(edits.where, shade * piece)


def test_a_missed_neuron_is_one_false_negative():
    edits = tolerant_edit_distance(TRUTH, stripes((1, 20), (0, 40)), tolerance=2)
    assert (edits.fn, edits.total, edits.per_neuron) == (1, 1, 0.5)


def test_a_merge_is_blamed_on_the_smaller_neuron():
    edits = tolerant_edit_distance(stripes((1, 20), (2, 9)), stripes((5, 29)), tolerance=2)
    assert edits.mistakes == (Mistake("merges", 2, 5, 2, 24, 45),)
    assert np.array_equal(edits.where, stripes((0, 20), (4, 9)))


def test_a_shift_is_free_up_to_the_tolerance():
    shifted = stripes((1, 24), (0, 20), (2, 16))
    totals = [tolerant_edit_distance(TRUTH, shifted, reach).total for reach in (3, 4, np.inf)]
    assert totals[0] > 0
    assert totals[1:] == [0, 0]


def test_a_speck_cannot_be_shifted_out_of_existence():
    labels = TRUTH.copy()
    labels[2, 5] = 3
    assert tolerant_edit_distance(TRUTH, labels, 20).splits == 1


def test_ids_may_be_huge():
    labels = stripes((9, 7), (1, 13), (0, 20), (2, 20)).astype(np.uint64)
    labels[labels == 9] = 2**64 - 1
    assert [m.label for m in tolerant_edit_distance(TRUTH * 2**40, labels, 2).mistakes] == [2**64 - 1]


@pytest.mark.parametrize("tolerance", [-1, np.nan])
def test_refuses_a_tolerance_that_is_no_distance(tolerance):
    with pytest.raises(InputError, match="tolerance"):
        tolerant_edit_distance(TRUTH, TRUTH, tolerance)


@settings(max_examples=60)
@given(st.integers(0, 10**6), st.integers(0, 3))
def test_the_relabelling_is_as_good_as_brute_force(seed, tolerance):
    rng = np.random.default_rng(seed)
    truth, labels = (
        np.repeat(rng.permutation([0, 1, 2, 1]), rng.multinomial(8, [0.25] * 4) + 1) for _ in "ab"
    )
    cells = np.split(np.arange(12), np.flatnonzero((np.diff(truth) != 0) | (np.diff(labels) != 0)) + 1)
    outline = ndimage.maximum_filter(labels, 3) != ndimage.minimum_filter(labels, 3)
    homes = [np.flatnonzero(home) for home in ((labels == 0) | outline, labels == 1, labels == 2)]
    options = [
        [label for label in range(3) if abs(cell[:, None] - homes[label]).min(1).max() <= tolerance]
        for cell in cells
    ]
    allowed = [np.repeat(p, [len(c) for c in cells]) for p in itertools.product(*options) if len(set(p)) == 3]

    def cost(new):
        return len(set(zip(truth, new, strict=True))), (new != labels).sum()

    found = closest_relabelling(truth[None], labels[None], tolerance)[0]
    assert any(np.array_equal(found, new) for new in allowed)
    assert cost(found) == min(map(cost, allowed))
