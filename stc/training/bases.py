"""Finds the pretrained model that a training starts from, so that few labels need not teach everything."""

import functools
import logging
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from stc.data.dataset import Dataset, LabelledSection
from stc.errors import InputError
from stc.models.folder import cnn_of, is_shipped, load_parts, members, read_info
from stc.models.parts import ModelParts
from stc.pipeline.choice import PROBE, most_confident, spread
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.context import LENDERS
from stc.pipeline.tiles import uncertainty_of_views
from stc.training.blocks import cut, rescaled
from stc.training.recipe import Recipe
from stc.volume.blocking import even_blocks

log = logging.getLogger(__name__)


def with_base(recipe: Recipe, dataset: Dataset) -> Recipe:
    """Adds the model of `init`, or else a shipped one, unless dense labels are to teach from scratch."""
    dense = any(section.truth is not None for section in dataset.train)
    if recipe.scratch and dense and not recipe.init:
        return recipe
    name = recipe.init or ("cnn-fly" if dense and recipe.classifier == "cnn" else "maps")
    if recipe.classifier == "cnn" and recipe.init and (kind := read_info(name)["classifier"]) != "cnn":
        raise InputError(f"init={name} is a {kind} model. A CNN starts from a CNN: init=cnn.")
    member = most_confident(members(name), functools.partial(_uncertainty, dataset))
    base = load_parts(member, "cpu")
    if member in LENDERS:  # which of their linkers serves a stack goes by its sections' thickness
        base = replace(base, linker=None, volumetric=None)
    if recipe.classifier != "cnn" and not base.stc.refiner:
        raise InputError(f"init={name} has no refiner to start from. Use init=forest or init=maps.")
    title = f"the shipped {name} model" if is_shipped(name) else f"the model {name}"
    title += f" ({member})" if len(members(name)) > 1 else ""
    log.info("The base is %s.", title)
    return replace(recipe, base=base, base_name=title)


def _uncertainty(dataset: Dataset, name: str) -> Uncertainty:
    """As in a run, the CNN of each tissue is asked in place of its other models wherever there are images."""
    parts, total = load_parts(name if dataset.train[0].image is None else cnn_of(name), "cpu"), Uncertainty()
    for probe in _probes(parts, dataset):
        if probe.image is None:
            views = np.asarray(probe.probabilities)[None]
        else:
            views = parts.predict(probe.image)[:, 0].numpy()
        total += uncertainty_of_views(parts, views, probe.image, np.zeros(views.shape[1:], bool))
    return total


def _probes(parts: ModelParts, dataset: Dataset) -> Iterator[LabelledSection]:
    """Yields the middle tile of each of a few sections, on the model's grid."""
    for section in (dataset.train[index] for index in spread(len(dataset.train))):
        own = section.pixel_size or dataset.pixel_size
        zoom = float(np.clip(own / parts.pixel_size, 1 / 8, 8)) if own and parts.pixel_size else 1
        windows = even_blocks(section.shape, round(PROBE.tile / zoom))
        yield rescaled(cut(section, windows[len(windows) // 2]), zoom)
