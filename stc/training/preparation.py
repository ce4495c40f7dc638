"""Before a training: refuses what cannot be learnt from, and brings the sections to size and scale."""

import logging
from dataclasses import replace

from stc.data.dataset import Dataset, LabelledSection
from stc.errors import InputError
from stc.training.blocks import blocks, rescaled
from stc.training.recipe import Recipe

log = logging.getLogger(__name__)
SIZE_TOLERANCE = 1.25  # augmentation covers pixel sizes within this factor
LARGEST_ZOOM = 8


def prepare(dataset: Dataset, recipe: Recipe) -> Dataset:
    dense = sum(section.truth is not None for section in dataset.train)
    _check(dataset, dense, recipe)
    size = _working_size(dataset.pixel_size, dense, recipe)
    zooms: set[float] = set()

    def at_scale(section: LabelledSection) -> LabelledSection:
        own = section.pixel_size or dataset.pixel_size
        if not (own and size) or own == size:
            return section
        if not 1 / LARGEST_ZOOM <= own / size <= LARGEST_ZOOM:
            raise InputError(f"Pixels of {own:g} nm are too far from {size:g} nm. Check data.pixel_size.")
        if own not in zooms:
            log.info("Sections are rescaled from %g nm to the model's %g nm.", own, size)
            zooms.add(own)
        return rescaled(section, own / size)

    train, validation, test = (
        blocks([*map(at_scale, blocks(part))]) for part in (dataset.train, dataset.validation, dataset.test)
    )
    return replace(
        dataset,
        train=train,
        validation=validation,
        test=test,
        pixel_size=size,
        native_size=dataset.pixel_size,
    )


def _working_size(own: float | None, dense: int, recipe: Recipe) -> float | None:
    """What is taken over whole from a base model works only near that model's pixel size."""
    if recipe.pixel_size:
        if not own:
            raise InputError("pixel_size= is the model's. Give that of your files too, as data.pixel_size=.")
        return recipe.pixel_size
    base = recipe.base.pixel_size if recipe.base and (recipe.init or not dense) else None
    return base if own and base and not 1 / SIZE_TOLERANCE <= own / base <= SIZE_TOLERANCE else own


def _check(dataset: Dataset, dense: int, recipe: Recipe) -> None:
    name, first = recipe.classifier, dataset.train[0]
    if recipe.mix and (name != "maps" or dense < 2 or first.image is None):
        raise InputError("refiner.mix=true needs classifier=maps, and two or more images with dense labels.")
    if any(section.masks for section in dataset.train) and name != "cnn" and dataset.name == "folder":
        raise InputError(f"classifier={name} learns only membranes. Masks of organelles need classifier=cnn.")
    if not (dense or recipe.init or any(section.strokes is not None for section in dataset.train)):
        raise InputError("Masks of organelles alone teach no membranes. Add init=cnn, or data.labels=.")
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
