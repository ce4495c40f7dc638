"""What a model has learnt of isotropic volumes: how to redraw a map in 3D, and how to score its edges."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc.fragments.measuring import Regions, regions_of
from stc.graph.classifier import EdgeClassifier
from stc.graph.costs import judged
from stc.nets.unet import UNet

KINDS = ("map", "image")  # the refiner's channels
HALF = 0.5  # the share of a refiner that serves any map. It closes gaps, but in a foreign map also thin necks


@dataclass(frozen=True)
class Volumetric:
    refiner: UNet
    edge_classifier: EdgeClassifier
    voxel_size: float  # nm
    share: float = HALF  # of the refiner's map, in the mix with the one that it was given

    def refined(self, probabilities: np.ndarray, image: np.ndarray | None) -> np.ndarray:
        """Returns the map from which fragments are cut. No image counts as 0."""
        channels = np.stack([probabilities, 0 * probabilities if image is None else image])
        return self.share * self.refiner.predict(channels[None])[0, 0] + (1 - self.share) * probabilities

    def judged_fragments(self, probabilities: np.ndarray, image: np.ndarray | None) -> Regions:
        """Cuts a refined map into fragments, and predicts their edges.

        An edge's "apart" over its "length" is the cut probability of its whole boundary.
        """
        regions = regions_of(probabilities, image)
        stats = judged(regions.graph, self.edge_classifier).edge_stats
        graph = replace(
            regions.graph,
            node_stats={},
            edge_stats={
                "length": stats["contact"],
                "apart": stats["apart"],
                "weight": np.sqrt(stats["contact"]),
            },
        )
        return replace(regions, graph=graph)

    @classmethod
    def from_arrays(
        cls,
        features: Sequence[str],
        size: float,
        share: float,
        net: dict[str, np.ndarray],
        edges: dict[str, np.ndarray],
    ) -> "Volumetric":
        """Builds the parts, and tries them on a small volume so that a wrong feature or count shows now."""
        found = cls(UNet.from_arrays(net), EdgeClassifier.from_arrays(features, edges), size, share)
        cube = np.zeros((2, 2, 2), np.float32)
        found.edge_classifier(regions_of(found.refined(cube, None), None).graph)
        return found
