"""A whole training: from a prepared data set to a model."""

import logging
from dataclasses import replace
from typing import Any

import torch

from stc.arrays.samples import Sample, spread_crops
from stc.arrays.trees import Forest
from stc.data.dataset import Dataset
from stc.methods.stc import Stc
from stc.models.parts import ModelParts
from stc.nets.unet import UNet
from stc.training import pixels, verdicts
from stc.training.baselines import fit_gala, fit_graphcut, fit_threshold
from stc.training.edges import fit_edge_classifier
from stc.training.paper import fit_paper
from stc.training.recipe import Recipe
from stc.training.refining import fit_refiner, refined

MOST_MAPPED = 40 * 512**2  # px that a forest maps for the later steps; more would only take longer
BASELINE_CROPS = 6  # at most
EDGE_CROPS = 4  # times those of the weights: boundaries are cheap to learn from
BOLD_MAP_SHIFT = -0.5  # in log odds: strokes teach a general net bolder lines, also round organelles

log = logging.getLogger(__name__)


def train(dataset: Dataset, recipe: Recipe) -> tuple[ModelParts, list[Sample]] | None:
    """The model and the samples that its methods learnt from; None in the further processes of DDP."""
    base, dense = recipe.base, [section for section in dataset.train if section.truth is not None]
    classifier: UNet | Forest | None = None
    seen: list[Sample] = []
    finished: list[Sample] = []
    if recipe.classifier == "cnn":
        start = base.net if base and recipe.init else None
        classifier, held_out_net, held_out = pixels.fit_cnn(dataset, recipe, start)
        if not _goes_on_alone():
            return None
        if not dense:
            info = verdicts.of_classifier(classifier, dataset.train)
            parts = _with_base_methods(recipe, classifier, dataset.pixel_size, info)
            return verdicts.by_strokes(parts, held_out_net, held_out, recipe) if held_out else parts, []
        if start and held_out:
            # A fine-tuning learns no section by heart, and the held-out few are no fair sample.
            learnt = dense if dataset.validation else pixels.hold_out(dense, pixels.FEW)[0]
            most = EDGE_CROPS * recipe.sections * 512**2
            seen = pixels.samples_of(pixels.with_maps(held_out_net, pixels.at_most(learnt, most)))
            if not dataset.validation:  # the last steps, on new pixels, still change how bold the maps are
                finished = pixels.samples_of(pixels.with_maps(classifier, pixels.at_most(dense, most)))
        dense = pixels.with_maps(held_out_net, held_out or dense)
    elif recipe.classifier == "forest":
        classifier = pixels.fit_pixel_forest(dataset.train, recipe)
        dense = pixels.with_maps(classifier, pixels.at_most(dense, MOST_MAPPED))
    elif recipe.mix:
        dense = pixels.mixed_maps(pixels.at_most(dense, MOST_MAPPED), recipe)
    info = verdicts.of_classifier(classifier, dense or dataset.train) if classifier else {}
    if not dense:
        return _with_base_methods(recipe, classifier, dataset.pixel_size, info), []
    if base and recipe.init:
        info["borrowed"] = base.info.get("borrowed", {})  # saving strikes out those that were fitted anew

    samples = pixels.samples_of(dense)
    # The CNN has already read the raw image with all the labels there are.
    refiner = None if recipe.classifier == "cnn" else fit_refiner(samples, recipe)
    stc = fit_stc(refiner, finished or samples + seen, recipe)
    if base and not recipe.baselines:
        others = base.paper, base.graphcut, base.gala, base.threshold
    else:
        few = spread_crops(samples, recipe.sections)
        paper, few = fit_paper(few, recipe), spread_crops(few, BASELINE_CROPS)
        log.info("Fitting the baselines.")
        others = paper, fit_graphcut(few), fit_gala(few, recipe.seed), fit_threshold(few)
    uses_raw = any(sample.image is not None for sample in samples)
    info["methods_from"] = list(dict.fromkeys(section.name for section in dense))
    if base:
        info |= {"base": recipe.base_name, "init_credit": base.credit}
    parts = ModelParts(classifier, stc, *others, dataset.pixel_size, uses_raw, info)
    if recipe.init and recipe.classifier == "cnn" and held_out:
        parts = verdicts.against_base(parts, dense, seen, recipe)
    if "cnn" not in parts.info.get("kept", ()):
        judge = replace(parts, pixels=held_out_net) if recipe.classifier == "cnn" else parts
        parts = replace(parts, info=parts.info | {"calibration": verdicts.calibration(judge, samples)})
    return parts, samples


def fit_stc(refiner: UNet | None, samples: list[Sample], recipe: Recipe) -> Stc:
    crops = refined(refiner, spread_crops(samples, EDGE_CROPS * recipe.sections))
    # A classifier of refined maps is no guide to a raw forest's, nor is that of another tissue.
    alike = not (recipe.scratch or recipe.is_strange) and (refiner or recipe.classifier == "cnn")
    base = recipe.base.stc.edge_classifier if recipe.base and alike else None
    return Stc(refiner, fit_edge_classifier(crops, base, recipe.trees, recipe.seed))


def _goes_on_alone() -> bool:
    """Ends DDP. Only its first process does the rest of the training."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return True
    first = torch.distributed.get_rank() == 0
    torch.distributed.destroy_process_group()
    return first


def _with_base_methods(
    recipe: Recipe, classifier: UNet | Forest | None, pixel_size: float | None, info: dict[str, Any]
) -> ModelParts:
    assert recipe.base  # without dense labels there always is one
    log.info("With no dense labels, the edge prior and the weights come from %s.", recipe.base_name)
    stc = replace(recipe.base.stc, refiner=None) if isinstance(classifier, UNet) else recipe.base.stc
    if isinstance(classifier, UNet) and recipe.base.is_general:
        stc = Stc.plain(BOLD_MAP_SHIFT)
    info = info | {"methods_from": recipe.base_name, "methods_credit": recipe.base.credit}
    info["borrowed"] = recipe.base.info.get("borrowed", {})
    return replace(recipe.base, pixels=classifier, stc=stc, pixel_size=pixel_size, info=info, lessons=())
