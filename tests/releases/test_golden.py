"""The labels that release 5afb5b5 gave on a drawn stack, with `cnn-fly`."""

from pathlib import Path

import numpy as np
import pytest

import stc
from stc.data.synthetic import draw_volume
from stc.metrics import overlap_scores, volume_scores

IMAGES = draw_volume(2, 3, (128, 160))[0]
GOLDEN = np.load(Path(__file__).with_name("golden.npz"))


@pytest.mark.parametrize("method", ["stc", "paper", "graphcut", "gala", "threshold"])
def test_each_method_finds_the_neurons_that_it_found(method):
    labels = stc.load_model("cnn-fly").segment(IMAGES[0], pixel_size=4, method=method).labels
    assert labels.max() == GOLDEN[method].max() > 10
    assert overlap_scores(GOLDEN[method], labels)["voi"] < 0.01
    assert np.mean((labels == 0) != (GOLDEN[method] == 0)) < 0.005  # libraries round differently


def test_linking_finds_the_neurons_that_it_found():
    options = {"pixel_size": 4, "axes": "zyx", "link": True, "section_thickness": 30}
    labels = stc.load_model("cnn-fly").segment(IMAGES, **options).labels
    assert labels.max() == GOLDEN["linked"].max() > 10
    assert volume_scores(GOLDEN["linked"], labels)["voi_3d"] < 0.03
