"""Teaches the wall classifier which walls part two neurons."""

import numpy as np
from scipy.special import expit
from sklearn.linear_model import LogisticRegression

from stc.arrays.labels import main_neurons
from stc.arrays.trees import Forest
from stc.methods.walls import MEAN_HEIGHT, WallClassifier, Walls

LARGE = 2000  # px; walls between larger regions all count alike
MOST_EXAMPLES = 60_000


def wall_examples(walls: Walls, truth: np.ndarray) -> np.ndarray:
    """Every wall met while the truth merges the fragments: its features, its worth, and 1 if it is true.

    So the classifier sees walls at all the sizes at which it will have to judge them. A wall is worth the
    root of the neuron pixels on its smaller side. Most walls are round slivers of membrane, whose fate is
    arbitrary and changes no score.
    """
    neurons, met = main_neurons(walls.fragments, truth), []
    own = np.bincount(walls.fragments.ravel(), (truth == neurons[walls.fragments]).ravel())

    def oracle(regions: np.ndarray, pairs: np.ndarray, features: np.ndarray) -> np.ndarray:
        true = neurons[pairs[:, 0]] != neurons[pairs[:, 1]]
        worth = np.sqrt(np.bincount(regions, own)[pairs].min(1).clip(max=LARGE))
        met.append(np.c_[features, worth, true][worth > 0])
        return true + 0.5 * expit(features[:, MEAN_HEIGHT])  # the faintest false walls go first

    walls.merge(oracle, 0.5)
    return np.unique(np.vstack(met), axis=0)  # a wall counts again only if a region beside it has grown


def fit_wall_classifier(examples: np.ndarray, trees: int, seed: int) -> WallClassifier:
    examples = np.random.default_rng(seed).permutation(examples)[:MOST_EXAMPLES]
    x, worth, y = examples[:, :-2], examples[:, -2], examples[:, -1] > 0
    if y.all() or not y.any():  # nothing tells true walls from false, so the map's mean along them decides
        x, worth, y = np.zeros((20, x.shape[1])), np.ones(20), np.arange(20) >= 10
        x[:, MEAN_HEIGHT] = np.linspace(-1, 1, 20)
    worth = worth / worth.mean()
    mean, spread = x.mean(0), x.std(0) + 1e-6
    model = LogisticRegression(C=0.3, max_iter=1000).fit((x - mean) / spread, y, worth)
    slopes = model.coef_[0] / spread
    forest = Forest.fit(x, y, worth, trees=trees, depth=12, leaf=5, seed=seed)
    return WallClassifier(forest, np.r_[slopes, model.intercept_ - slopes @ mean])
