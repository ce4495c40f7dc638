"""Graph-based active learning of agglomeration (Nunez-Iglesias et al. 2013, PLoS ONE 8(8)).

A forest learns which neighbouring fragments belong together. Each epoch it then agglomerates the training
sections while the truth vetoes wrong merges, and learns from all it proposed, at every size of region.
"""

from functools import cache
from itertools import takewhile

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from stc.arrays.bias import biased
from stc.arrays.labels import lines_between, main_neurons
from stc.arrays.samples import Sample, crop
from stc.arrays.trees import Forest
from stc.baselines import Parameters
from stc.baselines.regions import MAP_FEATURES, Agglomeration, Fragments, features
from stc.baselines.tuning import MIN_SIZES, cleaned, setting, tune
from stc.errors import InputError

EPOCHS = 3
LEVELS = (0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
CARVES = (0.6, 0.7, 0.8, 0.9, 1)

Examples = list[tuple[np.ndarray, bool]]  # a border's features, and whether it parts two neurons
Merge = tuple[float, int, int]


def fit(samples: list[Sample], seed: int) -> Parameters:
    """Keys start with `map.`, and with `raw.` for a second forest that also reads the images."""
    if len(samples) == 1:  # tuning needs a part that the forest has not seen
        middle = len(samples[0].truth) // 2
        samples = [crop(samples[0], half) for half in (np.s_[:middle, :], np.s_[middle:, :])]
    has_raw = all(image is not None for _, image, _ in samples)
    fragments = [
        Fragments.of(probabilities, image if has_raw else None) for probabilities, image, _ in samples
    ]
    neurons = [
        main_neurons(pieces.ids, truth) for pieces, (_, _, truth) in zip(fragments, samples, strict=True)
    ]
    widths = {"map": MAP_FEATURES} | ({"raw": 4 * fragments[0].region_sums.shape[1]} if has_raw else {})

    examples = list(map(_flat_examples, fragments, neurons))
    for epoch in range(EPOCHS):
        forest = _forest(examples, max(widths.values()), trees=12, seed=seed + epoch)
        for known, pieces, neuron in zip(examples, fragments, neurons, strict=True):
            known += _proposed_examples(pieces, neuron, forest)

    parameters: Parameters = {}
    for name, width in widths.items():
        held_out = [_forest(examples[1 - fold :: 2], width, trees=24, seed=seed) for fold in (0, 1)]
        histories = [_merges(pieces, held_out[i % 2], LEVELS[-1]) for i, pieces in enumerate(fragments)]
        fitted = _tune(samples, fragments, histories) | _forest(examples, width, trees=40, seed=seed).arrays()
        parameters |= {f"{name}.{key}": value for key, value in fitted.items()}
    return parameters


def apply(
    parameters: Parameters, probabilities: np.ndarray, image: np.ndarray | None, bias: float
) -> np.ndarray:
    image = image if "raw.roots" in parameters else None
    prefix = "map." if image is None else "raw."
    own = {key.removeprefix(prefix): value for key, value in parameters.items() if key.startswith(prefix)}
    level, carve, min_size = (setting(own, name) for name in ("level", "carve", "min_size"))
    try:
        forest = Forest.from_arrays(own)
    except (KeyError, ValueError) as error:
        raise InputError("The model's GALA forest is damaged. Train the model again.") from error
    fragments = Fragments.of(probabilities, image)
    walls = _walls(fragments, _merges(fragments, forest, biased(level, -bias)))
    return cleaned(walls | _thick_membranes(probabilities, carve), min_size)


def _flat_examples(fragments: Fragments, neurons: np.ndarray) -> Examples:
    u, v = fragments.pairs.T
    rows = features(fragments.border_sums, fragments.region_sums[u], fragments.region_sums[v])
    return list(zip(rows, neurons[u] != neurons[v], strict=True))


def _proposed_examples(fragments: Fragments, neurons: np.ndarray, forest: Forest) -> Examples:
    graph = Agglomeration(fragments, forest.predict)
    examples = []
    for _, u, v in graph.proposals():
        examples.append((graph.describe(u, v), neurons[u] != neurons[v]))
        if neurons[u] == neurons[v]:
            graph.join(u, v)
    return examples


def _forest(examples: list[Examples], width: int, trees: int, seed: int) -> Forest:
    """Fits the first `width` features. Without a single border to learn from, it keeps all regions apart."""
    pooled = [example for section in examples for example in section] or [(np.zeros(width), True)]
    drawn = np.random.default_rng(seed).permutation(len(pooled))[: 300 * trees]
    rows, apart = map(np.array, zip(*(pooled[i] for i in drawn), strict=True))
    return Forest.fit(rows[:, :width], apart, trees=trees, depth=12, leaf=5, seed=seed)


def _merges(fragments: Fragments, forest: Forest, level: float) -> list[Merge]:
    """The merges in order, until the likeliest one reaches `level`."""
    graph = Agglomeration(fragments, forest.predict)
    history = []
    for score, u, v in graph.proposals():
        if score >= level:
            break
        history.append((score, u, v))
        graph.join(u, v)
    return history


def _tune(samples: list[Sample], fragments: list[Fragments], histories: list[list[Merge]]) -> Parameters:
    @cache
    def walls(i: int, level: float) -> np.ndarray:
        return _walls(fragments[i], list(takewhile(lambda merge: merge[0] < level, histories[i])))

    @cache
    def thick(i: int, carve: float) -> np.ndarray:
        return _thick_membranes(samples[i].probabilities, carve)

    def segment(i: int, level: float, carve: float, min_size: float) -> np.ndarray:
        return cleaned(walls(i, level) | thick(i, carve), min_size)

    return tune({"level": LEVELS, "carve": CARVES, "min_size": MIN_SIZES}, segment, samples)


def _walls(fragments: Fragments, merges: list[Merge]) -> np.ndarray:
    """Lines one pixel wide between the regions that the merges leave."""
    count = len(fragments.region_sums)
    u, v = np.array([merge[1:] for merge in merges], int).reshape(-1, 2).T
    joined = sparse.coo_array((np.ones(len(u)), (u, v)), shape=(count, count))
    return lines_between(csgraph.connected_components(joined, directed=False)[1][fragments.ids])


def _thick_membranes(probabilities: np.ndarray, carve: float) -> np.ndarray:
    """Fragments fill the whole image, so wide stretches of sure membrane have to be cut out of them."""
    return ndimage.binary_opening(ndimage.gaussian_filter(probabilities, 2) > carve, iterations=2)
