"""Runs a training or the paper's study, and writes its folder."""

import hashlib
import json
import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from stc.cli import recipes
from stc.cli.configs import build
from stc.cli.front import is_extra_rank, launch
from stc.cli.tracking import Tracker, open_tracker
from stc.data.dataset import Dataset
from stc.errors import InputError
from stc.io.model_folder import DESCRIPTION, load_pipeline, locate, read_info, save_pipeline
from stc.io.writers import write_json
from stc.pipeline import Pipeline
from stc.samples import Sample
from stc.training import pixels, study
from stc.training.recipe import Recipe
from stc.training.run import prepare, samples_of, test_samples, train

log = logging.getLogger(__name__)
NOT_THE_MODEL = ("output", "overwrite", "logger", "test_sections", "study")


def run_training(config: DictConfig) -> None:
    recipes.check(config)
    plain: Any = OmegaConf.to_container(config, resolve=True)
    settings = {key: value for key, value in plain.items() if key not in NOT_THE_MODEL}
    folder = _folder(config, settings)
    for place in (folder / "forest", folder / "cnn") if config.study.run else (folder,):
        _protect(place, settings, config.overwrite)
    dataset = build(config.data)
    recipe = recipes.make_recipe(config, folder, Tracker())
    if config.study.run and (not dataset.test or config.trainer.devices != 1):
        raise InputError("The study needs test sections and one device. Use data=isbi2012 trainer=single.")
    if not config.study.run:
        dataset = prepare(dataset, recipe)
    _make_writable(folder)
    with open_tracker(config.logger, folder, plain, "train") as tracker:
        recipe = replace(recipe, log=tracker)
        if config.study.run:
            _study(config, dataset, recipe, folder, settings)
        elif trained := _train_into(folder, dataset, recipe, settings):
            _score(trained[0], _first_tests(dataset, config), folder, tracker)
            tracker.artifact(folder)
            print(f"Model: {folder}")
    if dataset.notice and not is_extra_rank():
        log.warning("%s", dataset.notice)


def _folder(config: DictConfig, settings: dict[str, Any]) -> Path:
    if config.output is None:
        name = "study" if config.study.run else config.classifier.name
        digest = hashlib.sha256(json.dumps([settings, dict(config.study)]).encode()).hexdigest()
        return Path("outputs", f"{name}-{digest[:8]}")
    number = launch().number
    return Path(config.output) if number is None else Path(config.output, str(number))


def _protect(folder: Path, settings: dict[str, Any], overwrite: bool) -> None:
    """Only the command that made a model may replace it unasked."""
    if not overwrite and (folder / DESCRIPTION).exists():
        try:
            same = read_info(folder).get("settings") == settings
        except InputError:
            same = False
        if not same:
            raise InputError(f"{folder} holds another model. Choose another output=, or add overwrite=true.")


def _make_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another output=.") from None


def _first_tests(dataset: Dataset, config: DictConfig) -> Dataset:
    return replace(dataset, test=dataset.test[: config.test_sections])


def _train_into(
    folder: Path, dataset: Dataset, recipe: Recipe, settings: dict[str, Any]
) -> tuple[Pipeline, list[Sample]] | None:
    trained = train(dataset, recipe)
    if trained:
        about = {
            "trained_on": {
                "data": dataset.name,
                "sections": list(dict.fromkeys(s.name for s in dataset.train)),
            },
            "credit": dataset.credit,
            "notice": dataset.notice,
            "command": launch().command,
            "settings": settings,
        }
        save_pipeline(replace(trained[0], info=about | trained[0].info), folder)
        write_json(folder / "metrics.json", {"test_sections": [], "scores": {}})
    return trained


def _score(pipeline: Pipeline, dataset: Dataset, folder: Path, tracker: Tracker) -> None:
    tests = test_samples(pipeline, dataset)
    if not tests:
        log.info("There is no test section, so the model has no scores.")
        return
    study.show_section(pipeline.classifier, pipeline, tests[0], folder / "results", tracker)
    rows = study.compare(study.method_runs(pipeline.classifier, pipeline, tests), folder / "results", tracker)
    _write_metrics(folder, dataset, rows)
    for row in rows:
        print("{method:<10} Rand error {rand_error:.3f}  VoI {voi:.3f}  TED {ted:.3f}".format(**row))


def _write_metrics(folder: Path, dataset: Dataset, rows: list[dict[str, Any]]) -> None:
    scores = {row["method"]: {key: value for key, value in row.items() if "_diff" not in key} for row in rows}
    write_json(folder / "metrics.json", {"test_sections": [s.name for s in dataset.test], "scores": scores})


def _study(
    config: DictConfig, images: Dataset, recipe: Recipe, folder: Path, settings: dict[str, Any]
) -> None:
    sources = {}
    for maps in ("forest", "cnn"):  # all that can be refused, before hours of training
        given = config.study[maps]
        if given and (locate(given) / DESCRIPTION).exists():
            sources[maps] = prepare(images, replace(recipe, classifier=maps)), maps, load_pipeline(given)
        else:
            kind = "maps" if given else maps
            data = build(config.data, maps=given) if given else images
            sources[maps] = prepare(data, replace(recipe, classifier=kind)), kind, None  # type: ignore[assignment]
    runs = []
    for maps, (dataset, kind, pipeline) in sources.items():
        if pipeline is None:
            trained = _train_into(folder / maps, dataset, replace(recipe, classifier=kind), settings)
            assert trained
            pipeline, fits = trained
        elif pipeline.classifier != maps:
            raise InputError(
                f"study.{maps} names a {pipeline.classifier} model. Give a {maps} model or a folder of maps."
            )
        else:
            log.warning("The ablations of the reused %s are fitted on sections that it may have seen.", maps)
            dense = [section for section in dataset.train if section.truth is not None]
            fits = samples_of(pixels.with_maps(pipeline.pixels, dense[-recipe.sections :]))  # type: ignore[arg-type]
        tests = test_samples(pipeline, _first_tests(dataset, config))
        if not tests:
            raise InputError(f"There are no {maps} maps of test sections. Add them to study.{maps}.")
        study.show_section(maps, pipeline, tests[0], folder, recipe.log)
        runs += study.method_runs(maps, pipeline, tests) + study.ablation_runs(
            maps, pipeline, fits, tests, recipe
        )
    rows = study.compare(runs, folder, recipe.log)
    for maps, (dataset, _, reused) in sources.items():
        if not reused:
            own = [row for row in rows if row["maps"] == maps]
            _write_metrics(folder / maps, _first_tests(dataset, config), own)
            recipe.log.artifact(folder / maps)
    print((folder / "table.md").read_text(encoding="utf-8"))
    print(f"Table and figures: {folder}")
