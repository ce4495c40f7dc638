"""The linker: how likely two overlapping fragments of two sections are to belong to different neurons.

A U-Net predicts for each pixel whether the next section has another neuron there. An edge classifier judges
each overlap by that, by the two fragments' shapes and by their grey.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import logit

from stc.arrays.sums import moments_and_boxes, sums_by_label
from stc.fragments.downsampled import Crop
from stc.fragments.overlaps import Overlaps
from stc.graph.classifier import EdgeClassifier
from stc.graph.features import Features
from stc.nets.unet import UNet

KINDS = ("map", "map", "image", "image", "distance")  # the net's channels
USUAL_DISTANCE = 30.0  # nm between sections, for which the net's last channel is 0
LARGE = 20_000  # px; larger fragments count as this large, so a window predicts as the whole section does


@dataclass(frozen=True)
class Linker:
    net: UNet  # for each pixel, whether the other section has another neuron there
    classifier: EdgeClassifier

    def __call__(
        self, overlaps: Overlaps, crop: Crop, earlier: Crop, distance: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Returns the cut probability of each overlap, and the net's picture of changes."""
        changes = predict_changes(self.net, crop, earlier, distance)
        return self.classifier.predict(link_features(overlaps, crop, earlier, changes, distance)), changes

    @classmethod
    def from_arrays(
        cls, features: Sequence[str], net: dict[str, np.ndarray], classifier: dict[str, np.ndarray]
    ) -> "Linker":
        """Builds a linker, and tries it on a small crop so that a wrong feature or count shows now."""
        linker = cls(UNet.from_arrays(net), EdgeClassifier.from_arrays(features, classifier))
        crop = Crop(np.ones((4, 4), int), *np.zeros((2, 4, 4), np.float32))
        linker(Overlaps.of(crop, crop), crop, crop, USUAL_DISTANCE)
        return linker


def net_inputs(crop: Crop, earlier: Crop, distance: float) -> np.ndarray:
    apart = np.full(crop.image.shape, np.log2(distance / USUAL_DISTANCE), np.float32)
    return np.stack([crop.probabilities, earlier.probabilities, crop.image, earlier.image, apart])


def predict_changes(net: UNet, crop: Crop, earlier: Crop, distance: float) -> np.ndarray:
    return net.predict(net_inputs(crop, earlier, distance)[None])[0, 0]


def link_features(
    overlaps: Overlaps, crop: Crop, earlier: Crop, changes: np.ndarray, distance: float
) -> Features:
    """Returns the features of each overlap. None depends on which of the two sections comes first."""
    area = overlaps.sums()
    interior = (1 - crop.probabilities) * (1 - earlier.probabilities)
    goes_on, inner = overlaps.sums(1 - changes), overlaps.sums(interior)
    features = {
        "log_distance": np.full(len(area), np.log(distance)),
        "log_overlap": np.log(area.clip(max=LARGE)),
        "log_interior_overlap": np.log1p(inner.clip(max=LARGE)),
        "log_going_on": np.log1p(goes_on.clip(max=LARGE)),
        "mean_change": _log_odds(1 - goes_on / area),
        "interior_change": _log_odds(overlaps.sums(changes * interior) / inner.clip(1e-6)),
        "share_changed": overlaps.sums(changes > 0.5) / area,
    }
    ours, theirs = (
        _of_fragments(each, fragments, goes_on)
        for each, fragments in zip((crop, earlier), overlaps.pairs.T, strict=True)
    )
    sides = {
        "log_area": [np.log(side["area"].clip(max=LARGE)) for side in (ours, theirs)],
        "covered": [area / side["area"] for side in (ours, theirs)],
        "of_best": [goes_on / side["best"].clip(1e-6) for side in (ours, theirs)],
        "murk": [_log_odds(side["murk"]) for side in (ours, theirs)],
        "grey": [side["grey"] for side in (ours, theirs)],
    }
    for name, values in sides.items():
        features |= {f"lower_{name}": np.minimum(*values), f"higher_{name}": np.maximum(*values)}
    offset = np.hypot(ours["y"] - theirs["y"], ours["x"] - theirs["x"])
    return features | {
        "jaccard": area / (ours["area"] + theirs["area"] - area),
        "grey_difference": abs(ours["grey"] - theirs["grey"]),
        "offset_to_width": offset / (np.sqrt(ours["area"]) + np.sqrt(theirs["area"])),
    }


def _of_fragments(crop: Crop, fragments: np.ndarray, goes_on: np.ndarray) -> Features:
    """Measures each pair's fragment in this crop; "best" is the most that goes on in any of its pairs."""
    count, interior = int(crop.fragments.max()) + 1, 1 - crop.probabilities
    area, rows, columns = moments_and_boxes(crop.fragments, count)[0][fragments].T
    inner, grey = (
        sums_by_label(crop.fragments, picture, count)[fragments]
        for picture in (interior, crop.image * interior)
    )
    best = np.zeros(count)
    np.maximum.at(best, fragments, goes_on)
    return {
        "area": area,
        "best": best[fragments],
        "murk": 1 - inner / area,
        "grey": grey / inner.clip(1e-6),
        "y": rows / area,
        "x": columns / area,
    }


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return logit(probabilities.clip(0.002, 0.998))
