"""The second stage: fits each method to sections that have a map and dense truth."""

import logging
from dataclasses import replace

import numpy as np
import torch
from tqdm import tqdm

from stc.bias import biased
from stc.classifiers.unet import UNet
from stc.graph.filters import FINE, PAPER
from stc.graph.planar import Graph
from stc.ilp.solve import Solver
from stc.ilp.states import edge_states
from stc.io.model_folder import WEIGHT_NAMES
from stc.labels import neurons_of
from stc.learning.gold import face_losses, gold_standard
from stc.learning.structured import Lesson, learn_weights
from stc.learning.walls import fit_wall_classifier, wall_examples
from stc.methods.ours import OurMethod
from stc.methods.outline import Options
from stc.methods.paper import PaperMethod
from stc.methods.steps import build_graph, membrane_pixels
from stc.methods.walls import Walls
from stc.metrics.overlap import overlap_scores
from stc.pipeline import Pipeline
from stc.priors.edges import edge_features
from stc.priors.terms import Terms, paper_terms, pixel_terms
from stc.samples import Sample
from stc.training.recipe import Recipe
from stc.training.refining import refined
from stc.trees import Forest

log = logging.getLogger(__name__)
FAINTNESS = (0.0, 0.2, 0.35)  # the bundle method runs for each, and the lowest VoI decides


def _lesson(graph: Graph, terms: Terms, gold: np.ndarray, truth: np.ndarray) -> Lesson:
    return Lesson(Solver(graph), terms, gold, face_losses(graph, gold, truth))


def _faint_terms(graph: Graph, edge_prior: np.ndarray, probabilities: np.ndarray, faint: float) -> Terms:
    """The paper's terms with every membrane fainter than it is.

    Most wrong faces only shift an outline, so a loss over faces undervalues the few faint ones that
    cause merges. Weights that must cope with fainter membranes keep those.
    """
    return paper_terms(graph, biased(edge_prior, -faint), 1 - graph.face_means(biased(probabilities, -faint)))


def _learn(name: str, lessons: list[Lesson], recipe: Recipe) -> np.ndarray:
    gaps = []
    with tqdm(desc=f"Weights of {name}", unit="iteration", leave=False, disable=None) as bar:

        def report(iteration: int, gap: float, weights: np.ndarray) -> None:
            names = WEIGHT_NAMES if len(weights) == len(WEIGHT_NAMES) else range(len(weights))
            values = {f"{name}/w_{key}": weight for key, weight in zip(names, weights, strict=True)}
            recipe.log.scalars({f"{name}/bundle_gap": gap, **values}, f"{name}/iteration", iteration)
            bar.set_postfix(gap=gap, refresh=False)
            bar.update()
            gaps.append(gap)

        weights = learn_weights(lessons, iterations=recipe.iterations, threads=recipe.threads, report=report)
    log.info("Weights of %s after %d iterations, gap %.3f: %s", name, len(gaps), gaps[-1], weights.round(2))
    return weights


def fit_paper(samples: list[Sample], recipe: Recipe, name: str = "paper", nodes: bool = True) -> PaperMethod:
    """The edge classifier and the six weights; the node term's two stay 0 without `nodes`."""
    graphs, golds, features, blind = [], [], [], []
    for probabilities, image, truth in samples:
        graph, response = build_graph(torch.from_numpy(probabilities), PAPER)
        graphs.append(graph)
        golds.append(gold_standard(graph, truth))
        features.append(edge_features(graph, probabilities, response, image))
        blind.append(edge_features(graph, probabilities, response, None))
    x = np.vstack(features)
    y = np.concatenate([edge_states(graph, gold) != 0 for graph, gold in zip(graphs, golds, strict=True)])
    # Some edges are shown without the image, so that the classifier also works where there is none.
    rng = np.random.default_rng(recipe.seed)
    shown = np.where(rng.random((len(x), 1)) < 0.15, np.vstack(blind), x)

    def classifier(rows: np.ndarray) -> Forest:
        rows = rng.permutation(rows)[:40_000]
        return Forest.fit(shown[rows], y[rows], trees=recipe.trees, depth=11, leaf=8, seed=recipe.seed)

    # The weights must see priors as unsure as they will be on new sections. Halving each section, left
    # and right, gives such priors even if there is only one.
    columns = [graph.corners[graph.ends[:, 0], 1] for graph in graphs]
    left = np.concatenate([np.argsort(np.argsort(c, kind="stable")) < len(c) / 2 for c in columns])
    priors = np.full(len(x), 0.5)
    for half in (left, ~left):
        if half.any() and not half.all():
            priors[half] = classifier(np.flatnonzero(~half)).predict(x[half])
    by_section = np.split(priors, np.cumsum([len(c) for c in columns])[:-1])
    sections = list(zip(samples, graphs, golds, by_section, strict=True))

    def weights_for(faint: float) -> np.ndarray:
        lessons = []
        for (probabilities, _, truth), graph, gold, prior in sections:
            terms = _faint_terms(graph, prior, probabilities, faint)
            lessons.append(_lesson(graph, replace(terms, nodes=terms.nodes * nodes), gold, truth))
        return _learn(f"{name}_{faint:g}", lessons, recipe)

    def voi(weights: np.ndarray) -> float:
        total = 0.0
        for (probabilities, _, truth), graph, _, prior in sections:
            solution = Solver(graph).solve(
                _faint_terms(graph, prior, probabilities, 0).costs(weights), Options.gap
            )
            total += overlap_scores(
                truth, neurons_of(membrane_pixels(graph, solution.membrane, probabilities))
            )["voi"]
        return total

    return PaperMethod(classifier(np.arange(len(x))), min(map(weights_for, FAINTNESS), key=voi))


def fit_weights_alone(
    pipeline: Pipeline, probabilities: np.ndarray, image: np.ndarray | None, truth: np.ndarray
) -> np.ndarray:
    """The six weights from one section, under the pipeline's edge classifier."""
    graph, response = build_graph(torch.from_numpy(probabilities), PAPER)
    features = edge_features(graph, probabilities, response, image if pipeline.uses_raw else None)
    prior = pipeline.paper.edge_classifier.predict(features)
    terms = _faint_terms(graph, prior, probabilities, FAINTNESS[1])
    return learn_weights([_lesson(graph, terms, gold_standard(graph, truth), truth)])


def fit_ours(refiner: UNet | None, samples: list[Sample], recipe: Recipe, name: str = "stc") -> OurMethod:
    """The weights from the first `recipe.sections` samples, and the wall classifier from all."""
    samples = refined(refiner, samples)
    graphs = [build_graph(torch.from_numpy(probabilities), FINE)[0] for probabilities, *_ in samples]
    lessons = [
        _lesson(graph, pixel_terms(graph, p), gold_standard(graph, truth), truth)
        for graph, (p, _, truth) in zip(graphs[: recipe.sections], samples, strict=False)
    ]
    weights = _learn(name, lessons, recipe)
    examples = []
    for number, (graph, (p, image, truth)) in enumerate(zip(graphs, samples, strict=True)):
        interior = ~Solver(graph).solve(pixel_terms(graph, p).costs(weights), gap=1).membrane[graph.faces]
        examples.append(wall_examples(Walls(p, image, interior), truth))
        if image is not None and number % 8 == 0:  # so that it also works where there is no image
            examples.append(wall_examples(Walls(p, None, interior), truth))
    return OurMethod(refiner, weights, fit_wall_classifier(np.vstack(examples), recipe.trees, recipe.seed))
