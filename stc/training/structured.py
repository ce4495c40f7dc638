"""Structured learning: the weights under which the gold standard beats other labellings by their loss."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from stc.methods.planar.graph import Graph
from stc.methods.planar.solve import Solver
from stc.methods.planar.terms import Terms
from stc.training import bundle
from stc.training.gold import face_losses, traced_faces


@dataclass(frozen=True)
class StructuredExample:
    """One section to learn from."""

    solver: Solver
    terms: Terms
    gold: np.ndarray  # (faces,): True for membrane
    losses: np.ndarray  # (faces,): the loss for getting each one wrong

    @classmethod
    def of(
        cls, graph: Graph, terms: Terms, gold: np.ndarray, truth: np.ndarray, continuity: bool = True
    ) -> "StructuredExample":
        """All that touches an untraced face costs nothing, so it can neither help nor hurt any labelling."""
        faces = traced_faces(graph, truth)
        edges = faces[graph.sides].all(1)
        nodes = (edges[graph.spokes // 2] | (graph.spokes < 0)).all(1)
        traced = Terms(
            terms.edges * edges[:, None], terms.nodes * nodes[:, None, None], terms.faces * faces[:, None]
        )
        return cls(Solver(graph, continuity), traced, gold, face_losses(graph, gold, truth))

    def hinge(self, weights: np.ndarray) -> np.ndarray:
        """The margin violated by the worst rival of the gold standard, then its gradient."""
        costs = self.terms.costs(weights)
        augmented = replace(costs, faces=costs.faces + np.where(self.gold, -self.losses, self.losses))
        # Any feasible rival gives a valid plane, so the rounded relaxation needs no proof here.
        rival = self.solver.solve(augmented, gap=1).membrane
        graph = self.solver.graph
        gradient = self.terms.total(graph, self.gold) - self.terms.total(graph, rival)
        value = self.losses[rival != self.gold].sum() + gradient @ weights
        return np.r_[value, gradient] * (value > 0)


def learn_weights(
    lessons: Sequence[StructuredExample],
    regulariser: float = 1e-4,
    iterations: int = 100,
    threads: int = 1,
    report: Callable[[int, float, np.ndarray], None] = lambda *_: None,
) -> np.ndarray:
    scale = sum(lesson.losses.sum() for lesson in lessons)
    with ThreadPoolExecutor(threads) as pool:

        def risk(weights: np.ndarray) -> tuple[float, np.ndarray]:
            total = np.sum(list(pool.map(lambda lesson: lesson.hinge(weights), lessons)), 0) / scale
            return total[0], total[1:]

        return bundle.minimise(risk, lessons[0].terms.size, regulariser, iterations=iterations, report=report)
