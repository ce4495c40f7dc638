"""Fits the baselines: each is tuned for the lowest VoI."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache
from typing import Any, TypeVar

import numpy as np
import torch

from stc.arrays.labels import lines_between, neurons_of
from stc.arrays.samples import Sample, crop, spread_crops
from stc.arrays.trees import Forest
from stc.config import Config
from stc.fragments.measuring import Regions
from stc.graph.costs import mean_height
from stc.graph.regions import RegionGraph
from stc.methods.gala import Agglomerator, Gala, gala_features, gala_regions
from stc.methods.graphcut import GraphCut
from stc.methods.protocol import Guess
from stc.methods.threshold import Threshold
from stc.metrics.overlap import overlap_scores
from stc.training.edges import Examples, met_while_merging
from stc.training.paper import fit_paper
from stc.training.recipe import Recipe

log = logging.getLogger(__name__)
BASELINE_CROPS = 6  # at most
LEVELS = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
MIN_SIZES = (20, 40, 80, 160)  # VoI hardly notices specks but TED counts each, so the smallest always go
GALA_LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
CARVES = (0.6, 0.7, 0.8, 0.9, 1)
EPOCHS = 3
EXAMPLES_PER_TREE = 300

OnPixels = TypeVar("OnPixels", Threshold, GraphCut)


def fit_threshold(samples: list[Sample]) -> Threshold:
    return _fit_on_pixels(Threshold, (0, 0.5, 1, 1.5, 2), samples)


def fit_graphcut(samples: list[Sample]) -> GraphCut:
    return _fit_on_pixels(GraphCut, (0.1, 0.2, 0.4, 0.8), samples)


def _fit_on_pixels(kind: type[OnPixels], smoothings: Sequence[float], samples: list[Sample]) -> OnPixels:
    @cache
    def solved(i: int, level: float, smoothing: float) -> tuple[np.ndarray, Guess]:
        method = kind(level, smoothing, 0)
        problem = method.prepare(torch.from_numpy(samples[i].probabilities), None)
        return problem, method.solve(problem, Config())

    def segment(i: int, level: float, smoothing: float, min_size: float) -> np.ndarray:
        return kind(level, smoothing, min_size).render(*solved(i, level, smoothing))

    return kind(*tune((LEVELS, smoothings, MIN_SIZES), segment, samples))


def fit_gala(samples: list[Sample], seed: int) -> Gala:
    """In each epoch the forest merges the sections while the truth vetoes, and learns from all it meets."""
    if len(samples) == 1:  # tuning needs a part that the forest has not seen
        middle = len(samples[0].truth) // 2
        samples = [crop(samples[0], half) for half in (np.s_[:middle, :], np.s_[middle:, :])]
    has_images = all(sample.image is not None for sample in samples)
    graphs = [gala_regions(p, image if has_images else None) for p, image, _ in samples]
    order: Callable[[RegionGraph], np.ndarray] = mean_height
    met: list[list[Examples]] = [[] for _ in samples]
    for epoch in range(EPOCHS):
        for known, graph, sample in zip(met, graphs, samples, strict=True):
            known.append(met_while_merging(graph, sample.truth, gala_features, order, (*GALA_LEVELS, 1)))
        order = _agglomerator(met, None, trees=12, seed=seed + epoch).predict

    def tuned(columns: int | None) -> Agglomerator:
        held_out = [_agglomerator(met[1 - fold :: 2], columns, trees=24, seed=seed) for fold in (0, 1)]

        @cache
        def merged(i: int, level: float) -> Regions:
            lower = GALA_LEVELS[: GALA_LEVELS.index(level)]
            return held_out[i % 2].merge(merged(i, lower[-1]) if lower else graphs[i], level)

        def segment(i: int, level: float, carve: float, min_size: float) -> np.ndarray:
            lines = lines_between(merged(i, level).fragments)
            return replace(held_out[0], carve=carve, min_size=min_size).draw(samples[i].probabilities, lines)

        forest = _agglomerator(met, columns, trees=40, seed=seed).forest
        return Agglomerator(forest, *tune((GALA_LEVELS, CARVES, MIN_SIZES), segment, samples))

    of_the_map = sum("grey" not in name for name in gala_features(graphs[0].graph))  # these come first
    return Gala(tuned(of_the_map), tuned(None) if has_images else None)


def _agglomerator(met: list[list[Examples]], columns: int | None, trees: int, seed: int) -> Agglomerator:
    """Untuned, on the first `columns` features. With no boundary to learn from, it keeps all apart."""
    pooled = Examples.pooled([each for section in met for each in section], EXAMPLES_PER_TREE * trees, seed)
    rows, apart = (pooled.rows, pooled.apart) if len(pooled.rows) else (np.zeros((1, 1)), np.ones(1))
    return Agglomerator(Forest.fit(rows[:, :columns], apart, trees=trees, leaf=5, seed=seed), 0.5, 1, 0)


def tune(
    grid: Sequence[Sequence[float]], segment: Callable[..., np.ndarray], samples: list[Sample]
) -> list[float]:
    """The settings on the grid at which `segment(sample_index, *settings)` has the lowest mean VoI.

    Walks downhill from the middle of the grid, along one axis at a time. It looks two steps ahead, because
    a single merge makes a bump.
    """

    def settings(point: tuple[int, ...]) -> list[float]:
        return [float(values[i]) for values, i in zip(grid, point, strict=True)]

    @cache
    def loss(point: tuple[int, ...]) -> float:
        return sum(
            overlap_scores(truth, neurons_of(segment(i, *settings(point))))["voi"]
            for i, (_, _, truth) in enumerate(samples)
        )

    best, previous = tuple((len(values) - 1) // 2 for values in grid), None
    while best != previous:
        previous = best
        for axis, values in enumerate(grid):
            steps = [best[axis] + step for step in (0, -1, 1, -2, 2)]
            best = min(
                ((*best[:axis], i, *best[axis + 1 :]) for i in steps if 0 <= i < len(values)), key=loss
            )
    return settings(best)


def fit_other_methods(samples: list[Sample], recipe: Recipe) -> dict[str, Any]:
    """Fits the paper's method and the baselines, and returns them by their names."""
    few = spread_crops(samples, recipe.sections)
    paper, few = fit_paper(few, recipe), spread_crops(few, BASELINE_CROPS)
    log.info("Fitting the baselines.")
    baselines = {"graphcut": fit_graphcut(few), "gala": fit_gala(few, recipe.seed)}
    return {"paper": paper, "threshold": fit_threshold(few), **baselines}
