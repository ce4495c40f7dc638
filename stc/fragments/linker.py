"""The linker: how likely two overlapping pieces of different sections are to belong to different neurons."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from scipy.special import logit

from stc.arrays.sums import moments_and_boxes, sums_by_label
from stc.fragments.downsampled import Crop
from stc.fragments.overlaps import Overlaps
from stc.graph.classifier import EdgeClassifier
from stc.graph.features import Features
from stc.nets.devices import predicting
from stc.nets.unet import UNet

KINDS = ("map", "map", "image", "image", "distance")  # the net's channels
USUAL_DISTANCE = 30.0  # nm between sections, for which the net's last channel is 0
LARGE = 20_000  # px; larger pieces count as this large, so that a window judges as the whole section does


@dataclass(frozen=True)
class Linker:
    net: UNet  # for each pixel, whether the other section has another neuron there
    classifier: EdgeClassifier

    def __call__(self, overlaps: Overlaps, patch: Crop, earlier: Crop, distance: float) -> np.ndarray:
        changes = predict_changes(self.net, patch, earlier, distance)
        return self.classifier.judge(link_features(overlaps, patch, earlier, changes, distance))

    @classmethod
    def from_arrays(
        cls, features: Sequence[str], net: dict[str, np.ndarray], classifier: dict[str, np.ndarray]
    ) -> "Linker":
        """Tries it on a small patch, so that an unknown feature or a wrong count shows now."""
        linker = cls(UNet.from_arrays(net), EdgeClassifier.from_arrays(features, classifier))
        patch = Crop(np.ones((4, 4), int), *np.zeros((3, 4, 4), np.float32))
        linker(Overlaps.of(patch, patch), patch, patch, USUAL_DISTANCE)
        return linker


def net_inputs(patch: Crop, earlier: Crop, distance: float) -> np.ndarray:
    apart = np.full(patch.image.shape, np.log2(distance / USUAL_DISTANCE), np.float32)
    return np.stack([patch.probabilities, earlier.probabilities, patch.image, earlier.image, apart])


@predicting()
def predict_changes(net: UNet, patch: Crop, earlier: Crop, distance: float) -> np.ndarray:
    inputs = torch.as_tensor(net_inputs(patch, earlier, distance), device=net.device)
    return net(inputs[None])[0].sigmoid().cpu().numpy()


def link_features(
    overlaps: Overlaps, patch: Crop, earlier: Crop, changes: np.ndarray, distance: float
) -> Features:
    """None depends on which of the two sections comes first."""
    area = overlaps.sums()
    interior = (1 - patch.probabilities) * (1 - earlier.probabilities)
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
        _of_pieces(each, pieces, goes_on)
        for each, pieces in zip((patch, earlier), overlaps.pairs.T, strict=True)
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


def _of_pieces(patch: Crop, pieces: np.ndarray, goes_on: np.ndarray) -> Features:
    """For each pair, facts of its piece here; "best" is the most that goes on in any pair of that piece."""
    count, interior = int(patch.pieces.max()) + 1, 1 - patch.probabilities
    area, rows, columns = moments_and_boxes(patch.pieces, count)[0][pieces].T
    inner, grey = (
        sums_by_label(patch.pieces, picture, count)[pieces] for picture in (interior, patch.image * interior)
    )
    best = np.zeros(count)
    np.maximum.at(best, pieces, goes_on)
    return {
        "area": area,
        "best": best[pieces],
        "murk": 1 - inner / area,
        "grey": grey / inner.clip(1e-6),
        "y": rows / area,
        "x": columns / area,
    }


def _log_odds(probabilities: np.ndarray) -> np.ndarray:
    return logit(probabilities.clip(0.002, 0.998))
