"""Fits the refiner of a forest's or another classifier's maps."""

import logging
from dataclasses import replace

import numpy as np
import torch

from stc.arrays.samples import Sample
from stc.arrays.spill import spilled
from stc.nets.refiner import refined_views
from stc.nets.unet import UNet
from stc.training.crops import CropModule, Example
from stc.training.nets import fit_net
from stc.training.recipe import Recipe
from stc.training.targets import loss_of, membrane_targets

PIXELS_PER_STEP = 650  # a refiner that trains longer on its labels learns them by heart
LEAST_STEPS = 300
ADAPTING_STEPS, ADAPTING_RATE = 800, 1e-3  # a trained net needs few steps, and small ones
CLEAR_GAIN = 0.2  # a smaller gain on its own training sections is a loss on others

log = logging.getLogger(__name__)


def fit_refiner(samples: list[Sample], recipe: Recipe) -> UNet | None:
    start = recipe.base.stc.refiner if recipe.base else None
    pixels = sum(int(np.count_nonzero(sample.truth >= 0)) for sample in samples)
    steps = min(recipe.refiner.steps, max(pixels // PIXELS_PER_STEP, LEAST_STEPS))
    if not steps:
        return start if recipe.init else None
    schedule = replace(recipe.refiner, steps=steps)
    if start and not recipe.mix:
        schedule = replace(schedule, steps=min(steps, ADAPTING_STEPS), rate=ADAPTING_RATE)
    kinds = ["map", "image"][: start.channels if start else 1 + any(s.image is not None for s in samples)]
    layers = []
    for probabilities, image, truth in samples:
        inputs = [probabilities, np.zeros_like(probabilities) if image is None else image][: len(kinds)]
        layers.append(
            Example(spilled(np.concatenate([inputs, membrane_targets(None, truth, schedule.stress)])))
        )
    data, loggers = CropModule(layers, [], kinds, schedule, recipe.seed), recipe.log.lightning_loggers()
    net = fit_net("refiner", data, recipe.checkpoints, recipe.one_device, loggers, start)[0]

    if recipe.mix or start:  # it has learnt from much more than one classifier's maps of these sections
        return net
    some = samples[:16]
    gain = 1 - _loss(refined(net, some)) / max(_loss(some), 1e-9)
    verdict = "is kept" if gain > CLEAR_GAIN else "is left out, as the maps are good as they are"
    log.info("The refiner lowers the loss of the maps by %.0f%% and %s.", 100 * gain, verdict)
    return net if gain > CLEAR_GAIN else None


def refined(refiner: UNet | None, samples: list[Sample]) -> list[Sample]:
    return [
        Sample(refined_views(refiner, torch.from_numpy(p), image).mean(0).cpu().numpy(), image, truth)
        for p, image, truth in samples
    ]


def _loss(samples: list[Sample]) -> float:
    logits = (torch.from_numpy(sample.probabilities).logit(0.001)[None, None] for sample in samples)
    weights = (torch.from_numpy(membrane_targets(None, sample.truth))[None] for sample in samples)
    return float(np.mean([float(loss) for loss in map(loss_of, logits, weights)]))
