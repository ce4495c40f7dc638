"""Graph-based active learning of agglomeration (Nunez-Iglesias et al. 2013, PLoS ONE 8(8)).

A forest merges the regions of the region graph, likeliest first. Its fragments and channels are its own.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from skimage import morphology, segmentation

from stc.arrays.bias import biased
from stc.arrays.labels import lines_between, without_specks
from stc.arrays.trees import Forest
from stc.config import Config
from stc.fragments.measuring import Channels, Regions
from stc.fragments.watershed import CLEAR
from stc.graph.agglomeration import agglomerate_in_order
from stc.graph.features import Features
from stc.graph.regions import RegionGraph
from stc.methods.protocol import Guess, Method


def gala_regions(probabilities: np.ndarray, image: np.ndarray | None) -> Regions:
    # Seeds lie farthest from anything like membrane, so a boundary runs across every narrow gap.
    membranes = probabilities > CLEAR
    depth = ndimage.distance_transform_edt(~membranes) if membranes.any() else np.zeros(membranes.shape)
    depth = ndimage.gaussian_filter(depth.astype(np.float32), 1)
    seeds, count = ndimage.label(morphology.local_maxima(depth), np.ones((3, 3)))
    relief = ndimage.gaussian_filter(probabilities, 1) - 0.01 * depth
    fragments = segmentation.watershed(relief, seeds) - 1 if count else seeds
    channels = {"map": probabilities, "map_squared": probabilities**2, "depth": depth}
    channels |= {f"map_over_{level}": probabilities > level for level in (0.1, 0.3, 0.6)}
    channels |= {"map_blurred": ndimage.gaussian_filter(probabilities, 3), **_ridges("map", probabilities)}
    if image is not None:
        grey = ndimage.gaussian_filter(image, 1)
        channels |= {
            "grey": grey,
            "grey_squared": grey**2,
            "grey_over_0": grey > 0,
            "grey_over_-1": grey > -1,
        }
        channels |= _ridges("grey", image)
    return Regions.of(fragments, probabilities, channels, channels)


def _ridges(name: str, picture: np.ndarray) -> Channels:
    return {f"{name}_ridges_{sigma}": ndimage.gaussian_laplace(picture, sigma) for sigma in (1.5, 4)}


def gala_features(graph: RegionGraph) -> Features:
    """Returns sizes, then each channel's mean on the boundary and in its regions.

    Stored forests need this order.
    """
    length, areas = graph.edge_stats["length"], graph.node_stats["area"]
    smaller, larger = np.take_along_axis(graph.edges, areas[graph.edges].argsort(1, stable=True), 1).T
    features = {"length": length, "smaller_area": areas[smaller], "larger_area": areas[larger]}
    features["length_to_width"] = length / np.sqrt(areas[smaller])
    for channel in [name for name in graph.node_stats if name not in ("area", "min_height")]:
        first, second = (graph.node_stats[channel][nodes] / areas[nodes] for nodes in (smaller, larger))
        features[channel], features[f"{channel}_in_smaller"] = graph.edge_stats[channel] / length, first
        features[f"{channel}_in_larger"], features[f"{channel}_difference"] = second, abs(first - second)
    return features


@dataclass(frozen=True)
class Agglomerator:
    forest: Forest
    level: float  # the probability from which a boundary stands
    carve: float  # wide stretches of the map above this are membrane
    min_size: float  # px

    def predict(self, graph: RegionGraph) -> np.ndarray:
        return self.forest.predict(np.column_stack([*gala_features(graph).values()]))

    def merge(self, regions: Regions, level: float) -> Regions:
        groups = agglomerate_in_order(regions.graph, self.predict, level)
        return Regions(regions.probabilities, groups[regions.fragments], regions.graph.contract(groups))

    def draw(self, probabilities: np.ndarray, lines: np.ndarray) -> np.ndarray:
        """Returns the lines and the wide stretches of sure membrane, as fragments fill the whole image."""
        thick = ndimage.binary_opening(ndimage.gaussian_filter(probabilities, 2) > self.carve, iterations=2)
        return without_specks(lines | thick, self.min_size)


@dataclass(frozen=True)
class Gala(Method[Regions, Guess]):
    without_image: Agglomerator
    with_image: Agglomerator | None

    def prepare(self, probabilities: torch.Tensor, image: np.ndarray | None) -> Regions:
        return gala_regions(probabilities.cpu().numpy(), image if self.with_image else None)

    def solve(self, problem: Regions, config: Config) -> Guess:
        own = self._for(problem)
        return Guess(lines_between(own.merge(problem, biased(own.level, -config.bias)).fragments))

    def render(self, problem: Regions, solution: Guess) -> np.ndarray:
        return self._for(problem).draw(problem.probabilities, solution.membranes)

    def _for(self, problem: Regions) -> Agglomerator:
        return (
            self.with_image if self.with_image and "grey" in problem.graph.node_stats else self.without_image
        )
