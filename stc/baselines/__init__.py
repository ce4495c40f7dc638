"""The methods that STC is compared with: `threshold`, `graphcut` and `gala`.

Each is a module with `fit` and `apply`, imported when it is first used.
"""

from importlib import import_module
from types import ModuleType

import numpy as np

from stc.arrays.samples import Sample, spread_crops
from stc.errors import InputError

METHODS = ("threshold", "graphcut", "gala")

Parameters = dict[str, np.ndarray]


def fit(method: str, samples: list[Sample], seed: int) -> Parameters:
    """Tunes a method for the lowest VoI on the samples, or on a bounded part of them."""
    return _module(method).fit(spread_crops(samples, 6), seed)


def apply(
    method: str, parameters: Parameters, probabilities: np.ndarray, image: np.ndarray | None, bias: float
) -> np.ndarray:
    """The membranes of one section. A `bias` above 0 gives more splits."""
    return _module(method).apply(parameters, np.asarray(probabilities, np.float32), image, bias)


def _module(method: str) -> ModuleType:
    if method not in METHODS:
        raise InputError(f"There is no baseline {method!r}. Choose one of {', '.join(METHODS)}.")
    return import_module(f"{__name__}.{method}")
