"""The method as Ambegoda and Cook published it."""

from dataclasses import dataclass

import numpy as np
import torch

from stc.arrays.bias import biased
from stc.arrays.growing import seeded_watershed
from stc.arrays.labels import neurons_of, without_specks
from stc.arrays.trees import Forest
from stc.arrays.watershed import watershed
from stc.config import Config
from stc.methods.planar.edge_features import edge_features
from stc.methods.planar.filters import edge_response, orientation
from stc.methods.planar.graph import Graph, planar_graph
from stc.methods.planar.solve import Solver
from stc.methods.planar.states import Solution
from stc.methods.planar.terms import paper_terms
from stc.methods.protocol import Method

LEAST_AREA = 21  # px of a neuron
REACH = 3  # px by which neurons grow into the membrane at the end


def build_graph(probabilities: torch.Tensor) -> tuple[Graph, np.ndarray]:
    """Returns the planar graph of a map, and the filter response whose ridges it follows."""
    response = edge_response(probabilities)
    return planar_graph(watershed(response)), response


@dataclass(frozen=True)
class Faces:
    probabilities: np.ndarray
    graph: Graph
    response: np.ndarray
    edge_prior: np.ndarray


@dataclass(frozen=True)
class Paper(Method[Faces, Solution]):
    edge_classifier: Forest
    weights: np.ndarray  # the six of `paper_terms`

    def prepare(self, probabilities: torch.Tensor, image: np.ndarray | None) -> Faces:
        (graph, response), p = build_graph(probabilities), probabilities.cpu().numpy()
        return Faces(
            p, graph, response, self.edge_classifier.predict(edge_features(graph, p, response, image))
        )

    def solve(self, problem: Faces, config: Config) -> Solution:
        graph = problem.graph
        region_prior = 1 - graph.face_means(biased(problem.probabilities, config.bias))
        costs = paper_terms(graph, problem.edge_prior, region_prior).costs(self.weights)
        return Solver(graph, config.continuity).solve(costs, config.gap, config.time_limit)

    def render(self, problem: Faces, solution: Solution) -> np.ndarray:
        """Draws the membranes. Faces are coarse, so it drops specks and grows neurons toward the ridges."""
        membranes = without_specks(solution.membrane[problem.graph.faces], LEAST_AREA)
        return seeded_watershed(neurons_of(membranes), problem.probabilities, REACH) == 0

    def pictures(self, problem: Faces, solution: Solution) -> dict[str, np.ndarray]:
        graph = problem.graph
        return {
            "orientation": orientation(torch.from_numpy(problem.probabilities)),
            "response": problem.response,
            "faces": graph.faces,
            "edge_prior": graph.paint_edges(problem.edge_prior),
            "region_prior": 1 - graph.face_means(problem.probabilities)[graph.faces],
        }
