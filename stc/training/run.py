"""A whole training: from a prepared data set to a model."""

import logging
from dataclasses import replace
from typing import Any

from stc.arrays.samples import Sample, spread_crops
from stc.arrays.trees import Forest
from stc.data.dataset import Dataset
from stc.methods.stc import Stc
from stc.models.folder import BORROWABLE
from stc.models.parts import ModelParts
from stc.nets.unet import UNet
from stc.training import general, pixels, validation
from stc.training.baselines import fit_other_methods
from stc.training.edges import fit_edge_classifier
from stc.training.fine_tuning import fine_tune
from stc.training.linking import with_linker
from stc.training.nets import goes_on_alone
from stc.training.recipe import Recipe
from stc.training.refining import fit_refiner, refined

MOST_MAPPED = 40 * 512**2  # px that a forest maps for the later steps; more would only take longer
EDGE_CROPS = 4  # times those of the weights: boundaries are cheap to learn from

log = logging.getLogger(__name__)


def train(dataset: Dataset, recipe: Recipe) -> tuple[ModelParts, list[Sample]] | None:
    """Returns the model and the samples that its methods learnt from; None in DDP's further processes."""
    if recipe.classifier == "cnn" and recipe.cnn.general and len(general.groups_of_labs(dataset)) > 1:
        return general.train(dataset, recipe)
    trained = _fine_tuned(dataset, recipe) if recipe.fine_tunes else _from_labels(dataset, recipe)
    return trained and (with_linker(trained[0], dataset, recipe), trained[1])


def _fine_tuned(dataset: Dataset, recipe: Recipe) -> tuple[ModelParts, list[Sample]] | None:
    assert recipe.base
    parts, samples = fine_tune(dataset, recipe), []
    if not goes_on_alone():
        return None
    info = parts.info | {"base": recipe.base_name, "init_credit": recipe.base.credit}
    log.info("The edge classifier and the weights come from %s.", recipe.base_name)
    info |= {"methods_from": recipe.base_name, "borrowed": recipe.base.info.get("borrowed", {})}
    parts = replace(parts, pixel_size=dataset.pixel_size, info=info)
    if recipe.baselines and (dense := [section for section in dataset.train if section.truth is not None]):
        assert parts.pixels
        samples = pixels.samples_of(pixels.with_maps(parts.pixels, pixels.at_most(dense, MOST_MAPPED)))
        parts = replace(parts, **fit_other_methods(samples, recipe))
    return parts, samples


def _from_labels(dataset: Dataset, recipe: Recipe) -> tuple[ModelParts, list[Sample]] | None:
    base, dense = recipe.base, [section for section in dataset.train if section.truth is not None]
    classifier: UNet | Forest | None = None
    held_out_net = None
    if recipe.classifier == "cnn":
        start = base.net if base and recipe.init else None
        classifier, held_out_net, held_out = pixels.fit_cnn(dataset, recipe, start)
        if not goes_on_alone():
            return None
        dense = pixels.with_maps(held_out_net, held_out or dense)
    elif recipe.classifier == "forest":
        classifier = pixels.fit_pixel_forest(dataset.train, recipe)
        dense = pixels.with_maps(classifier, pixels.at_most(dense, MOST_MAPPED))
    elif recipe.mix:
        dense = pixels.mixed_maps(pixels.at_most(dense, MOST_MAPPED), recipe)
    info = validation.of_classifier(classifier, dense or dataset.train) if classifier else {}
    if not dense:
        return _with_base_methods(recipe, classifier, dataset.pixel_size, info), []
    if base and recipe.init:
        info["borrowed"] = base.info.get("borrowed", {})  # saving strikes out those that were fitted anew

    samples = pixels.samples_of(dense)
    # The CNN has already read the raw image with all the labels there are.
    refiner = None if recipe.classifier == "cnn" else fit_refiner(samples, recipe)
    stc = fit_stc(refiner, samples, recipe)
    if base and not recipe.baselines:
        others = {name: getattr(base, name) for name in BORROWABLE}
    else:
        others = fit_other_methods(samples, recipe)
    uses_raw = any(sample.image is not None for sample in samples)
    info["methods_from"] = list(dict.fromkeys(section.name for section in dense))
    if base:
        info |= {"base": recipe.base_name, "init_credit": base.credit}
    parts = ModelParts(classifier, stc, **others, pixel_size=dataset.pixel_size, uses_raw=uses_raw, info=info)
    calibration = validation.calibration(replace(parts, pixels=held_out_net or classifier), samples)
    return replace(parts, info=info | {"calibration": calibration}), samples


def fit_stc(refiner: UNet | None, samples: list[Sample], recipe: Recipe) -> Stc:
    crops = refined(refiner, spread_crops(samples, EDGE_CROPS * recipe.sections))
    # A classifier of refined maps is no guide to a raw forest's.
    alike = not recipe.scratch and (refiner or recipe.classifier == "cnn")
    base = recipe.base.stc.edge_classifier if recipe.base and alike else None
    return Stc(refiner, fit_edge_classifier(crops, base, recipe.trees, recipe.seed))


def _with_base_methods(
    recipe: Recipe, classifier: UNet | Forest | None, pixel_size: float | None, info: dict[str, Any]
) -> ModelParts:
    assert recipe.base  # without dense labels there always is one
    log.info("With no dense labels, the edge prior and the weights come from %s.", recipe.base_name)
    stc = replace(recipe.base.stc, refiner=None) if isinstance(classifier, UNet) else recipe.base.stc
    info = info | {"methods_from": recipe.base_name, "methods_credit": recipe.base.credit}
    info["borrowed"] = recipe.base.info.get("borrowed", {})
    return replace(recipe.base, pixels=classifier, stc=stc, pixel_size=pixel_size, info=info, lessons=())
