"""Fine-tunes a CNN on a user's labels. A preview, strokes and dense labels all take this one path."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from stc.arrays.samples import Sample, spread_crops
from stc.arrays.spill import spilled
from stc.config import Config
from stc.data.dataset import Dataset, LabelledSection
from stc.data.strokes import membrane_weight
from stc.metrics.overlap import overlap_scores
from stc.models.parts import ModelParts
from stc.nets.unet import UNet
from stc.training import pixels, validation
from stc.training.comparison import segment
from stc.training.crops import CropModule, Schedule
from stc.training.nets import fit_net
from stc.training.recipe import Recipe
from stc.training.snapping import snapped

PREVIEW_STEPS, STROKE_STEPS, DENSE_STEPS = 40, 100, 400
RATE, STROKE_RATE, DENSE_RATE = 3e-3, 1.5e-3, 1e-3  # the first is a preview's, whose few steps must be long
FEW = 4  # dense sections; of so few, a strip of each is held out
LEAST_STROKES = 10  # of each kind; with fewer, none is held out
# In bits of VoI: how far a segmentation may change by itself, and how far for each bit of expected error.
FREE_DRIFT, DRIFT_PER_ERROR = 0.3, 2.0

log = logging.getLogger(__name__)


def fine_tune(dataset: Dataset, recipe: Recipe) -> ModelParts:
    """Returns the base model with a fine-tuned CNN, or as it was if that is worse."""
    assert recipe.base and recipe.base.net
    base, sections = recipe.base, with_snapped_strokes(recipe.base, dataset.train)
    is_dense = any(section.truth is not None for section in sections)
    seen, held_out = pixels.hold_out(sections, FEW) if is_dense else _hold_out_strokes(sections)
    steps, rate = (DENSE_STEPS, DENSE_RATE) if is_dense else (STROKE_STEPS, STROKE_RATE)
    schedule = replace(recipe.cnn, steps=recipe.cnn.steps or steps, rate=recipe.cnn.rate or rate)
    loggers = recipe.log.lightning_loggers()
    nets = tuned_nets(
        base, seen, held_out, schedule, recipe.trainer, recipe.checkpoints, loggers, recipe.seed
    )
    tuned, unseen = (replace(base, pixels=net) for net in nets)
    info: dict[str, Any] = {"general": base.is_general}
    if is_dense and held_out:
        before, after = (validation.mean_voi(each, _crops(each, held_out)) for each in (base, unseen))
        print(f"VoI on held-out pixels: {before:.3f} before, {after:.3f} after")
        # A few cells decide the VoI of so little tissue, so within its noise the pixels decide.
        is_worse = after >= before and (
            after > before + validation.NOISE
            or _wrong_share(unseen, held_out) >= _wrong_share(base, held_out)
        )
        info["held_out_voi"] = {"before": before, "after": before if is_worse else after}
    else:
        is_worse = _has_drifted(base, tuned, sections)
        if held_out:
            before, after = (_wrong_share(each, held_out) for each in (base, unseen))
            print(f"Wrong pixels in held-out strokes: {before:.1%} before, {after:.1%} after")
            is_worse |= after > before + validation.NOISE
            info["held_out_strokes"] = {"before": before, "after": before if is_worse else after}
    of_net = {key: base.info.get(key) for key in validation.OF_THE_NET}
    if is_worse:
        log.warning("The fine-tuned net is no better, so the model keeps that of %s.", recipe.base_name)
        return replace(base, info=info | of_net | {"kept": ["cnn"]})
    info |= of_net | {"warning": None} | validation.of_classifier(nets[0], sections) | {"kept": []}
    if is_dense and held_out:
        info["calibration"] = validation.calibration(replace(unseen, info=info), _crops(unseen, held_out))
    return replace(tuned, info=info, lessons=())  # what answers have taught was about the old maps


def with_snapped_strokes(base: ModelParts, sections: Sequence[LabelledSection]) -> list[LabelledSection]:
    found = []
    for section in sections:
        if section.strokes is not None:
            image = np.asarray(section.image)
            probabilities = base.predict(image).mean(0)[0].cpu().numpy()
            section = replace(section, strokes=spilled(snapped(section.strokes, probabilities, image)))
        found.append(section)
    return found


def tuned_nets(
    base: ModelParts,
    seen: Sequence[LabelledSection],
    held_out: Sequence[LabelledSection],
    schedule: Schedule,
    trainer: Mapping[str, Any],
    checkpoints: Path | None = None,
    loggers: Sequence[Any] = (),
    seed: int = 0,
) -> tuple[UNet, UNet]:
    """Returns the fine-tuned net, and its state before it saw the held-out labels."""
    is_dense = any(section.truth is not None for section in seen)
    boost = membrane_weight([s.strokes for s in (*seen, *held_out) if s.strokes is not None])
    training, unseen = (
        [pixels.layers_of(s, pixels.targets_of(s, base.is_general, 0, boost)) for s in part]
        for part in (seen, held_out)
    )
    schedule = replace(schedule, finish=schedule.finish if held_out else 0, fine_tunes=True)
    schedule = replace(schedule, strokes=not is_dense, lines=is_dense and base.is_general)
    data = CropModule(training, unseen, ["image"], schedule, seed, is_dense=False)
    return fit_net("cnn", data, checkpoints, {**trainer, "limit_val_batches": 0}, loggers, base.net)


def _hold_out_strokes(
    sections: list[LabelledSection],
) -> tuple[list[LabelledSection], list[LabelledSection]]:
    """Sets every fifth stroke aside, if there are enough."""
    seen, held_out, counts = [], [], np.zeros(2, int)
    for section in sections:
        if section.strokes is not None:
            is_held = np.zeros(section.shape, bool)
            for kind in (1, 2):
                numbers, count = ndimage.label(section.strokes == kind, np.ones((3, 3)))
                is_held |= (numbers > 0) & ((numbers + counts[kind - 1]) % 5 == 0)
                counts[kind - 1] += count
            if is_held.any():
                held_out.append(replace(section, strokes=section.strokes * is_held))
            section = replace(section, strokes=section.strokes * ~is_held)
        if section.is_labelled:
            seen.append(section)
    return (seen, held_out) if counts.min() >= LEAST_STROKES else (sections, [])


def _crops(parts: ModelParts, sections: list[LabelledSection]) -> list[Sample]:
    assert parts.pixels
    some = sections[:: -(-len(sections) // validation.JUDGED)]
    return spread_crops(pixels.samples_of(pixels.with_maps(parts.pixels, some)), validation.JUDGED)


def _wrong_share(parts: ModelParts, sections: list[LabelledSection]) -> float:
    """Returns the mean of that on membranes and that on interiors, with a doubtful pixel wrong in part."""
    assert parts.pixels
    membrane, interior = validation.class_means(pixels.with_maps(parts.pixels, sections))
    return float(1 - membrane + interior) / 2


def _has_drifted(base: ModelParts, tuned: ModelParts, sections: list[LabelledSection]) -> bool:
    """Tells whether the segmentation has changed by more than the base's errors can explain.

    VoI is a metric. So a result that lies over twice the base's error from the base's is further from the
    truth than the base's is, whatever the truth.
    """
    whole = [replace(section, truth=np.ones(section.shape, np.int32)) for section in sections]
    old, new = (_crops(each, whole) for each in (base, tuned))
    options = Config(time_limit=validation.PATIENCE)
    pairs = zip(segment(base, old, options), segment(tuned, new, options), strict=True)
    drift = np.mean(
        [overlap_scores(before, after)["voi"] for (_, before), (_, after) in pairs if before.any()]
    )
    return bool(drift > FREE_DRIFT + DRIFT_PER_ERROR * validation.expected_voi(base, old))
