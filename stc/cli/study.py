"""Runs the paper's study: forest and CNN maps, each with every method and the ablations."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from stc.arrays.samples import Sample
from stc.cli.configs import build
from stc.data.dataset import Dataset
from stc.errors import InputError
from stc.models.folder import DESCRIPTION, load_parts, locate
from stc.models.parts import ModelParts
from stc.training import ablations, comparison
from stc.training import saving as models
from stc.training.bases import with_base
from stc.training.preparation import prepare
from stc.training.recipe import Log, Recipe
from stc.training.run import train

log = logging.getLogger(__name__)
MAPS = ("forest", "cnn")


@dataclass(frozen=True)
class Arm:
    """One kind of map in the study."""

    maps: str
    dataset: Dataset
    recipe: Recipe  # its classifier is "maps" where a folder of maps is given
    reused: ModelParts | None


def plan(config: DictConfig, images: Dataset, recipe: Recipe) -> list[Arm]:
    """Refuses all that can be refused, before hours of training."""
    if config.trainer.devices != 1:
        raise InputError("The study needs one device. Use trainer=single.")
    arms = []
    for maps in MAPS:
        given, dataset, classifier, reused = config.study[maps], images, maps, None
        if given and (locate(given) / DESCRIPTION).exists():
            reused = load_parts(given)
            if reused.classifier != maps:
                raise InputError(
                    f"study.{maps} names a {reused.classifier} model. Give a {maps} model, or its maps."
                )
        elif given:
            dataset, classifier = build(config.data, maps=given), "maps"
        own = replace(recipe, classifier=classifier)
        own = own if reused else with_base(own, dataset)
        dataset = prepare(dataset, own)
        dataset = replace(dataset, test=dataset.test[: config.test_sections])
        if not dataset.test:
            raise InputError(f"The study has no test sections for {maps} maps. Use data with some: isbi2012.")
        arms.append(Arm(maps, dataset, own, reused))
    return arms


def run(arms: list[Arm], tracker: Log, folder: Path, settings: dict[str, Any]) -> None:
    runs = []
    for arm in arms:
        recipe = replace(arm.recipe, log=tracker)
        parts, fits = _model(arm, recipe, folder, settings)
        tests = comparison.test_samples(parts, arm.dataset)
        comparison.show_section(arm.maps, parts, tests[0], folder, tracker)
        runs += comparison.method_runs(arm.maps, parts, tests)
        runs += ablations.of_methods(arm.maps, parts, fits, tests, recipe)
        if recipe.classifier == "cnn" and not (arm.reused or recipe.init):
            runs += ablations.of_cnn_training(parts, arm.dataset, recipe)
    rows = comparison.compare(runs, folder, tracker)
    for arm in arms:
        if not arm.reused:
            models.save_scores(folder / arm.maps, arm.dataset, [r for r in rows if r["maps"] == arm.maps])
            tracker.artifact(folder / arm.maps)
    print((folder / "table.md").read_text(encoding="utf-8"))
    print(f"Table and figures: {folder}")


def _model(
    arm: Arm, recipe: Recipe, folder: Path, settings: dict[str, Any]
) -> tuple[ModelParts, list[Sample]]:
    """The model, and the samples on which its ablations are fitted."""
    if arm.reused:
        log.warning("The ablations of the reused %s are fitted on sections that it may have seen.", arm.maps)
        dense = [section for section in arm.dataset.train if section.truth is not None][-recipe.sections :]
        return arm.reused, comparison.test_samples(arm.reused, replace(arm.dataset, test=dense))
    trained = train(arm.dataset, recipe)
    assert trained  # there is one process
    models.save(folder / arm.maps, trained[0], arm.dataset, settings)
    return trained
