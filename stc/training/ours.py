"""Fits `method=stc` behind its refiner: the weights, then the wall classifier."""

import numpy as np
import torch

from stc.arrays.samples import Sample, spread_crops
from stc.classifiers.unet import UNet
from stc.methods.ours import OurMethod
from stc.methods.steps import build_graph
from stc.methods.walls import Walls
from stc.planar.filters import FINE
from stc.planar.solve import Solver
from stc.planar.terms import PIXEL_WEIGHTS, pixel_terms
from stc.training.gold import gold_standard
from stc.training.recipe import Recipe
from stc.training.refining import refined
from stc.training.structured import Lesson
from stc.training.walls import fit_wall_classifier, wall_examples
from stc.training.weights import fit_weights


def fit_ours(refiner: UNet | None, samples: list[Sample], recipe: Recipe, name: str = "stc") -> OurMethod:
    """Walls are cheap to learn from, so their classifier takes four times as many crops as the weights."""
    lessons = []
    for p, _, truth in refined(refiner, spread_crops(samples, recipe.sections)):
        graph = build_graph(torch.from_numpy(p), FINE)[0]
        lessons.append(Lesson.of(graph, pixel_terms(graph, p), gold_standard(graph, truth), truth))
    weights = fit_weights(name, lessons, PIXEL_WEIGHTS, recipe)

    examples = []
    for number, (p, image, truth) in enumerate(refined(refiner, spread_crops(samples, 4 * recipe.sections))):
        graph = build_graph(torch.from_numpy(p), FINE)[0]
        interior = ~Solver(graph).solve(pixel_terms(graph, p).costs(weights), gap=1).membrane[graph.faces]
        examples.append(wall_examples(Walls(p, image, interior), truth))
        if image is not None and number % 8 == 0:  # so that it also works where there is no image
            examples.append(wall_examples(Walls(p, None, interior), truth))
    return OurMethod(refiner, weights, fit_wall_classifier(np.vstack(examples), recipe.trees, recipe.seed))
