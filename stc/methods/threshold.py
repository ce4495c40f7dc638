"""Smooth the map, cut it at a level and drop the specks."""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage

from stc.arrays.bias import biased
from stc.arrays.labels import without_specks
from stc.config import Config
from stc.methods.protocol import Guess, Method


@dataclass(frozen=True)
class Threshold(Method[np.ndarray, Guess]):
    level: float
    sigma: float  # px
    min_size: float  # px

    def prepare(self, probabilities: torch.Tensor, image: np.ndarray | None) -> np.ndarray:
        return probabilities.cpu().numpy()

    def solve(self, problem: np.ndarray, config: Config) -> Guess:
        return Guess(ndimage.gaussian_filter(problem, self.sigma) >= biased(self.level, -config.bias))

    def render(self, problem: np.ndarray, solution: Guess) -> np.ndarray:
        return without_specks(solution.membranes, self.min_size)
