"""`method=stc` on one map: a refined map, its region graph, and the optimal multicut under learned costs."""

from dataclasses import dataclass, replace

import numpy as np
import torch

from stc.arrays.labels import lines_between, without_specks
from stc.config import Config
from stc.fragments.drawing import LEAST_INTERIOR, broad_membranes
from stc.fragments.levelling import levelled
from stc.fragments.measuring import Regions, regions_of
from stc.graph.blockwise import solve
from stc.graph.classifier import EdgeClassifier
from stc.graph.costs import judged, mean_height, with_costs
from stc.graph.multicut import Partition
from stc.methods.protocol import Method
from stc.nets.refiner import refined_views
from stc.nets.unet import UNet

PLAIN_BIAS = 0.1  # takes the level of a cut to a half


@dataclass(frozen=True)
class Stc(Method[Regions, Partition]):
    """The default method: a multicut of the region graph, under learned costs.

    A run calls only `prepare`, and solves the stored graph. The other two score a model in training.
    """

    refiner: UNet | None
    edge_classifier: EdgeClassifier
    level: float | None = None  # to which each map is brought first

    def prepare(self, probabilities: torch.Tensor, image: np.ndarray | None, linked: bool = False) -> Regions:
        views = refined_views(self.refiner, probabilities, image).cpu().numpy()
        views = levelled(views, self.level) if self.level else views
        regions = replace(regions_of(views.mean(0), image, linked), views=views if self.refiner else None)
        return regions.without_slivers(self.edge_classifier(regions.graph))

    def solve(self, problem: Regions, config: Config) -> Partition:
        graph, nodes = with_costs(
            judged(problem.graph, self.edge_classifier, config.bias), config.bias, False
        )
        partition = solve(graph, config.time_limit, config.continuity)
        return replace(partition, segments=partition.segments[nodes])

    def render(self, problem: Regions, solution: Partition) -> np.ndarray:
        lines = lines_between(solution.segments[problem.fragments]) | broad_membranes(problem.probabilities)
        return without_specks(lines, LEAST_INTERIOR, problem.probabilities < 0.5)


def plain_multicut(probabilities: np.ndarray) -> np.ndarray:
    """Returns segments from 1, with no edge classifier: what a map is worth before anything is fitted."""
    regions = regions_of(probabilities, None)
    graph, nodes = with_costs(judged(regions.graph, mean_height, PLAIN_BIAS), PLAIN_BIAS, False)
    return solve(graph, time_limit=0).segments[nodes][regions.fragments] + 1
