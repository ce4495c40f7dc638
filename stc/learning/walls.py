"""Teaches the wall classifier which walls part two neurons."""

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from stc.learning.gold import main_neurons
from stc.methods.walls import WallClassifier, Walls
from stc.trees import Forest


def wall_examples(walls: Walls, truth: np.ndarray) -> np.ndarray:
    """Every wall met while the truth merges the fragments: its features, then 1 if it is a true wall.

    So the classifier sees walls at all the sizes at which it will have to judge them.
    """
    neurons, met = main_neurons(walls.fragments, truth), []

    def oracle(pairs: np.ndarray, features: np.ndarray) -> np.ndarray:
        true = neurons[pairs[:, 0]] != neurons[pairs[:, 1]]
        met.append(np.c_[features, true])
        return true + 0.4 * expit(features[:, 0])  # the faintest false walls go first

    walls.merge(oracle, 0.5)
    rows = np.vstack(met)
    # A wall counts again only if it, or the size of a region beside it, has changed.
    return rows[np.unique(rows[:, [0, 11, 12, 13]], axis=0, return_index=True)[1]]


def fit_wall_classifier(examples: np.ndarray, trees: int, seed: int) -> WallClassifier:
    examples = np.random.default_rng(seed).permutation(examples)[:60_000]
    x, y = examples[:, :-1], examples[:, -1] > 0
    if y.all() or not y.any():  # nothing tells true walls from false, so the map's mean along them decides
        x, y = np.zeros((20, x.shape[1])), np.arange(20) >= 10
        x[:, 0] = np.linspace(-1, 1, 20)
    mean, spread = x.mean(0), x.std(0) + 1e-6
    model = LogisticRegression(C=0.3, max_iter=1000).fit((x - mean) / spread, y)
    slopes = model.coef_[0] / spread
    forest = Forest.fit(x, y, trees=trees, depth=12, leaf=5, seed=seed)
    return WallClassifier(forest, np.r_[slopes, model.intercept_ - slopes @ mean])
