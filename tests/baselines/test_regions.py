from itertools import islice

import numpy as np
import pytest
from scipy import ndimage

from stc.baselines.regions import MAP_FEATURES, Agglomeration, Fragments

MAP = (ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(48, 48)), 1.5) * 2 + 0.3).clip(0, 1)
MEAN_PROBABILITY = 4  # the feature that holds the map's mean along the border


def border_values(regions, u, v):
    """The map between each pair of neighbouring pixels with one in u and one in v."""
    values = []
    for ids, p in ((regions, MAP), (regions.T, MAP.T)):
        between = ((ids[:-1] == u) & (ids[1:] == v)) | ((ids[:-1] == v) & (ids[1:] == u))
        values += list((p[:-1] + p[1:])[between] / 2)
    return values


def test_features_and_order_stay_true_to_the_pixels_as_regions_join():
    fragments = Fragments.of(MAP, None)
    regions = fragments.ids.copy()
    graph = Agglomeration(fragments, lambda rows: rows[:, MEAN_PROBABILITY])
    for score, u, v in islice(graph.proposals(), 1000):
        row, values = graph.describe(u, v), border_values(regions, u, v)
        assert len(row) == MAP_FEATURES
        assert list(row[:3]) == [len(values), *sorted([(regions == u).sum(), (regions == v).sum()])]
        assert score == pytest.approx(np.mean(values), abs=1e-6)
        rivals = (border_values(regions, u, w) for w in np.unique(regions) if w != u)
        assert score <= min(np.mean(rival) for rival in rivals if rival) + 1e-6
        graph.join(u, v)
        regions[regions == v] = u
    assert fragments.ids.max() > 20
    assert len(np.unique(regions)) == 1
