"""Runs the bundle method, and reports its progress."""

import logging
from collections.abc import Sequence

import numpy as np
from tqdm import tqdm

from stc.training.recipe import Recipe
from stc.training.structured import Lesson, learn_weights

log = logging.getLogger(__name__)


def fit_weights(name: str, lessons: list[Lesson], weight_names: Sequence[str], recipe: Recipe) -> np.ndarray:
    gaps = []
    with tqdm(desc=f"Weights of {name}", unit="iteration", leave=False, disable=None) as bar:

        def report(iteration: int, gap: float, weights: np.ndarray) -> None:
            values = {f"{name}/w_{key}": weight for key, weight in zip(weight_names, weights, strict=True)}
            recipe.log.scalars({f"{name}/bundle_gap": gap, **values}, f"{name}/iteration", iteration)
            bar.set_postfix(gap=gap, refresh=False)
            bar.update()
            gaps.append(gap)

        weights = learn_weights(lessons, iterations=recipe.iterations, threads=recipe.threads, report=report)
    log.info("Weights of %s after %d iterations, gap %.3f: %s", name, len(gaps), gaps[-1], weights.round(2))
    return weights
