"""Runs the paper's study: forest and CNN maps, each with every method and the ablations."""

import logging
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

from stc.arrays.samples import Sample
from stc.data.dataset import Dataset
from stc.models.parts import ModelParts
from stc.training import ablations, comparison, saving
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


def run(arms: list[Arm], tracker: Log, folder: Path, origin: dict[str, Any]) -> None:
    runs = []
    for arm in arms:
        recipe = replace(arm.recipe, log=tracker)
        parts, fits = _model(arm, recipe, folder, origin)
        tests = comparison.test_samples(parts, arm.dataset)
        comparison.show_section(arm.maps, parts, tests[0], folder, tracker)
        runs += comparison.method_runs(arm.maps, parts, tests)
        runs += ablations.of_methods(arm.maps, parts, fits, tests, recipe)
        if recipe.classifier == "cnn" and not (arm.reused or recipe.init):
            runs += ablations.of_cnn_training(parts, arm.dataset, recipe)
    rows = comparison.compare(runs, folder, tracker)
    for arm in arms:
        if not arm.reused:
            saving.save_scores(folder / arm.maps, arm.dataset, [r for r in rows if r["maps"] == arm.maps])
            tracker.artifact(folder / arm.maps)
    print((folder / "table.md").read_text(encoding="utf-8"))
    print(f"Table and figures: {folder}")


def _model(arm: Arm, recipe: Recipe, folder: Path, origin: dict[str, Any]) -> tuple[ModelParts, list[Sample]]:
    """The model, and the samples on which its ablations are fitted."""
    if arm.reused:
        log.warning("The ablations of the reused %s are fitted on sections that it may have seen.", arm.maps)
        dense = [section for section in arm.dataset.train if section.truth is not None][-recipe.sections :]
        return arm.reused, comparison.test_samples(arm.reused, replace(arm.dataset, test=dense))
    trained = train(arm.dataset, recipe)
    assert trained  # there is one process
    saving.save(folder / arm.maps, trained[0], arm.dataset, origin)
    return trained
