"""Fits the refiner of a forest's or another classifier's maps."""

import logging
from dataclasses import replace

import numpy as np
import torch

from stc.arrays.samples import Sample
from stc.classifiers.refiner import refine
from stc.classifiers.unet import UNet
from stc.training.crops import Sections, targets
from stc.training.nets import fit_net
from stc.training.recipe import Recipe

log = logging.getLogger(__name__)
PIXELS_PER_STEP = 650  # a refiner that trains longer on its labels learns them by heart
CLEAR_GAIN = 0.2  # a smaller gain on its own training sections is a loss on others


def fit_refiner(samples: list[Sample], recipe: Recipe, start: UNet | None) -> UNet | None:
    pixels = sum(truth.size for *_, truth in samples)
    steps = min(recipe.refiner.steps, max(pixels // PIXELS_PER_STEP, 300))
    if not steps:
        return start
    kinds = ["map", "image"][: start.channels if start else 1 + any(s.image is not None for s in samples)]
    layers = []
    for probabilities, image, truth in samples:
        inputs = [probabilities, np.zeros_like(probabilities) if image is None else image][: len(kinds)]
        layers.append(np.concatenate([inputs, targets(None, truth, recipe.refiner.stress)]))
    data = Sections(layers, [], kinds, replace(recipe.refiner, steps=steps), recipe.seed)
    loggers = recipe.log.lightning_loggers()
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
        Sample(refine(refiner, torch.from_numpy(p), image).cpu().numpy(), image, truth)
        for p, image, truth in samples
    ]


def _loss(samples: list[Sample]) -> float:
    """The mean cross-entropy, with the weights of the refiner's own loss."""
    losses = []
    for probabilities, _, truth in samples:
        p = probabilities.clip(0.001, 0.999)
        losses.append(np.average(-np.log([p, 1 - p]), weights=targets(None, truth, 3.0)))
    return float(np.mean(losses))
