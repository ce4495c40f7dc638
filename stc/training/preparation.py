"""Before a training: refuses what cannot be learnt from, and brings the sections to size and scale."""

import logging
from dataclasses import replace

from stc.data.dataset import Dataset
from stc.errors import InputError
from stc.io.model_folder import read_info
from stc.training.blocks import blocks, rescaled
from stc.training.recipe import Recipe

log = logging.getLogger(__name__)
SIZE_TOLERANCE = 1.25  # augmentation covers pixel sizes within this factor


def prepare(dataset: Dataset, recipe: Recipe) -> Dataset:
    dense = sum(section.truth is not None for section in dataset.train)
    _check(dataset, dense, recipe)
    if lender := recipe.init or (None if dense else "maps"):
        dataset = _at_scale_of(lender, dataset)
    return replace(dataset, train=blocks(dataset.train), test=blocks(dataset.test))


def _check(dataset: Dataset, dense: int, recipe: Recipe) -> None:
    name, first = recipe.classifier, dataset.train[0]
    if recipe.mix and (name != "maps" or dense < 2 or first.image is None):
        raise InputError("refiner.mix=true needs classifier=maps, and two or more images with dense labels.")
    if name == "maps":
        if first.probabilities is None and not recipe.mix:
            raise InputError("classifier=maps learns from your maps. Name them with data.maps=PATH.")
        if not dense:
            raise InputError(
                "classifier=maps needs a densely labelled section; strokes cannot teach it anything. "
                "Without one, use the shipped model: stc-infer classifier=maps."
            )
    elif first.image is None:
        raise InputError(f"classifier={name} learns from images, and there are none. Give data.images.")
    elif first.probabilities is not None:
        raise InputError(f"classifier={name} makes its own maps. Use classifier=maps with data.maps.")


def _at_scale_of(lender: str, dataset: Dataset) -> Dataset:
    """What is taken over from another model works at that model's pixel size."""
    own, size = dataset.pixel_size, read_info(lender)["pixel_size"]
    if not (own and size) or 1 / SIZE_TOLERANCE <= own / size <= SIZE_TOLERANCE:
        return dataset
    if not 1 / 8 <= own / size <= 8:
        raise InputError(f"Pixels of {own:g} nm are too far from {size:g} nm. Check data.pixel_size.")
    log.info("The sections are rescaled from %g nm to the %g nm of the model %s.", own, size, lender)
    train, test = ([rescaled(s, own / size) for s in blocks(part)] for part in (dataset.train, dataset.test))
    return replace(dataset, train=train, test=test, pixel_size=size)
