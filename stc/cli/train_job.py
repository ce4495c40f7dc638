"""Runs a training or the paper's study, as the config says."""

import hashlib
import json
import logging
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from stc.arrays.allocation import keep_freed_memory
from stc.cli import recipes
from stc.cli.configs import build
from stc.cli.launch import is_extra_rank, launch
from stc.cli.tracking import Tracker, open_tracker
from stc.data.catalogue import STACKS
from stc.models.folder import is_shipped
from stc.training import comparison, saving, study
from stc.training.bases import with_base
from stc.training.linking import with_linker
from stc.training.preparation import prepare
from stc.training.run import train

log = logging.getLogger(__name__)
NOT_THE_MODEL = ("output", "overwrite", "logger", "test_sections", "study")


def run_training(config: DictConfig) -> None:
    recipes.check(config)
    keep_freed_memory()
    plain: Any = OmegaConf.to_container(config, resolve=True)
    settings = _settings(plain)
    folder, origin = _folder(config, settings), {"command": launch().command, "settings": settings}
    if not config.overwrite:
        for place in [folder / maps for maps in study.MAPS] if config.study.run else [folder]:
            saving.protect(place, settings)
    dataset = build(config.data)
    recipe = recipes.make_recipe(config, folder, Tracker())
    if config.study.run:
        arms = recipes.plan_study(config, dataset, recipe)
    else:
        recipe = with_base(recipe, dataset)
        dataset = dataset if recipes.links_only(config) else prepare(dataset, recipe)
    saving.make_writable(folder)
    is_public = dataset.name in (*STACKS, "all", "synthetic") and (not config.init or is_shipped(config.init))
    with open_tracker(config.logger, folder, plain, "train", is_public) as tracker:
        recipe = replace(recipe, log=tracker)
        if config.study.run:
            study.run(arms, tracker, folder, origin)
        elif recipes.links_only(config):
            assert recipe.base
            if not is_extra_rank():
                saving.save_linked(folder, with_linker(recipe.base, dataset, recipe), dataset, origin)
                tracker.artifact(folder)
                print(f"Model: {folder}")
        elif trained := train(dataset, recipe):
            parts = trained[0]
            saving.save(folder, parts, dataset, origin)
            tested = replace(dataset, test=dataset.test[: config.test_sections])
            comparison.score(parts, tested, folder, tracker)
            tracker.artifact(folder)
            print(f"Model: {folder}")
    if dataset.notice and not is_extra_rank():
        log.warning("%s", dataset.notice)


def _settings(config: dict[str, Any]) -> dict[str, Any]:
    """Returns the part of the config that makes the model."""
    return {key: value for key, value in config.items() if key not in NOT_THE_MODEL}


def _folder(config: DictConfig, settings: dict[str, Any]) -> Path:
    if config.output is None:
        name = "study" if config.study.run else config.classifier.name
        digest = hashlib.sha256(json.dumps([settings, dict(config.study)]).encode()).hexdigest()
        return Path("outputs", f"{name}-{digest[:8]}")
    number = launch().number
    return Path(config.output) if number is None else Path(config.output, str(number))
