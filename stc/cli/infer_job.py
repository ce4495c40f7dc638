"""Turns the config of `stc-infer` into a job, runs it and tells the result."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain
from pathlib import Path
from statistics import median
from typing import Any

from omegaconf import DictConfig, OmegaConf

from stc.arrays.scale import Scale
from stc.cli.configs import build
from stc.cli.launch import launch
from stc.cli.tracking import open_tracker
from stc.data import annotations
from stc.errors import InputError
from stc.io.units import spacing
from stc.jobs import correcting
from stc.jobs.folder import REPORT, OutputFolder
from stc.jobs.job import Job, run
from stc.jobs.opening import for_workers, open_inputs
from stc.jobs.summary import report_pages
from stc.jobs.tasks import Setup
from stc.methods.protocol import Options
from stc.models.folder import fingerprint, is_shipped, members, read_info
from stc.pipeline.confidence import advice
from stc.pipeline.plan import NO_RAW, Tiling
from stc.project.inputs import Input, in_series
from stc.proofreading.file import CorrectionsFile

SOME_FAILED = 1

log = logging.getLogger(__name__)


def infer(config: DictConfig) -> int:
    if config.input is None:
        raise InputError("There is nothing to segment. Give input=PATH, or try input=sample. See --help.")
    setup, kind = _setup(config)
    inputs, errors = open_inputs(config, kind)
    inputs = _announce(inputs, setup, errors)
    plain: Any = OmegaConf.to_container(config, resolve=True)
    series = in_series(inputs, setup.options.link, config.get("format"))
    for each in series if setup.options.link else ():
        if len(each.sections) > 1:
            spacing(each.thickness, each.name)  # warns if there is none
    corrections = []
    if config.get("corrections") is not None:
        file = CorrectionsFile.read(Path(config.corrections))
        corrections = correcting.checked(file, series, setup.options.link, is_whole=config.sections is None)
        log.info("%s: %d merges and splits lie in these sections.", file.path, len(corrections))
    job = Job(series, setup, config.sections, errors, plain, config.get("section_thickness"), corrections)
    output = None if config.output is None else Path(config.output)
    if output and launch().number is not None:
        output /= str(launch().number)
    folder = job.folder(output)
    with _muted(annotations.log):  # it has said how it reads the truth, and would say so for each section
        summary = run(job, folder, lambda useful: build(config.engine, useful=useful), config.overwrite)
    _tell(summary, folder.shown)
    _track(config, job, folder, summary)
    return SOME_FAILED if summary["errors"] else 0


def _setup(config: DictConfig) -> tuple[Setup, str]:
    """Also returns the kind of input that the job takes."""
    options = Options(
        method=config.method.name,
        continuity=config.method.get("continuity", True),
        bias=_number(config, "bias"),
        gap=_number(config, "solver.gap"),
        time_limit=_number(config, "solver.time_limit"),
        link=config.get("link", False),
    )
    model = config.model or config.classifier or "cnn"
    info = read_info(model)
    if config.classifier not in (None, "maps", info["classifier"]):
        raise InputError(
            f"{model} is a {info['classifier']} model. Leave out classifier={config.classifier}."
        )
    kind = "map" if "maps" in (config.classifier, info["classifier"]) else "image"
    if config.raw is not None and kind != "map":
        raise InputError("raw= goes with a probability map as input. Add classifier=maps, or leave it out.")
    if kind == "map" and config.raw is None and info["uses_raw"]:
        log.warning(NO_RAW)
    if info.get("warning"):
        log.warning("%s: %s", model, info["warning"])
    place = for_workers(config, model) if Path(model).is_dir() and not is_shipped(model) else model
    tiling = Tiling(config.tile, config.halo, config.get("block", Tiling.block))
    infos = {member: read_info(member) for member in members(place)}
    scales = {member: Scale.of(each["pixel_size"], each) for member, each in infos.items()}
    return Setup(place, fingerprint(place), scales, config.device, options, tiling), kind


def _number(config: DictConfig, key: str) -> float:
    value = OmegaConf.select(config, key)
    if not isinstance(value, int | float):
        raise InputError(f"{key} is a number, not {value}.")
    return float(value)


def _announce(inputs: list[Input], setup: Setup, errors: list[str]) -> list[Input]:
    """Says how each input is read. Those that the model cannot take move to `errors`."""
    usable: list[Input] = []
    for each in inputs:
        try:
            each.sections[0].zoom(next(iter(setup.scales.values())))
        except InputError as error:
            if not usable and each is inputs[-1]:
                raise
            log.error("%s", error)
            errors.append(str(error))
        else:
            log.info("%s", each.stack.describe())
            usable.append(each)
    return usable


@contextmanager
def _muted(logger: logging.Logger) -> Iterator[None]:
    logger.disabled = True
    try:
        yield
    finally:
        logger.disabled = False


def _tell(summary: dict[str, Any], folder: Path) -> None:
    done = [row for row in summary["sections"] if row["status"] != "failed"]
    neurons = sum(each["neurons"] for each in summary.get("linking", done))
    facts = [
        f"{len(done)} section{'s' * (len(done) != 1)}",
        f"{neurons} neurons{' in 3D' * ('linking' in summary)}",
    ]
    confidences = {
        row["section"]: row["confidence"] for row in done if row["status"] != "blank" and "confidence" in row
    }
    if confidences:
        facts.append(
            f"confidence {median(confidences.values()):.2f} (lowest {min(confidences.values()):.2f})"
        )
    print(f"Segmented {', '.join(facts)}, in {summary['seconds']:.1f} s")
    if gaps := [row["gap"] for row in done if row["gap"] is not None and row["status"] != "blank"]:
        found = f"within {max(gaps):.2%} of the optimum" if max(gaps) else "the optimum"
        scope = " block by block" * any(volume["blocks"] > 1 for volume in summary.get("linking", ()))
        print(f"Solver: {found} of the model's costs{scope}, which does not prove the neurons right")
    if scores := summary.get("scores"):
        print("Scores: Rand error {rand_error:.4f}, VoI {voi:.4f}, TED {ted:.4f}".format(**scores))
        if "voi_3d" in scores:
            print("In 3D: Rand error {rand_error_3d:.4f}, VoI {voi_3d:.4f}".format(**scores))
    print(f"Labels: {folder / 'labels'}\nReport: {folder / REPORT}")
    if warning := advice(confidences):
        log.warning("%s", warning)
    if count := len(summary["errors"]):
        log.error("%d of the files or sections failed; %s lists them.", count, folder / "summary.json")


def _track(config: DictConfig, job: Job, folder: OutputFolder, summary: dict[str, Any]) -> None:
    rows = summary["sections"]
    with open_tracker(config.logger, folder.shown, job.config, "infer") as tracker:
        table = []
        for row in rows:
            numbers = {
                **row.get("scores", {}),
                **{key: row.get(key) for key in ("neurons", "gap", "confidence")},
            }
            numbers["seconds"] = row["seconds"]["total"]
            tracker.scalars(numbers, "section", row["section"])
            table.append({key: row[key] for key in ("file", "section", "status")} | numbers)
        tracker.table("sections", table)
        if "scores" in summary:
            tracker.table("scores", [summary["scores"]])
            tracker.summary({f"test/{key}": value for key, value in summary["scores"].items()})
        if tracker.run:
            for page in report_pages(list(zip(chain(*job.items(folder)), rows, strict=True))):
                masks = {"labels": page.labels} | ({} if page.truth is None else {"truth": page.truth})
                tracker.masks("segmentation", page.probabilities if page.image is None else page.image, masks)
