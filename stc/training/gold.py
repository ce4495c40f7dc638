"""The gold standard: the truth as a labelling of faces that the ILP could have produced."""

import numpy as np

from stc.arrays.labels import UNLABELLED, main_neurons
from stc.methods.planar.graph import Graph
from stc.methods.planar.solve import Solver
from stc.methods.planar.states import PAIRS, Costs

BRIDGE = 3.0  # see `face_losses`


def gold_standard(graph: Graph, truth: np.ndarray) -> np.ndarray:
    """The feasible labelling (True for membrane) nearest to the truth that keeps neurons apart.

    A majority vote in each face would not do: wherever a membrane is thinner than a face, it leaks.
    """
    neurons = main_neurons(graph.faces, truth)
    own = (truth > 0) & (truth == neurons[graph.faces])
    interior = own | (
        truth == UNLABELLED
    )  # what nobody traced is mostly interior, and `face_losses` skips it
    # Pixels of a small neuron count for more, so that it keeps a face.
    ids = truth.clip(0)
    weights = (1 + 200 / np.bincount(ids.ravel()).clip(1))[ids]
    faces = np.bincount(graph.faces.ravel(), np.where(interior, -weights, 1).ravel())
    # Two neurons that touch cost more than it takes to put membrane between them.
    left, right = graph.sides.T
    penalty = 2 * np.minimum(abs(faces[left]), abs(faces[right])) + 30 * np.median(abs(faces))
    # "Both interior" is half of: left interior + right interior - edge active.
    half = penalty / 2 * ((neurons[left] != neurons[right]) & (left > 0) & (right > 0))
    nodes = np.zeros((len(graph.spokes), len(PAIRS)))
    costs = Costs(-half, nodes, faces + np.bincount(graph.sides.ravel(), half.repeat(2)))
    # The gap is a share of all costs together; this one is less than any single penalty.
    return Solver(graph).solve(costs, 0.5 * penalty.min() / (half.sum() + abs(faces).sum())).membrane


def traced_faces(graph: Graph, truth: np.ndarray) -> np.ndarray:
    return graph.face_means(truth == UNLABELLED) < 0.5


def face_losses(graph: Graph, gold: np.ndarray, truth: np.ndarray) -> np.ndarray:
    """The loss for labelling each face wrongly: 1, plus BRIDGE if that joins two neurons; 0 if untraced."""
    neurons = main_neurons(graph.faces, truth)
    face, neighbour = graph.sides.ravel(), graph.sides[:, ::-1].ravel()
    beside = gold[face] & ~gold[neighbour]
    touched = np.unique(np.c_[face[beside], neurons[neighbour[beside]]], axis=0)[:, 0]
    return traced_faces(graph, truth) * (1 + BRIDGE * (np.bincount(touched, minlength=len(gold)) > 1))
