"""Runs a training or the paper's study, as the config says."""

import copy
import hashlib
import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from stc.arrays.allocation import keep_freed_memory
from stc.cli import recipes, study
from stc.cli.configs import build
from stc.cli.launch import is_extra_rank, launch
from stc.cli.tracking import Tracker, open_tracker
from stc.data.dataset import Dataset
from stc.models.parts import ModelParts
from stc.training import comparison
from stc.training import saving as models
from stc.training.bases import with_base
from stc.training.linking import with_linker
from stc.training.preparation import prepare
from stc.training.run import train

log = logging.getLogger(__name__)
HEADLINE = ("rand_error", "voi", "ted")
NOT_THE_MODEL = ("output", "overwrite", "logger", "test_sections", "study")
LATER_KEYS = (
    "pixel_size",
    "cnn.rate",
    "learning.scratch",
    "data.ignore",
    "data.strokes",
    "data.train_all",
    "data.link",
    "data.section_thickness",
)


def run_training(config: DictConfig) -> None:
    recipes.check(config)
    keep_freed_memory()
    plain: Any = OmegaConf.to_container(config, resolve=True)
    settings = _settings(plain)
    folder = _folder(config, settings)
    if not config.overwrite:
        for place in [folder / maps for maps in study.MAPS] if config.study.run else [folder]:
            models.protect(place, settings)
    dataset = build(config.data)
    recipe = recipes.make_recipe(config, folder, Tracker())
    if config.study.run:
        arms = study.plan(config, dataset, recipe)
    else:
        recipe = with_base(recipe, dataset)
        dataset = dataset if recipes.links_only(config) else prepare(dataset, recipe)
    models.make_writable(folder)
    with open_tracker(config.logger, folder, plain, "train") as tracker:
        recipe = replace(recipe, log=tracker)
        if config.study.run:
            study.run(arms, tracker, folder, settings)
        elif recipes.links_only(config):
            assert recipe.base
            if not is_extra_rank():
                models.save_linked(folder, with_linker(recipe.base, dataset, recipe), dataset, settings)
                tracker.artifact(folder)
                print(f"Model: {folder}")
        elif trained := train(dataset, recipe):
            parts = with_linker(trained[0], dataset, recipe)
            models.save(folder, parts, dataset, settings)
            _score(parts, replace(dataset, test=dataset.test[: config.test_sections]), folder, tracker)
            tracker.artifact(folder)
            print(f"Model: {folder}")
    if dataset.notice and not is_extra_rank():
        log.warning("%s", dataset.notice)


def _settings(config: dict[str, Any]) -> dict[str, Any]:
    """What makes the model. Keys that format 1 lacked count only once set, so its folders keep their name."""
    settings = copy.deepcopy({key: value for key, value in config.items() if key not in NOT_THE_MODEL})
    if not settings["data"].get("link"):
        settings.pop("linker", None)
    for group, _, key in (name.rpartition(".") for name in LATER_KEYS):
        options = settings.get(group, settings)
        if options.get(key) is None or options[key] is False:
            options.pop(key, None)
    return settings


def _folder(config: DictConfig, settings: dict[str, Any]) -> Path:
    if config.output is None:
        name = "study" if config.study.run else config.classifier.name
        digest = hashlib.sha256(json.dumps([settings, dict(config.study)]).encode()).hexdigest()
        return Path("outputs", f"{name}-{digest[:8]}")
    number = launch().number
    return Path(config.output) if number is None else Path(config.output, str(number))


def _score(parts: ModelParts, dataset: Dataset, folder: Path, tracker: Tracker) -> None:
    tests = comparison.test_samples(parts, dataset)
    if not tests:
        log.info("There is no test section, so the model has no scores.")
        return
    comparison.show_section(parts.classifier, parts, tests[0], folder / "results", tracker)
    runs = comparison.method_runs(parts.classifier, parts, tests)
    rows = comparison.compare(runs, folder / "results", tracker)
    models.save_scores(folder, dataset, rows)
    tracker.summary({f"test/{row['method']}/{key}": row[key] for row in rows for key in HEADLINE})
    for row in rows:
        print("{method:<10} Rand error {rand_error:.3f}  VoI {voi:.3f}  TED {ted:.3f}".format(**row))
