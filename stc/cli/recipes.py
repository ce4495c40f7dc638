"""Checks the numbers in a training config, and turns it into a `Recipe` or the arms of the study."""

import functools
import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.accelerators import AcceleratorRegistry
from omegaconf import DictConfig, OmegaConf

from stc.cli.configs import build
from stc.data.dataset import Dataset
from stc.errors import InputError
from stc.io.units import check_pixel_size
from stc.models.folder import DESCRIPTION, load_parts, locate
from stc.nets.devices import DeviceChoice, choose_device, offered
from stc.training import fine_tuning
from stc.training.bases import with_base
from stc.training.crops import Schedule
from stc.training.preparation import prepare
from stc.training.recipe import Log, Recipe, named_cards
from stc.training.study import MAPS, Arm

WHOLE_NUMBERS = {  # each with its least value
    "seed": 0,
    "cnn.steps": 1,
    "cnn.left_out_steps": 1,
    "cnn.crop": 32,
    "cnn.reuse": 1,
    "forest.trees": 1,
    "refiner.steps": 0,
    "learning.sections": 1,
    "learning.iterations": 1,
    "test_sections": 0,
    "learning.batch": 1,
    "linker.steps": 1,
    "linker.volume_steps": 1,
}
# The widths and the steps of a CNN for one tissue, and of one for all.
USUAL, GENERAL = ((32, 64, 96, 128), 4000), ((32, 64, 96, 128, 160), 32_000)

log = logging.getLogger(__name__)


def check(config: DictConfig) -> None:
    for key, least in WHOLE_NUMBERS.items():
        value = OmegaConf.select(config, key)
        if not (type(value) is int and value >= least) and not (
            value is None and key in ("cnn.steps", "test_sections")
        ):
            raise InputError(f"{key}={value} is out of range. Give a whole number from {least}.")
    if config.classifier.name == "affinities":
        raise InputError("classifier=affinities has nothing to learn. Give them to stc-infer as they are.")
    if links_only(config) and not (config.init and config.data.get("link")):
        raise InputError("linker.only=true teaches a model linking. Give init=MODEL and data.link=true.")
    widths = config.cnn.widths
    if widths is not None and not (
        OmegaConf.is_list(widths) and 1 <= len(widths) <= 5 and all(type(n) is int and n > 0 for n in widths)
    ):
        raise InputError(f"cnn.widths={widths} is no list of one to five channel counts, such as [32,64,96].")
    if not (
        config.cnn.stress is None or (isinstance(config.cnn.stress, int | float) and config.cnn.stress >= 0)
    ):
        raise InputError(f"cnn.stress={config.cnn.stress} is out of range. Give a number from 0.")
    check_pixel_size(config.get("pixel_size"))
    if (rate := config.cnn.get("rate")) is not None and not (isinstance(rate, float) and 0 < rate < 1):
        raise InputError(f"cnn.rate={rate} is out of range. Give a small number, such as 0.002.")
    _accelerator(OmegaConf.to_container(config.trainer))


def _accelerator(trainer: Any) -> DeviceChoice:
    name, rank = trainer["accelerator"], int(os.environ.get("LOCAL_RANK", 0))
    if name == "auto":
        cards = named_cards(trainer.get("devices"))
        return choose_device(name, cards[rank % len(cards)] if cards else rank)
    device = offered("auto") if name == "gpu" else name
    available = device in AcceleratorRegistry and AcceleratorRegistry.get(device).is_available()
    if not available or (name, device) == ("gpu", "cpu"):
        raise InputError(f"There is no accelerator {name!r} here. Use trainer.accelerator=auto or cpu.")
    return DeviceChoice(device)


def links_only(config: DictConfig) -> bool:
    return bool(OmegaConf.select(config, "linker.only"))


def make_recipe(config: DictConfig, folder: Path, tracker: Log) -> Recipe:
    cnn, batch, scratch = config.cnn, config.learning.batch, config.learning.scratch or config.study.run
    is_mix = config.data._target_.endswith("load_all") and not config.init
    general = is_mix if cnn.general is None else cnn.general
    fine_tunes = config.init and not scratch
    widths, steps = GENERAL if general else USUAL
    schedule = Schedule(
        tuple(cnn.widths or widths),
        cnn.steps or (0 if fine_tunes else steps),
        batch=batch,
        reuse=cnn.reuse,
        crop=cnn.crop,
        stress=float(cnn.stress or 0),
        augment=cnn.augment,
        general=general,
        lines=general,
        rate=cnn.rate or (0 if fine_tunes else fine_tuning.RATE if config.init else Schedule.rate),
    )
    mix, small = config.refiner.mix, functools.partial(Schedule, finish=0, batch=batch, rate=5e-3)
    refiner = small(
        (16, 32, 48, 64),
        config.refiner.steps,
        crop=128,
        stress=schedule.stress,
        recalibrate=0.8 if mix else 0.2,
    )
    trainer: Any = OmegaConf.to_container(config.trainer)
    choice = _accelerator(trainer)
    log.log(logging.WARNING if choice.obstacle else logging.INFO, "%s", choice)
    return Recipe(
        classifier=config.classifier.name,
        seed=config.seed,
        init=config.init,
        scratch=scratch,
        pixel_size=config.get("pixel_size"),
        cnn=schedule,
        left_out_steps=cnn.left_out_steps,
        refiner=refiner,
        linker=small((24, 48, 64, 96), config.linker.steps, crop=96, recalibrate=0.3),
        volume_refiner=small((24, 48, 64), config.linker.volume_steps, crop=48, recalibrate=0.4),
        trees=config.forest.trees,
        mix=mix,
        baselines=config.learning.baselines or config.study.run or not config.init,
        sections=config.learning.sections,
        iterations=config.learning.iterations,
        trainer=trainer | {"accelerator": choice.device},
        threads=torch.get_num_threads(),
        checkpoints=folder / "checkpoints",
        log=tracker,
    )


def plan_study(config: DictConfig, images: Dataset, recipe: Recipe) -> list[Arm]:
    """Returns the arms of the study. It refuses all that can be refused, before hours of training."""
    if config.trainer.devices != 1:
        raise InputError("The study needs one device. Use trainer=single.")
    arms = []
    for maps in MAPS:
        given, dataset, classifier, reused = config.study[maps], images, maps, None
        if given and (locate(given) / DESCRIPTION).exists():
            reused = load_parts(given, recipe.device)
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
