"""A whole training: from a data set to a pipeline, and its scores on the test sections."""

import logging
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from scipy import ndimage
from tqdm import tqdm

from stc import baselines
from stc.classifiers.unet import UNet
from stc.data.dataset import Dataset, Section
from stc.errors import InputError
from stc.io.model_folder import load_pipeline
from stc.methods.outline import Options
from stc.pipeline import Pipeline
from stc.samples import Sample, spread_crops
from stc.training import pixels, stages
from stc.training.blocks import blocks, rescaled
from stc.training.recipe import Recipe
from stc.training.refining import fit_refiner
from stc.trees import Forest

log = logging.getLogger(__name__)
SIZE_TOLERANCE = 1.25  # augmentation covers pixel sizes within this factor


def samples_of(sections: list[Section]) -> list[Sample]:
    return [Sample(np.asarray(s.probabilities), s.image, np.asarray(s.truth)) for s in sections]


def prepare(dataset: Dataset, recipe: Recipe) -> Dataset:
    """Refuses what the classifier cannot learn from, and brings the sections to the right size and scale."""
    dense = sum(section.truth is not None for section in dataset.train)
    mapped = dataset.train[0].probabilities is not None
    if recipe.mix and (recipe.classifier != "maps" or dense < 2 or dataset.train[0].image is None):
        raise InputError("mix=true needs classifier=maps, and two or more images with dense labels.")
    if recipe.classifier == "maps" and not (mapped or recipe.mix):
        raise InputError("classifier=maps learns from your maps. Name them with data.maps=PATH.")
    if recipe.classifier == "maps" and not dense:
        raise InputError(
            "classifier=maps needs a densely labelled section; strokes cannot teach it anything. "
            "Without one, use the shipped model: stc-infer classifier=maps."
        )
    if recipe.classifier != "maps" and dataset.train[0].image is None:
        raise InputError(
            f"classifier={recipe.classifier} learns from images, and there are none. Give data.images."
        )
    if recipe.classifier != "maps" and mapped:
        raise InputError(
            f"classifier={recipe.classifier} makes its own maps. Use classifier=maps with data.maps."
        )
    # What is taken over from another model works at that model's scale.
    lender = recipe.init or (None if dense else "maps")
    size = load_pipeline(lender, "cpu").pixel_size if lender else None
    if (
        size
        and dataset.pixel_size
        and abs(np.log(zoom := dataset.pixel_size / size)) > np.log(SIZE_TOLERANCE)
    ):
        if not 1 / 8 <= zoom <= 8:
            raise InputError(
                f"Pixels of {dataset.pixel_size:g} nm are too far from {size:g} nm. Check data.pixel_size."
            )
        log.info(
            "The sections are rescaled from %g nm to the %g nm of the model %s.",
            dataset.pixel_size,
            size,
            lender,
        )
        train, test = ([rescaled(s, zoom) for s in blocks(part)] for part in (dataset.train, dataset.test))
        dataset = replace(dataset, train=train, test=test, pixel_size=size)
    return replace(dataset, train=blocks(dataset.train), test=blocks(dataset.test))


def train(dataset: Dataset, recipe: Recipe) -> tuple[Pipeline, list[Sample]] | None:
    """The pipeline and the samples that its methods learnt from; None in the further processes of DDP."""
    start = load_pipeline(recipe.init, "cpu") if recipe.init else None
    dense = [section for section in dataset.train if section.truth is not None]
    classifier: UNet | Forest | None = None
    if recipe.classifier == "cnn":
        if start and not isinstance(start.pixels, UNet):
            raise InputError(
                f"init={recipe.init} is a {start.classifier} model. A CNN starts from a CNN: init=cnn."
            )
        classifier, honest, held_out = pixels.fit_cnn(dataset.train, recipe, start and start.pixels)  # type: ignore[arg-type]
        if torch.distributed.is_available() and torch.distributed.is_initialized():
            first = torch.distributed.get_rank() == 0
            torch.distributed.destroy_process_group()
            if not first:
                return None
        dense = pixels.with_maps(honest, held_out)
    elif start and not start.ours.refiner:
        raise InputError(f"init={recipe.init} has no refiner to start from. Use init=forest or init=maps.")
    elif recipe.classifier == "forest":
        classifier = pixels.fit_pixel_forest(dataset.train, recipe)
        dense = pixels.with_maps(classifier, dense)
    elif recipe.mix:
        dense = pixels.mixed_maps(dense, recipe)

    if not dense:
        log.info("With no dense labels, the edge prior and the weights come from the shipped maps model.")
        shipped = load_pipeline("maps", "cpu")
        ours = replace(shipped.ours, refiner=None) if recipe.classifier == "cnn" else shipped.ours
        info = {"methods_from": "the shipped maps model", "methods_credit": shipped.info.get("credit", "")}
        return replace(shipped, pixels=classifier, ours=ours, pixel_size=dataset.pixel_size, info=info), []

    samples = samples_of(dense)
    # The CNN has already read the raw image with all the labels there are.
    refiner = (
        None
        if recipe.classifier == "cnn"
        else fit_refiner(samples, recipe, start.ours.refiner if start else None)
    )
    few, many = (spread_crops(samples, count) for count in (recipe.sections, 4 * recipe.sections))
    paper = stages.fit_paper(few, recipe)
    ours = stages.fit_ours(
        refiner, few + [s for s in many if not any(np.array_equal(s[0], f[0]) for f in few)], recipe
    )
    log.info("Fitting the baselines.")
    fitted = {name: baselines.fit(name, few, recipe.seed) for name in baselines.METHODS}
    info = {"methods_from": list(dict.fromkeys(section.name for section in dense))}
    return Pipeline(classifier, paper, ours, fitted, dataset.pixel_size, samples[0][1] is not None, info), few


def test_samples(pipeline: Pipeline, dataset: Dataset) -> list[Sample]:
    """The test sections with their maps; none if the data has no maps for a model that needs them."""
    if pipeline.pixels:
        return samples_of(pixels.with_maps(pipeline.pixels, dataset.test))
    return samples_of([section for section in dataset.test if section.probabilities is not None])


def segment(pipeline: Pipeline, samples: list[Sample], options: Options) -> list[Any]:
    """(truth, labels) for each sample."""
    return [
        (truth, ndimage.label(~pipeline.outline(probabilities, image, options).membranes)[0])
        for probabilities, image, truth in tqdm(
            samples, options.method, unit="section", leave=False, disable=None
        )
    ]
