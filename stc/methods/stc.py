"""`method=stc`: a refined map, its region graph, and the optimal multicut of that under learned costs."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch

from stc.arrays.bias import biased
from stc.fragments.drawing import membranes_of
from stc.fragments.pieces import pieces
from stc.graph.agglomeration import agglomerate
from stc.graph.classifier import EdgeClassifier
from stc.graph.constraints import Constraint
from stc.graph.costs import LEVEL, SURE, edge_costs
from stc.graph.features import Regions, region_graph
from stc.graph.multicut import Partition, components, multicut
from stc.graph.regions import RegionGraph
from stc.methods.protocol import Method, Options
from stc.nets.refiner import refined_views
from stc.nets.unet import UNet


@dataclass(frozen=True)
class Cut(Partition):
    graph: RegionGraph  # the contracted one, whose nodes the `segments` are of
    likelihood: np.ndarray  # of its edges


@dataclass(frozen=True)
class Stc(Method[Regions, Cut]):
    refiner: UNet | None
    edge_classifier: EdgeClassifier

    def prepare(self, probabilities: torch.Tensor, image: np.ndarray | None) -> Regions:
        views = refined_views(self.refiner, probabilities, image).cpu().numpy()
        refined = views.mean(0)
        return Regions(refined, region_graph(refined, image), views if self.refiner else None)

    def views(self, problem: Regions) -> np.ndarray | None:
        return problem.views

    def solve(
        self,
        problem: Regions,
        options: Options,
        constraints: Sequence[Constraint] = (),
        start: np.ndarray | None = None,
    ) -> Cut:
        """The constraints name fragments, and `start` gives each fragment a segment."""
        pinned = [end for each in constraints for _, *ends in each.inequality().terms for end in ends]
        sure = [biased(level, -max(options.bias, 0)) for level in SURE]
        graph, likelihood = agglomerate(problem.graph, self.edge_classifier, sure, pinned)
        if options.link:
            graph, likelihood = pieces(problem.graph, graph, likelihood, self.edge_classifier)
            return Cut(np.arange(len(graph)), "optimal", 0.0, 0.0, graph, likelihood)
        costs = edge_costs(graph, likelihood, biased(LEVEL, -options.bias))
        if not (options.continuity or constraints):  # each edge decides alone, and loose ends fall away
            least = float(costs.clip(max=0).sum())
            return Cut(
                components(len(graph), graph.edges[costs >= 0]), "optimal", least, least, graph, likelihood
            )
        if start is not None:
            start = start[np.unique(graph.nodes, return_index=True)[1]]
        partition = multicut(
            len(graph),
            graph.edges,
            costs,
            constraints,
            start=start,
            time_limit=options.time_limit,
            nodes=graph.nodes,
        )
        return Cut(**vars(partition), graph=graph, likelihood=likelihood)

    def render(self, problem: Regions, solution: Cut) -> np.ndarray:
        return membranes_of(solution.segments[solution.graph.picture()], problem.probabilities)

    def pictures(self, problem: Regions, solution: Cut) -> dict[str, np.ndarray]:
        graph = solution.graph
        return {
            "faces": graph.picture().astype(np.int32),
            "edge_prior": graph.paint_edges(solution.likelihood),
        }
