"""Checks whether a training has learnt anything, and how far its model's confidence can be trusted."""

from typing import Any

import numpy as np

from stc.arrays.samples import Sample, spread_crops
from stc.arrays.trees import Forest
from stc.config import Config
from stc.data.dataset import LabelledSection
from stc.metrics.overlap import overlap_scores
from stc.models.parts import ModelParts
from stc.nets.unet import UNet
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.tiles import uncertainty_of_views
from stc.training import pixels
from stc.training.comparison import segment
from stc.training.targets import membrane_targets
from stc.volume.blocking import even_blocks

LEAST_CONTRAST = 0.1  # by which a map's mean on membranes exceeds that inside neurons; good maps have 0.6
BLOCK = 256  # px; the median over such blocks passes over myelin and cell bodies
JUDGED = 4  # sections, or 512 px crops
PATIENCE = 3.0  # seconds for a crop; weights that were learnt on other maps can keep the solver long
NOISE, TRUST = 0.05, 0.7  # bits of VoI that mean nothing; the power of a measured ratio that is believed
# The keys of a model's info that describe its CNN.
OF_THE_NET = ("warning", "membrane_share", "calibration", "links_unmirrored", "bfloat16", "may_dither")
LEARNT_NOTHING = (
    "it has learnt next to nothing: on its own labels, its map hardly tells membranes from interiors. "
    "Train longer (cnn.steps=), and check the labels and data.invert=."
)


def of_classifier(classifier: UNet | Forest, sections: list[LabelledSection]) -> dict[str, Any]:
    """Returns what a model records of its maps: how much membrane they show, and whether they are useless."""
    sections = [section for section in sections if section.truth is not None or section.strokes is not None]
    if not sections:
        return {}
    mapped = pixels.with_maps(classifier, sections[:: -(-len(sections) // JUDGED)])
    membrane, interior = class_means(mapped)
    info: dict[str, Any] = {"warning": LEARNT_NOTHING} if membrane - interior < LEAST_CONTRAST else {}
    if isinstance(classifier, UNet):
        shares = [np.asarray(s.probabilities)[w].mean() for s in mapped for w in even_blocks(s.shape, BLOCK)]
        info["membrane_share"] = round(float(np.median(shares)), 4)
    return info


def class_means(mapped: list[LabelledSection]) -> np.ndarray:
    """Returns the mean of the maps on labelled membranes and on interiors; NaN where there are none."""
    sums, counts = np.zeros(2), np.zeros(2)
    for section in mapped:
        classes = membrane_targets(section.strokes, section.truth)
        sums, counts = sums + (classes * section.probabilities).sum((1, 2)), counts + classes.sum((1, 2))
    return sums / np.where(counts, counts, np.nan)


def expected_voi(parts: ModelParts, samples: list[Sample]) -> float:
    total = Uncertainty()
    for probabilities, image, _ in samples:
        views = probabilities[None]
        if parts.net and image is not None:
            views = parts.predict(image)[:, 0].cpu().numpy()
        total += uncertainty_of_views(parts, views, image, np.zeros(probabilities.shape, bool))
    return total.expected_voi


def calibration(parts: ModelParts, samples: list[Sample], count: int = JUDGED) -> float:
    """Returns by how much its VoI on so many crops exceeds what it expects. Few move it only in part."""
    crops = spread_crops(samples, count)
    ratio = (mean_voi(parts, crops) + NOISE) / (min(expected_voi(parts, crops), 10) + NOISE)
    return round(float(np.clip(ratio**TRUST, 1 / 4, 4) * (parts.info.get("calibration") or 1)), 3)


def mean_voi(parts: ModelParts, samples: list[Sample], method: str = "stc") -> float:
    pairs = segment(parts, samples, Config(method, time_limit=PATIENCE))
    return float(np.mean([overlap_scores(*pair)["voi"] for pair in pairs]))
