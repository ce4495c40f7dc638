"""A whole training: from a prepared data set to a pipeline."""

import logging
from dataclasses import replace
from typing import Any

import torch

from stc import baselines
from stc.arrays.samples import Sample, spread_crops
from stc.arrays.trees import Forest
from stc.classifiers.unet import UNet
from stc.data.dataset import Dataset, LabelledSection
from stc.errors import InputError
from stc.io.model_folder import SHIPPED, load_pipeline, read_info
from stc.methods.pipeline import Pipeline
from stc.training import pixels
from stc.training.ours import fit_ours
from stc.training.paper import fit_paper
from stc.training.recipe import Recipe
from stc.training.refining import fit_refiner

log = logging.getLogger(__name__)


def train(dataset: Dataset, recipe: Recipe) -> tuple[Pipeline, list[Sample]] | None:
    """The pipeline and the samples that its methods learnt from; None in the further processes of DDP."""
    start = _starting_net(recipe)
    dense: list[LabelledSection] = [section for section in dataset.train if section.truth is not None]
    classifier: UNet | Forest | None = None
    if recipe.classifier == "cnn":
        classifier, honest, held_out = pixels.fit_cnn(dataset.train, recipe, start)
        if not _goes_on_alone():
            return None
        dense = pixels.with_maps(honest, held_out)
    elif recipe.classifier == "forest":
        classifier = pixels.fit_pixel_forest(dataset.train, recipe)
        dense = pixels.with_maps(classifier, dense)
    elif recipe.mix:
        dense = pixels.mixed_maps(dense, recipe)
    if not dense:
        return _with_methods_of(recipe.init or "maps", classifier, dataset.pixel_size), []

    samples = pixels.samples_of(dense)
    # The CNN has already read the raw image with all the labels there are.
    refiner = None if recipe.classifier == "cnn" else fit_refiner(samples, recipe, start)
    few = spread_crops(samples, recipe.sections)
    paper, ours = fit_paper(few, recipe), fit_ours(refiner, samples, recipe)
    log.info("Fitting the baselines.")
    fitted = {name: baselines.fit(name, few, recipe.seed) for name in baselines.METHODS}
    uses_raw = any(sample.image is not None for sample in samples)
    info: dict[str, Any] = {"methods_from": list(dict.fromkeys(section.name for section in dense))}
    if recipe.init:
        info["init_credit"] = read_info(recipe.init).get("credit", "")
    return Pipeline(classifier, paper, ours, fitted, dataset.pixel_size, uses_raw, info), samples


def _starting_net(recipe: Recipe) -> UNet | None:
    """What `init` lends: a CNN to a CNN, and its refiner to the other classifiers."""
    if not recipe.init:
        return None
    lender = load_pipeline(recipe.init, "cpu")
    if recipe.classifier != "cnn":
        if not lender.ours.refiner:
            raise InputError(
                f"init={recipe.init} has no refiner to start from. Use init=forest or init=maps."
            )
        return lender.ours.refiner
    if not isinstance(lender.pixels, UNet):
        raise InputError(
            f"init={recipe.init} is a {lender.classifier} model. A CNN starts from a CNN: init=cnn."
        )
    return lender.pixels


def _goes_on_alone() -> bool:
    """Ends DDP. Only its first process does the rest of the training."""
    if not (torch.distributed.is_available() and torch.distributed.is_initialized()):
        return True
    first = torch.distributed.get_rank() == 0
    torch.distributed.destroy_process_group()
    return first


def _with_methods_of(lender: str, classifier: UNet | Forest | None, pixel_size: float | None) -> Pipeline:
    name = f"the shipped {lender} model" if lender in SHIPPED else f"the model {lender}"
    log.info("With no dense labels, the edge prior and the weights come from %s.", name)
    lent = load_pipeline(lender, "cpu")
    ours = replace(lent.ours, refiner=None) if isinstance(classifier, UNet) else lent.ours
    info = {"methods_from": name, "methods_credit": lent.info.get("credit", "")}
    return replace(lent, pixels=classifier, ours=ours, pixel_size=pixel_size, info=info)
