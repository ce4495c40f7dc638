"""`method=stc`: a refined map, the paper's ILP on a finer graph, and a verdict on each whole wall."""

from dataclasses import dataclass

import numpy as np
import torch

from stc.arrays.bias import biased
from stc.classifiers.refiner import refine
from stc.classifiers.unet import UNet
from stc.methods.outline import Options, Outline, Stopwatch
from stc.methods.steps import build_graph, membrane_pixels, stage_pictures
from stc.methods.walls import WallClassifier, Walls
from stc.planar.filters import FINE
from stc.planar.solve import Solver
from stc.planar.terms import pixel_terms

LEVEL = 0.6  # the likelihood that a wall needs to stand; in cross-validation, 0.5 leaves too many splits


@dataclass(frozen=True)
class OurMethod:
    refiner: UNet | None
    weights: np.ndarray  # of `pixel_terms`
    wall_classifier: WallClassifier | None  # None, for the ablation, stops after the ILP

    def outline(
        self, probabilities: torch.Tensor, image: np.ndarray | None, options: Options, stages: bool = False
    ) -> Outline:
        watch = Stopwatch()
        refined = refine(self.refiner, probabilities, image)
        p = refined.cpu().numpy()
        watch.lap("refiner")
        graph, response = build_graph(refined, FINE)
        watch.lap("graph")
        costs = pixel_terms(graph, p).costs(self.weights)
        watch.lap("priors")
        solver = Solver(graph, options.continuity)
        solution = solver.solve(costs, options.gap, options.time_limit)
        watch.lap("ilp")
        if self.wall_classifier:
            walls = Walls(p, image, ~solution.membrane[graph.faces])
            membranes = walls.membranes(walls.merge(self.wall_classifier, biased(LEVEL, -options.bias)))
        else:
            membranes = membrane_pixels(graph, solution.membrane, p)
        watch.lap("walls")
        pictures = {}
        if stages:  # there is no edge classifier here, so an edge shows how much its cost favours it
            pictures = stage_pictures(graph, refined, FINE, response, 0.5 - np.tanh(costs.edges) / 2)
        return Outline(
            membranes, solution.status, solution.objective, solution.bound, watch.seconds, pictures
        )
