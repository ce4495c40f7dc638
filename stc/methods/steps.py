"""The steps that the published method and ours share."""

import numpy as np
import torch

from stc.arrays.labels import neurons_of, without_specks
from stc.arrays.watershed import basins
from stc.planar.filters import Bank, edge_response, orientation
from stc.planar.graph import Graph, planar_graph
from stc.planar.growing import grow

LEAST_AREA = 21  # pixels of a neuron
REACH = 3  # pixels by which neurons grow into the membrane at the end


def build_graph(probabilities: torch.Tensor, bank: Bank) -> tuple[Graph, np.ndarray]:
    """The graph of a map, and the filter response whose ridges it follows."""
    response = edge_response(probabilities, bank)
    return planar_graph(basins(response)), response


def membrane_pixels(graph: Graph, membrane: np.ndarray, probabilities: np.ndarray) -> np.ndarray:
    """Faces are coarse: drops specks, and grows the neurons toward the ridges of the map."""
    return grow(neurons_of(without_specks(membrane[graph.faces], LEAST_AREA)), probabilities, REACH) == 0


def stage_pictures(
    graph: Graph, probabilities: torch.Tensor, bank: Bank, response: np.ndarray, edge_prior: np.ndarray
) -> dict[str, np.ndarray]:
    return {
        "orientation": orientation(probabilities, bank),
        "response": response,
        "faces": graph.faces,
        "edge_prior": graph.paint_edges(edge_prior),
        "region_prior": 1 - graph.face_means(probabilities.cpu().numpy())[graph.faces],
    }
