import numpy as np
import pytest
from skimage.metrics import variation_of_information
from sklearn.metrics import rand_score

from stc.errors import InputError
from stc.metrics import overlap_scores, tolerant_edit_distance


def test_a_neuron_cut_in_half_on_paper():
    # Of 4 pixels' 6 pairs, 2 stay together. Rand F-score: 2 * 8 / (16 + 8).
    assert overlap_scores([[1, 1, 1, 1]], [[1, 1, 2, 2]]) == pytest.approx(
        {"rand_error": 1 / 3, "rand_index": 1 / 3, "voi": 1, "voi_split": 1, "voi_merge": 0}
    )


def test_the_thickness_of_membranes_does_not_count():
    scores = overlap_scores([[1, 1, 1, 0, 2, 2, 2]], [[7, 0, 0, 0, 0, 0, 3]])
    assert (scores["rand_error"], scores["voi"], scores["rand_index"]) == (0, 0, 1)


def test_all_membrane_is_one_big_merge():
    assert overlap_scores([[1, 1, 2, 2]], [[0, 0, 0, 0]])["voi_merge"] == 1


@pytest.mark.parametrize("seed", range(5))
def test_agrees_with_scikit_image_and_scikit_learn(seed):
    truth, labels = np.random.default_rng(seed).integers(1, [[[4]], [[9]]], (2, 12, 12))
    truth[:2] = 0
    scores = overlap_scores(truth, labels)
    parts = variation_of_information(truth[2:], labels[2:])
    assert [scores["voi_split"], scores["voi_merge"]] == pytest.approx(parts)
    assert scores["rand_index"] == pytest.approx(rand_score(truth[2:].ravel(), labels[2:].ravel()))


@pytest.mark.parametrize("score", [overlap_scores, tolerant_edit_distance])
@pytest.mark.parametrize(
    ("labels", "cause"),
    [
        (np.ones((3, 2), int), "shape"),
        (np.ones((1, 2, 2), int), "2D"),
        (np.full((2, 2), 0.3), "whole numbers"),
        (np.full((2, 2), np.nan), "whole numbers"),
        (np.full((2, 2), -2), "from 0 up"),
    ],
)
def test_refuses_what_is_no_label_image_of_the_section(score, labels, cause):
    with pytest.raises(InputError, match=cause):
        score(np.ones((2, 2), int), labels)
