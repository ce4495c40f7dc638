import numpy as np
from scipy import ndimage

from stc.export.report.gaps import closed_gaps


def wall_with(*holes):
    """A map with a wall down columns 18-21 that fades at these rows, and the labels with the whole wall."""
    probabilities = np.zeros((40, 40))
    probabilities[:, 18:22] = 1
    labels = ndimage.label(probabilities == 0)[0]
    for rows in holes:
        probabilities[rows, 18:22] = 0.3
    return probabilities, labels


def test_each_hole_in_the_map_is_one_gap_on_the_wall():
    probabilities, labels = wall_with(slice(5, 9), slice(25, 35))
    gaps = closed_gaps(probabilities, labels)
    assert [rows for rows, _ in ndimage.find_objects(gaps)] == [slice(5, 9), slice(25, 35)]
    assert (probabilities[gaps > 0] == 0.3).all()


def test_a_wall_that_is_only_thicker_than_in_the_map_closes_nothing():
    probabilities, labels = wall_with()
    labels[:, 14:26] = 0
    assert not closed_gaps(probabilities, labels).any()


def test_a_wall_with_one_neuron_on_both_sides_closes_nothing():
    labels = np.ones((40, 40), int)
    labels[:30, 18:22] = 0
    assert not closed_gaps(np.zeros((40, 40)), labels).any()


def test_a_wall_beside_the_membrane_of_the_map_closes_nothing():
    probabilities, _ = wall_with()
    assert not closed_gaps(probabilities, np.tile(np.repeat([1, 0, 2], [22, 2, 16]), (40, 1))).any()
