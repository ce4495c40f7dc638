"""Teaches the edge classifier which boundaries part two neurons."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from sklearn.linear_model import LogisticRegression

from stc.arrays.labels import UNLABELLED, main_neurons
from stc.arrays.samples import Sample
from stc.arrays.trees import Forest
from stc.fragments.measuring import Regions, regions_of
from stc.graph.agglomeration import Predictor, agglomerate
from stc.graph.classifier import EdgeClassifier
from stc.graph.costs import mean_height
from stc.graph.features import Features, edge_features
from stc.graph.regions import RegionGraph

LARGE = 2000  # px; boundaries between larger regions all count alike
LARGE_IN_3D = 50_000  # voxels
TRUST = 0.3  # of the logistic model in its examples
LONE_TRUST = 0.03  # where the base is dropped: few sections alone would teach it to join wide, clear cells
MOST_EXAMPLES = 60_000
HEIGHTS = (0.06, 0.2, 0.4, 0.6, 0.8, 1)  # the faintest false boundaries fall first
BLIND = 8  # one sample in this many is also shown without its image, so that the classifier can do without
BASE_WEIGHT = 3000  # true boundaries, about those of two 512 px sections: what a base classifier counts as
# A base that has learnt from bolder or fainter maps misjudges all edges alike, and even a share of it harms.
MOST_OFFSET, ENOUGH = 0.1, 300  # of its mean probability; true boundaries that can do without it


@dataclass(frozen=True)
class Examples:
    names: tuple[str, ...]
    rows: np.ndarray  # (examples, features)
    weights: np.ndarray
    apart: np.ndarray  # True where the edge parts two neurons

    @classmethod
    def pooled(cls, parts: list["Examples"], most: int, seed: int) -> "Examples":
        columns = [
            np.concatenate([getattr(part, name) for part in parts]) for name in ("rows", "weights", "apart")
        ]
        drawn = np.random.default_rng(seed).permutation(len(columns[0]))[:most]
        return cls(parts[0].names, *(column[drawn] for column in columns))


def met_while_merging(
    regions: Regions,
    truth: np.ndarray,
    features: Callable[[RegionGraph], Features],
    order: Predictor,
    levels: Sequence[float],
) -> Examples:
    """Every edge met while regions merge in the given order, and the truth vetoes the wrong merges.

    So a classifier sees boundaries at all the sizes at which it will judge them. An edge's weight is the root
    of the neuron pixels on its smaller side: most run round slivers of membrane, whose fate changes no score.
    """
    graph = regions.graph
    neurons, met = main_neurons(regions.fragments, truth), []
    own = np.bincount(regions.fragments.ravel(), (truth == neurons[regions.fragments]).ravel())
    own[neurons == UNLABELLED] = 0

    large = LARGE if truth.ndim == 2 else LARGE_IN_3D

    def oracle(merged: RegionGraph) -> np.ndarray:
        first, second = neurons[merged.ids][merged.edges.T]
        weights = np.sqrt(merged.node_stats["own"][merged.edges].min(1).clip(max=large))
        merged = replace(merged, node_stats={name: merged.node_stats[name] for name in graph.node_stats})
        met.append(np.column_stack([*features(merged).values(), weights, first != second])[weights > 0])
        return np.where((first != second) | (first == UNLABELLED), 1, 0.999 * order(merged))

    agglomerate(replace(graph, node_stats=graph.node_stats | {"own": own}), oracle, levels)
    table = np.vstack(met).astype(np.float32)
    # An edge counts again only if a region beside it has grown.
    table = table[np.unique(table.view(f"V{4 * table.shape[1]}"), return_index=True)[1]]
    return Examples(tuple(features(graph)), table[:, :-2], table[:, -2], table[:, -1] > 0)


def fit_edge_classifier(
    samples: list[Sample], base: EdgeClassifier | None, trees: int, seed: int, names: Sequence[str] = ()
) -> EdgeClassifier:
    """The fewer boundaries the samples hold, the more of `base` stays in the result.

    It reads the features of those `names`, or else those of its base, or all.
    """
    untaught, base = base, base if base and base.forest else None

    def features(graph: RegionGraph) -> Features:
        found = edge_features(graph)
        return {name: found[name] for name in names or (base.features if base else found)}

    met = []
    for number, (probabilities, image, truth) in enumerate(samples):
        for shown in [image, None] if image is not None and number % BLIND == 0 else [image]:
            met.append(
                met_while_merging(regions_of(probabilities, shown), truth, features, mean_height, HEIGHTS)
            )
    evidence = min(sum(int(each.apart.sum()) for each in met), sum(int((~each.apart).sum()) for each in met))
    examples = Examples.pooled(met, MOST_EXAMPLES, seed)
    if not evidence:
        return untaught or fitted(_by_height(examples.names), trees, seed)
    if base and evidence >= ENOUGH and _offset(base, examples) > MOST_OFFSET:
        return fitted(examples, trees, seed, LONE_TRUST)
    own = fitted(examples, trees, seed)
    return own.mixed_with(base, BASE_WEIGHT / (BASE_WEIGHT + evidence)) if base else own


def _offset(classifier: EdgeClassifier, examples: Examples) -> float:
    """How far its mean probability lies from the share of true boundaries."""
    probability = classifier.predict(dict(zip(examples.names, examples.rows.T, strict=True)))
    return abs(float(np.average(probability - examples.apart, weights=examples.weights)))


def _by_height(names: tuple[str, ...]) -> Examples:
    """Where nothing tells true boundaries from false, the map's mean along them decides."""
    heights = np.linspace(-1, 1, 20)
    return Examples(names, np.outer(heights, np.equal(names, "mean_height")), np.ones(20), heights > 0)


def fitted(examples: Examples, trees: int, seed: int, trust: float = TRUST) -> EdgeClassifier:
    rows, weights = examples.rows.astype(float), examples.weights / examples.weights.mean()
    mean, spread = rows.mean(0), rows.std(0) + 1e-6
    # Lighter weights mean more regularisation. scikit-learn's own option for that has changed its name.
    model = LogisticRegression(max_iter=1000).fit((rows - mean) / spread, examples.apart, trust * weights)
    slopes = model.coef_[0] / spread
    forest = Forest.fit(rows, examples.apart, weights, trees=trees, depth=12, leaf=5, seed=seed)
    return EdgeClassifier(examples.names, forest, np.r_[slopes, model.intercept_ - slopes @ mean])
