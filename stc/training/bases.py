"""The base model: what a training starts from, so that few labels need not teach everything."""

from dataclasses import replace

from stc.data.dataset import Dataset
from stc.errors import InputError
from stc.io.model_folder import SHIPPED, load_pipeline
from stc.training.recipe import Recipe


def with_base(recipe: Recipe, dataset: Dataset) -> Recipe:
    """That of `init`, else a shipped one, unless the training is from scratch and has dense labels."""
    dense = any(section.truth is not None for section in dataset.train)
    if recipe.scratch and dense and not recipe.init:
        return recipe
    name = recipe.init or ("cnn" if dense and recipe.classifier == "cnn" else "maps")
    base = load_pipeline(name, "cpu")
    if recipe.init and recipe.classifier == "cnn" and base.classifier != "cnn":
        raise InputError(f"init={name} is a {base.classifier} model. A CNN starts from a CNN: init=cnn.")
    if recipe.classifier != "cnn" and not base.stc.refiner:
        raise InputError(f"init={name} has no refiner to start from. Use init=forest or init=maps.")
    return replace(
        recipe, base=base, base_name=f"the shipped {name} model" if name in SHIPPED else f"the model {name}"
    )
