"""`method=stc`: a refined map, the paper's ILP on a finer graph, and a verdict on each whole wall."""

from dataclasses import dataclass

import numpy as np
import torch

from stc.classifiers.unet import UNet
from stc.graph.filters import FINE
from stc.graph.planar import Graph
from stc.ilp.solve import Solver
from stc.ilp.states import Costs
from stc.methods.outline import Options, Outline, Stopwatch
from stc.methods.steps import biased, build_graph, membrane_pixels, stage_pictures
from stc.methods.walls import Walls
from stc.priors.terms import pixel_terms

VIEWS = 2  # of the refiner
WALL_LEVEL = 0.4  # a wall that is less likely is removed
REACH = 10  # px; in a broad dark patch the map's ridge is a better border than the middle


def refine(refiner: UNet | None, probabilities: torch.Tensor, image: np.ndarray | None) -> torch.Tensor:
    """The map as the refiner redraws it, with the help of the raw image if it has learnt from one."""
    if refiner is None:
        return probabilities
    raw = torch.zeros_like(probabilities) if image is None else torch.as_tensor(image).to(probabilities)
    return refiner.predict(torch.stack([probabilities, raw])[: refiner.channels], VIEWS)


@dataclass(frozen=True)
class OurMethod:
    refiner: UNet | None
    weights: np.ndarray  # of `pixel_terms`
    wall_weights: np.ndarray | None  # of `Walls.features`; None leaves the walls unjudged

    def costs(self, graph: Graph, probabilities: np.ndarray, bias: float) -> Costs:
        return pixel_terms(graph, probabilities, biased(probabilities, bias)).costs(self.weights)

    def outline(
        self, probabilities: torch.Tensor, image: np.ndarray | None, options: Options, stages: bool = False
    ) -> Outline:
        watch = Stopwatch()
        refined = refine(self.refiner, probabilities, image)
        p = refined.cpu().numpy()
        watch.lap("refiner")
        graph, response = build_graph(refined, FINE)
        watch.lap("graph")
        costs = self.costs(graph, p, options.bias)
        watch.lap("priors")
        solver = Solver(graph, options.continuity)
        solution = solver.solve(costs, options.gap, options.time_limit)
        membrane = solution.membrane
        watch.lap("ilp")
        if self.wall_weights is not None:
            walls = Walls(graph, membrane, p)
            membrane = walls.dissolve(
                solver.layout, walls.merge(self.wall_weights, biased(WALL_LEVEL, -options.bias))
            )
            watch.lap("walls")
        membranes = membrane_pixels(graph, membrane, p, REACH)
        watch.lap("outlines")
        pictures = {}
        if stages:  # there is no edge classifier here, so an edge shows how much its cost favours it
            pictures = stage_pictures(graph, refined, FINE, response, 0.5 - np.tanh(costs.edges) / 2)
        return Outline(
            membranes, solution.status, solution.objective, solution.bound, watch.seconds, pictures
        )
