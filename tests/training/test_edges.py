from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from stc.arrays.labels import UNLABELLED
from stc.arrays.samples import Sample
from stc.data.synthetic import draw_section
from stc.fragments.measuring import regions_of
from stc.graph.costs import mean_height
from stc.graph.features import edge_features
from stc.models.folder import load_parts
from stc.training import edges
from stc.training.edges import HEIGHTS, fit_edge_classifier, met_while_merging
from stc.training.targets import membrane_targets

TRUTH = draw_section(0, (160, 160))[1]
NOISE = np.random.default_rng(0).normal(0, 0.4, TRUTH.shape)
MAP = ndimage.gaussian_filter((TRUTH == 0) + NOISE, 1.2).clip(0, 1).astype(np.float32)
GRAPH = regions_of(MAP, None).graph


@pytest.fixture(scope="module")
def base():
    return load_parts("maps-fly", "cpu").stc.edge_classifier


def test_untraced_pixels_teach_nothing():
    """Whatever lies in the untraced half, the examples and the loss weights are the same."""
    half = np.where(np.arange(160) < 80, TRUTH, UNLABELLED)
    other = np.where(np.arange(160) < 130, MAP, MAP[::-1])
    met = [
        met_while_merging(regions_of(p, None), half, edge_features, mean_height, HEIGHTS)
        for p in (MAP, other)
    ]
    assert met[0].apart.any() and not met[0].apart.all()
    assert len(met[0].rows) == len(met[1].rows) and met[0].weights.sum() == pytest.approx(
        met[1].weights.sum()
    )
    assert all(not membrane_targets(None, half, extra)[:, :, 80:].any() for extra in (0, 3))


def test_few_labels_move_the_base_classifier_a_little_toward_their_own(base):
    samples = [Sample(MAP, None, TRUTH)]
    own, adapted = (fit_edge_classifier(samples, start, 5, 0)(GRAPH) for start in (None, base))
    assert 0 < abs(adapted - base(GRAPH)).mean() < abs(adapted - own).mean() / 2


def test_a_base_that_misjudges_all_edges_is_dropped_for_a_warier_fit(base, monkeypatch):
    monkeypatch.setattr(edges, "ENOUGH", 1)
    samples, bias = [Sample(MAP, None, TRUTH)], np.eye(len(base.weights))[-1] * -20
    adapted = fit_edge_classifier(samples, replace(base, weights=base.weights + bias), 5, 0)
    alone = fit_edge_classifier(samples, None, 5, 0)
    assert len(adapted.forest.roots) == 5
    assert abs(adapted.weights[:-1]).sum() < abs(alone.weights[:-1]).sum()


def test_without_a_true_boundary_the_base_stays_or_the_map_decides(base):
    samples = [Sample(MAP, None, np.ones_like(TRUTH))]
    assert fit_edge_classifier(samples, base, 5, 0) is base
    assert (
        np.mean((fit_edge_classifier(samples, None, 5, 0)(GRAPH) > 0.5) == (mean_height(GRAPH) > 0.5)) > 0.9
    )


def test_a_mix_of_forests_gives_the_weighted_mean(base):
    own = fit_edge_classifier([Sample(MAP, None, TRUTH)], None, 3, 0).forest
    rows = np.column_stack([*edge_features(GRAPH).values()])
    expected = 0.8 * own.predict(rows) + 0.2 * base.forest.predict(rows)
    assert own.mixed_with(base.forest, 0.2).predict(rows) == pytest.approx(expected, abs=1e-5)
