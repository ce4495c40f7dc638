"""Whether a training has gained anything, over knowing nothing and over its base model."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np

from stc.arrays.samples import Sample, spread_crops
from stc.arrays.trees import Forest
from stc.data.dataset import LabelledSection
from stc.methods.protocol import METHODS, Options
from stc.metrics.overlap import overlap_scores
from stc.models.folder import BORROWABLE
from stc.models.parts import ModelParts
from stc.nets.unet import UNet
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.tiles import uncertainty_of_views
from stc.training import pixels
from stc.training.comparison import segment
from stc.training.crops import targets
from stc.training.edges import fit_edge_classifier
from stc.training.recipe import Recipe
from stc.volume.blocking import even_blocks

LEAST_CONTRAST = 0.1  # by which a map's mean on membranes exceeds that inside neurons; good maps have 0.6
BLOCK = 256  # px; the median over such blocks passes over myelin and cell bodies
JUDGED = 4  # sections, or 512 px crops
PATIENCE = 3.0  # seconds for a crop; weights that were learnt on other maps can keep the solver long
NOISE, TRUST = 0.05, 0.7  # bits of VoI that mean nothing; the power of a measured ratio that is believed
# The keys of a model's info that describe its CNN.
OF_THE_NET = ("warning", "membrane_share", "texture", "calibration", "adapted_from", "links_unmirrored")
LEARNT_NOTHING = (
    "it has learnt next to nothing: on its own labels, its map hardly tells membranes from interiors. "
    "Train longer (cnn.steps=), and check the labels and data.invert=."
)

log = logging.getLogger(__name__)


def of_classifier(classifier: UNet | Forest, sections: list[LabelledSection]) -> dict[str, Any]:
    """What a model records of its maps: so that it knows strange tissue, and a useless one always says so."""
    mapped = pixels.with_maps(classifier, sections[:: -(-len(sections) // JUDGED)])
    info: dict[str, Any] = {} if _has_learnt(mapped) else {"warning": LEARNT_NOTHING}
    if isinstance(classifier, UNet):
        shares = [np.asarray(s.probabilities)[w].mean() for s in mapped for w in even_blocks(s.shape, BLOCK)]
        info["membrane_share"] = round(float(np.median(shares)), 4)
        images = (np.asarray(section.image) for section in mapped)
        textures = [classifier.texture(image, np.ones(image.shape, bool)) for image in images]
        info["texture"] = np.mean(textures, 0, float).round(4).tolist()
    return info


def _has_learnt(mapped: list[LabelledSection]) -> bool:
    """From sections with the classifier's maps. Without both classes in them, nothing speaks against it."""
    membrane, interior = _class_means(mapped)
    return not membrane - interior < LEAST_CONTRAST


def _class_means(mapped: list[LabelledSection]) -> np.ndarray:
    """Of the maps, on labelled membranes and on interiors; NaN where there are none."""
    sums, counts = np.zeros(2), np.zeros(2)
    for section in mapped:
        classes = targets(section.strokes, section.truth)
        sums, counts = sums + (classes * section.probabilities).sum((1, 2)), counts + classes.sum((1, 2))
    return sums / np.where(counts, counts, np.nan)


def against_base(
    tuned: ModelParts, held_out: list[LabelledSection], seen: list[Sample], recipe: Recipe
) -> ModelParts:
    """Puts back each part of the base model that does as well. The maps are the held-out net's."""
    base = recipe.base
    assert base and base.pixels
    count = max(JUDGED, recipe.sections)
    held_out = held_out[:: -(-len(held_out) // count)]
    new, old = (
        spread_crops(pixels.samples_of(part), count)
        for part in (held_out, pixels.with_maps(base.pixels, held_out))
    )

    # The new edge classifier has seen these crops, so each half is judged by one that has not.
    by_stc = {
        # On a strange tissue, a few held-out pixels would at times favour the base's by chance.
        "base": np.inf if recipe.is_strange and len(new) > 1 else _voi(base, new),
        "new": _voi_unseen(tuned, new, spread_crops(seen, 2 * count) if seen else [], recipe)
        if len(new) > 1
        else np.inf,
    }
    before, after = _voi(base, old), min(by_stc.values())
    if after >= before:
        kept, after = ["cnn", *METHODS], before
        tuned = _as_base(tuned, base)
    else:
        kept = ["stc"] * (by_stc["base"] <= by_stc["new"])
        kept += [m for m in BORROWABLE if recipe.baselines and _voi(base, new, m) <= _voi(tuned, new, m)]
        tuned = replace(tuned, **{method: getattr(base, method) for method in kept})
    print(f"VoI on held-out pixels: {before:.3f} before, {after:.3f} after")
    if kept:
        log.info("Kept from the base model, as the new ones are no better: %s.", ", ".join(kept))
    record = {"held_out_voi": {"before": before, "after": after}, "kept": kept}
    return replace(tuned, info=tuned.info | record)


def by_strokes(tuned: ModelParts, net: UNet, held_out: list[LabelledSection], recipe: Recipe) -> ModelParts:
    """The base model, if `net` is no better on the strokes that it has not seen."""
    assert recipe.base and recipe.base.pixels
    before, after = (_wrong_share(pixels.with_maps(each, held_out)) for each in (recipe.base.pixels, net))
    print(f"Wrong pixels in held-out strokes: {before:.1%} before, {after:.1%} after")
    kept = ["cnn", *METHODS] * (after >= before)
    if kept:
        log.info("The base model is kept, as the new one is no better.")
        tuned, after = _as_base(tuned, recipe.base), before
    return replace(
        tuned, info=tuned.info | {"held_out_strokes": {"before": before, "after": after}, "kept": kept}
    )


def calibration(parts: ModelParts, samples: list[Sample]) -> float:
    """By how much its VoI on some labelled crops exceeds what it expects. Few crops move it only in part."""
    crops, total = spread_crops(samples, JUDGED), Uncertainty()
    for probabilities, image, _ in crops:
        views = parts.predict(image).cpu().numpy() if parts.net and image is not None else probabilities[None]
        total += uncertainty_of_views(parts, views, image, np.zeros(probabilities.shape, bool))
    ratio = (_voi(parts, crops) + NOISE) / (min(total.expected_voi, 10) + NOISE)
    return round(float(np.clip(ratio**TRUST, 1 / 4, 4)), 3)


def _as_base(tuned: ModelParts, base: ModelParts) -> ModelParts:
    of_base = {key: base.info.get(key) for key in OF_THE_NET}
    return replace(base, pixel_size=tuned.pixel_size, info=tuned.info | of_base)


def _wrong_share(mapped: list[LabelledSection]) -> float:
    """The mean of that on membranes and that on interiors, with a doubtful pixel wrong in part."""
    membrane, interior = _class_means(mapped)
    return float(1 - membrane + interior) / 2


def _voi_unseen(tuned: ModelParts, samples: list[Sample], seen: list[Sample], recipe: Recipe) -> float:
    assert recipe.base
    total = 0.0
    for fold in (0, 1):
        base = None if recipe.is_strange else recipe.base.stc.edge_classifier
        classifier = fit_edge_classifier(samples[1 - fold :: 2] + seen, base, recipe.trees, recipe.seed)
        model, judged = replace(tuned, stc=replace(tuned.stc, edge_classifier=classifier)), samples[fold::2]
        total += len(judged) * _voi(model, judged)
    return total / len(samples)


def _voi(parts: ModelParts, samples: list[Sample], method: str = "stc") -> float:
    pairs = segment(parts, samples, Options(method, time_limit=PATIENCE))
    return float(np.mean([overlap_scores(*pair)["voi"] for pair in pairs]))
