"""The base model: what a training starts from, so that few labels need not teach everything."""

import functools
import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from stc.data.dataset import Dataset, LabelledSection
from stc.errors import InputError
from stc.models.folder import GENERAL, candidates, cnn_of, is_shipped, load_parts, members, read_info
from stc.models.parts import ModelParts
from stc.pipeline import adapting
from stc.pipeline.choice import PROBE, is_at_home, most_confident, spread
from stc.pipeline.confidence import LOW, Uncertainty
from stc.pipeline.tiles import uncertainty_of_views
from stc.training.blocks import cut, rescaled
from stc.training.recipe import Recipe
from stc.volume.blocking import even_blocks

BOLD_RATE = 3e-3  # a net that is lost in a tissue has little to forget, and much to learn in few steps
STROKE_STEPS = 500  # by then it knows the strokes by heart
# A general net loses what it knows of other tissues if it goes on for longer, and few strokes cannot make up.
BRIEF_STEPS, BRIEF_RATE = 64, 2e-3

log = logging.getLogger(__name__)


def with_base(recipe: Recipe, dataset: Dataset) -> Recipe:
    """That of `init`, else a shipped one, unless the training is from scratch and has dense labels."""
    dense = any(section.truth is not None for section in dataset.train)
    if recipe.scratch and dense and not recipe.init:
        return recipe
    name = recipe.init or ("cnn" if dense and recipe.classifier == "cnn" else "maps")
    if recipe.classifier == "cnn" and recipe.init and (kind := read_info(name)["classifier"]) != "cnn":
        raise InputError(f"init={name} is a {kind} model. A CNN starts from a CNN: init=cnn.")
    doubt = functools.cache(lambda model: _doubt(load_parts(model, "cpu"), dataset))
    member = _at_home(members(name), dataset, doubt)
    base = load_parts(member, "cpu")
    tunes_cnn = recipe.init and recipe.classifier == "cnn" and dataset.train[0].image is not None
    may_adapt = tunes_cnn and GENERAL in candidates(name)
    if may_adapt and not is_at_home(base, doubt(member), _tiles(base, dataset)):
        # The ensemble that a run adapts, so that the result is held against what needs no labels.
        models = adapting.shipped_models("cpu")
        tiles = [*_tiles(models[GENERAL], dataset, adapting.FEW_TILES)]
        member, base = GENERAL, adapting.combined(models, tiles)[0]
    is_lost = bool(tunes_cnn) and (base.is_general or doubt(member).confidence < LOW)
    if tunes_cnn:
        base = base.for_tuning(dataset.pixel_size)
    if is_shipped(member):  # which shipped linker serves a stack goes by its sections' thickness
        base = replace(base, linker=None, volumetric=None)
    if recipe.classifier != "cnn" and not base.stc.refiner:
        raise InputError(f"init={name} has no refiner to start from. Use init=forest or init=maps.")
    title = f"the shipped {name} model" if is_shipped(name) else f"the model {name}"
    title += f" ({member})" * (len(members(name)) > 1)
    log.info("The base is %s.", title)
    schedule, is_brief = recipe.cnn, base.is_general and not dense
    if is_lost and not recipe.rate_is_given:
        log.info("It is not confident on this tissue, so it learns at a higher rate.")
        schedule = replace(schedule, rate=BRIEF_RATE if is_brief else BOLD_RATE)
    if not dense and recipe.init and not recipe.steps_are_given:
        schedule = replace(schedule, steps=BRIEF_STEPS if is_brief else STROKE_STEPS)
    return replace(recipe, cnn=schedule, base=base, base_name=title, is_strange=is_lost)


def _at_home(names: list[str], dataset: Dataset, doubt: Callable[[str], Uncertainty]) -> str:
    """As in inference, the CNN of each tissue speaks for its other models wherever there are images."""
    has_maps = dataset.train[0].image is None
    if len(names) == 1 or (has_maps and read_info(names[0])["classifier"] == "cnn"):
        return names[0]
    return most_confident(names, lambda name: doubt(name if has_maps else cnn_of(name)))


def _probes(parts: ModelParts, dataset: Dataset, each: int = 1) -> Iterator[LabelledSection]:
    """So many tiles of each of a few sections, on the model's grid. A single one lies in the middle."""
    for section in (dataset.train[index] for index in spread(len(dataset.train))):
        own = section.pixel_size or dataset.pixel_size
        zoom = float(np.clip(own / parts.pixel_size, 1 / 8, 8)) if own and parts.pixel_size else 1
        windows = even_blocks(section.shape, round(PROBE.tile / zoom))
        yield from (rescaled(cut(section, windows[index]), zoom) for index in spread(len(windows), each))


def _tiles(parts: ModelParts, dataset: Dataset, each: int = 1) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    probes = _probes(parts, dataset, each)
    return ((np.asarray(probe.image), np.ones(probe.shape, bool)) for probe in probes)


def _doubt(parts: ModelParts, dataset: Dataset) -> Uncertainty:
    total = Uncertainty()
    for probe in _probes(parts, dataset):
        views = (
            np.asarray(probe.probabilities)[None]
            if probe.image is None
            else parts.predict(np.asarray(probe.image)).numpy()
        )
        total += uncertainty_of_views(parts, views, probe.image, np.zeros(views.shape[1:], bool))
    return total
