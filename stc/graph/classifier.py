"""The edge classifier: how likely each edge of a region graph is to part two neurons."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import expit

from stc.arrays.trees import Forest
from stc.graph.features import Features, edge_features
from stc.graph.regions import RegionGraph


@dataclass(frozen=True)
class EdgeClassifier:
    """The mean of a forest and a logistic model, which is the steadier of the two on few sections."""

    features: tuple[str, ...]  # the names of those that it reads, in order
    forest: Forest | None  # None in a model that has seen no labels
    weights: np.ndarray  # the last is the intercept

    def __call__(self, graph: RegionGraph) -> np.ndarray:
        return self.predict(edge_features(graph))

    def predict(self, features: Features) -> np.ndarray:
        rows = np.column_stack([features[name] for name in self.features])
        linear = expit(rows @ self.weights[:-1] + self.weights[-1])
        return (self.forest.predict(rows) + linear) / 2 if self.forest else linear

    def mixed_with(self, other: "EdgeClassifier", share: float) -> "EdgeClassifier":
        """Returns a mix with that share of `other`, which must read the same features."""
        assert self.forest and other.forest
        weights = self.weights + share * (other.weights - self.weights)
        return EdgeClassifier(self.features, self.forest.mixed_with(other.forest, share), weights)

    def arrays(self) -> dict[str, np.ndarray]:
        return {**(self.forest.arrays() if self.forest else {}), "weights": self.weights}

    @classmethod
    def from_arrays(cls, features: Sequence[str], arrays: dict[str, np.ndarray]) -> "EdgeClassifier":
        return cls(
            tuple(features), Forest.from_arrays(arrays) if len(arrays) > 1 else None, arrays["weights"]
        )
