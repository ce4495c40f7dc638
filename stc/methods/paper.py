"""The method as Ambegoda and Cook published it."""

from dataclasses import dataclass

import numpy as np
import torch

from stc.arrays.bias import biased
from stc.arrays.trees import Forest
from stc.methods.outline import Options, Outline, Stopwatch
from stc.methods.steps import build_graph, membrane_pixels, stage_pictures
from stc.planar.edge_features import edge_features
from stc.planar.filters import PAPER
from stc.planar.solve import Solver
from stc.planar.terms import paper_terms


@dataclass(frozen=True)
class PaperMethod:
    edge_classifier: Forest
    weights: np.ndarray  # the six of `paper_terms`

    def outline(
        self, probabilities: torch.Tensor, image: np.ndarray | None, options: Options, stages: bool = False
    ) -> Outline:
        watch = Stopwatch()
        graph, response = build_graph(probabilities, PAPER)
        p = probabilities.cpu().numpy()
        watch.lap("graph")
        edge_prior = self.edge_classifier.predict(edge_features(graph, p, response, image))
        terms = paper_terms(graph, edge_prior, 1 - graph.face_means(biased(p, options.bias)))
        watch.lap("priors")
        solver = Solver(graph, options.continuity)
        solution = solver.solve(terms.costs(self.weights), options.gap, options.time_limit)
        watch.lap("ilp")
        membranes = membrane_pixels(graph, solution.membrane, p)
        watch.lap("outlines")
        pictures = stage_pictures(graph, probabilities, PAPER, response, edge_prior) if stages else {}
        return Outline(
            membranes, solution.status, solution.objective, solution.bound, watch.seconds, pictures
        )
