import json

import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage

from stc.metrics.scoring import score_section, summarise


def assert_agrees(referee, pairs, tolerance):
    ours = summarise(score_section(*pair, tolerance) for pair in pairs)
    theirs = referee.score(pairs, tolerance)
    assert set(theirs) <= set(ours)
    for key in ("rand_error", "voi", "ted", "neurons"):
        assert ours[key] == pytest.approx(theirs[key], abs=1e-4)
    assert sum(ours[kind] - theirs[kind] for kind in referee.ERRORS) == 0


@pytest.mark.parametrize("seed", range(24))
def test_agrees_with_an_independent_implementation_on_random_images(referee, mosaic, seed):
    rng = np.random.default_rng(seed)
    assert_agrees(referee, [(mosaic(rng), mosaic(rng))], [0, 2, 3.5, 8][seed % 4])


def test_agrees_with_an_independent_implementation_on_real_sections(referee, shared):
    def neurons(folder, interior):
        return ndimage.label(interior(iio.imread(shared / "isbi2012" / folder / "17.png")[:200, :200]))[0]

    truth = neurons("labels", lambda mask: mask > 0)
    pairs = [(truth, neurons(folder, lambda p: p < 100)) for folder in ("maps-cnn", "maps-forest")]
    assert_agrees(referee, pairs, 20)


def test_a_section_without_neurons_does_not_dilute_the_means():
    empty = np.zeros((1, 4), int)
    summary = summarise([score_section([[1, 1, 1, 1]], [[1, 1, 2, 2]]), score_section(empty, empty)])
    assert (summary["voi"], summary["ted"], summary["neurons"]) == (1, 1, 1)
    assert json.loads(json.dumps(summary, allow_nan=False)) == summary
