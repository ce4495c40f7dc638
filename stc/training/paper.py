"""Fits `method=paper`: the edge classifier, then the six weights.

The edge priors come from a forest that has not seen that half of the section. The weights are learnt on
priors whose odds are cut to 3/7 (`faint_terms`), and a face that joins two neurons costs most (`gold.py`).
"""

import logging
from dataclasses import replace

import numpy as np
import torch
from tqdm import tqdm

from stc.arrays.bias import biased
from stc.arrays.samples import Sample
from stc.arrays.trees import Forest
from stc.methods.paper import Paper, build_graph
from stc.methods.planar.edge_features import edge_features
from stc.methods.planar.graph import Graph
from stc.methods.planar.states import edge_states
from stc.methods.planar.terms import Terms, paper_terms
from stc.models.folder import WEIGHT_NAMES
from stc.training.gold import gold_standard, traced_faces
from stc.training.recipe import Recipe
from stc.training.structured import StructuredExample, learn_weights

FAINTNESS = 0.2  # a bias; see `faint_terms`
BLIND = 0.15  # the share of edges that are shown without the image, so that the classifier also does without
MOST_EDGES = 40_000

log = logging.getLogger(__name__)


def faint_terms(graph: Graph, edge_prior: np.ndarray, probabilities: np.ndarray) -> Terms:
    """The paper's terms with every membrane fainter than it is.

    Most wrong faces only shift an outline, so a loss over faces undervalues the few faint ones that
    cause merges. Weights that must cope with fainter membranes keep those.
    """
    region_prior = 1 - graph.face_means(biased(probabilities, -FAINTNESS))
    return paper_terms(graph, biased(edge_prior, -FAINTNESS), region_prior)


def fit_paper(
    samples: list[Sample], recipe: Recipe, name: str = "paper", nodes: bool = True, continuity: bool = True
) -> Paper:
    """The node term's two weights stay 0 without `nodes`."""
    graphs, golds, features, blind = [], [], [], []
    for probabilities, image, truth in samples:
        graph, response = build_graph(torch.from_numpy(probabilities))
        graphs.append(graph)
        golds.append(gold_standard(graph, truth))
        features.append(edge_features(graph, probabilities, response, image))
        blind.append(edge_features(graph, probabilities, response, None))
    x = np.vstack(features)
    y = np.concatenate([edge_states(graph, gold) != 0 for graph, gold in zip(graphs, golds, strict=True)])
    traced = np.concatenate(
        [traced_faces(g, s.truth)[g.sides].all(1) for g, s in zip(graphs, samples, strict=True)]
    )
    rng = np.random.default_rng(recipe.seed)
    shown = np.where(rng.random((len(x), 1)) < BLIND, np.vstack(blind), x)

    def classifier(chosen: np.ndarray) -> Forest:
        rows = rng.permutation(np.flatnonzero(chosen & traced))[:MOST_EDGES]
        return Forest.fit(shown[rows], y[rows], trees=recipe.trees, depth=11, leaf=8, seed=recipe.seed)

    # The weights must see priors as unsure as they will be on new sections. Halving each section, left
    # and right, gives such priors even if there is only one.
    left = np.concatenate([_left_half(graph) for graph in graphs])
    priors = np.full(len(x), 0.5)
    for half in (left, ~left):
        if half.any() and (traced & ~half).any():
            priors[half] = classifier(~half).predict(x[half])
    by_section = np.split(priors, np.cumsum([len(graph.sides) for graph in graphs])[:-1])

    lessons = []
    for sample, graph, gold, prior in zip(samples, graphs, golds, by_section, strict=True):
        terms = faint_terms(graph, prior, sample.probabilities)
        lessons.append(
            StructuredExample.of(
                graph, replace(terms, nodes=terms.nodes * nodes), gold, sample.truth, continuity
            )
        )
    return Paper(classifier(traced), _fit_weights(name, lessons, recipe))


def _fit_weights(name: str, lessons: list[StructuredExample], recipe: Recipe) -> np.ndarray:
    gaps = []
    with tqdm(desc=f"Weights of {name}", unit="iteration", leave=False, disable=None) as bar:

        def report(iteration: int, gap: float, weights: np.ndarray) -> None:
            values = {f"{name}/w_{key}": weight for key, weight in zip(WEIGHT_NAMES, weights, strict=True)}
            recipe.log.scalars({f"{name}/bundle_gap": gap, **values}, f"{name}/iteration", iteration)
            bar.set_postfix(gap=gap, refresh=False)
            bar.update()
            gaps.append(gap)

        weights = learn_weights(lessons, iterations=recipe.iterations, threads=recipe.threads, report=report)
    log.info("Weights of %s after %d iterations, gap %.3f: %s", name, len(gaps), gaps[-1], weights.round(2))
    return weights


def _left_half(graph: Graph) -> np.ndarray:
    columns = graph.corners[graph.ends[:, 0], 1]
    return np.argsort(np.argsort(columns, kind="stable")) < len(columns) / 2
