"""The one knob that trades merges for splits, alike for every method."""

from typing import TypeVar

import numpy as np

Probability = TypeVar("Probability", float, np.ndarray)


def biased(probability: Probability, bias: float) -> Probability:
    """Multiplies the odds by the factor that takes 0.5 to 0.5 + bias."""
    bias = min(max(bias, -0.49), 0.49)
    factor = (0.5 + bias) / (0.5 - bias)
    return probability * factor / (1 + probability * (factor - 1))
