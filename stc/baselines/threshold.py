"""Smooth the map, cut it at a level and drop the specks."""

from functools import cache

import numpy as np
from scipy import ndimage

from stc.arrays.bias import biased
from stc.arrays.samples import Sample
from stc.baselines import Parameters
from stc.baselines.tuning import LEVELS, MIN_SIZES, cleaned, setting, tune


def fit(samples: list[Sample], seed: int) -> Parameters:
    @cache
    def smoothed(i: int, sigma: float) -> np.ndarray:
        return ndimage.gaussian_filter(samples[i].probabilities, sigma)

    def segment(i: int, level: float, sigma: float, min_size: float) -> np.ndarray:
        return cleaned(smoothed(i, sigma) >= level, min_size)

    return tune({"level": LEVELS, "sigma": (0, 0.5, 1, 1.5, 2), "min_size": MIN_SIZES}, segment, samples)


def apply(
    parameters: Parameters, probabilities: np.ndarray, image: np.ndarray | None, bias: float
) -> np.ndarray:
    level, sigma, min_size = (setting(parameters, name) for name in ("level", "sigma", "min_size"))
    return cleaned(ndimage.gaussian_filter(probabilities, sigma) >= biased(level, -bias), min_size)
