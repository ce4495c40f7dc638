import numpy as np
import pytest
from scipy import ndimage

from stc.arrays.labels import UNLABELLED
from stc.data.strokes import simulate_strokes
from stc.data.synthetic import draw_section
from stc.errors import InputError
from stc.metrics import overlap_scores, tolerant_edit_distance
from stc.metrics.scoring import score_section, summarise

FULL = draw_section(0, (160, 160))[1]
TRACED = FULL * (FULL % 2)
# The rim is wider than the membranes, so that the segments of untraced neurons reach into it.
HALF = np.where(ndimage.distance_transform_edt(TRACED == 0) <= 7, TRACED, UNLABELLED)


def test_segments_in_untraced_areas_are_no_errors():
    assert score_section(TRACED, FULL)["fp"] > 3
    scores = score_section(HALF, FULL)
    assert (scores["ted"], scores["voi"], scores["neurons"]) == (0, 0, len(np.unique(TRACED)) - 1)


def test_errors_on_traced_neurons_still_count():
    first, second, third = np.argsort(-np.bincount(TRACED[TRACED > 0]))[:3]
    labels = np.where(second == FULL, first, FULL)
    labels[(third == FULL) & (np.arange(160) > ndimage.center_of_mass(third == FULL)[1])] = 999
    edits = tolerant_edit_distance(HALF, labels, 2)
    assert (edits.fn, edits.splits, edits.merges) == (0, 1, 1)
    assert not edits.where[HALF == UNLABELLED].any()


@pytest.mark.parametrize("seed", range(5))
def test_an_unlabelled_margin_scores_like_a_crop(mosaic, seed):
    rng = np.random.default_rng(seed)
    truth, labels = mosaic(rng), mosaic(rng)
    labels[labels == 0] = 50
    clutter = rng.integers(100, 104, labels.shape)
    wide = np.hstack([truth, np.full_like(truth, UNLABELLED)]), np.hstack([labels, clutter])
    assert overlap_scores(*wide) == overlap_scores(truth, labels)
    # The margin adds an outline, along which membrane may open up; a column of it stays in the crop.
    crop = wide[0][:, :33], wide[1][:, :33]
    assert tolerant_edit_distance(*wide, 3).total == tolerant_edit_distance(*crop, 3).total


def test_a_wholly_unlabelled_section_counts_for_nothing():
    nothing, scored = score_section(np.full_like(FULL, UNLABELLED), FULL), score_section(FULL, FULL.T)
    assert summarise([nothing, scored]) == summarise([scored])


def test_the_modules_skip_it_too():
    from stc.metrics import RandError

    error = RandError()(np.stack([FULL, FULL.T]), np.stack([np.full_like(FULL, UNLABELLED), HALF]))
    assert float(error) == pytest.approx(overlap_scores(TRACED, FULL.T)["rand_error"])


@pytest.mark.parametrize("pair", [(FULL, HALF), (HALF * 2, FULL)])
def test_only_minus_one_and_only_in_the_truth(pair):
    with pytest.raises(InputError, match="not a label image"):
        score_section(*pair)


def test_no_stroke_is_painted_on_unlabelled_pixels():
    strokes = simulate_strokes(HALF, np.random.default_rng(0), 0.2)
    assert set(HALF[strokes == 1]) == {0} and HALF[strokes == 2].min() > 0
