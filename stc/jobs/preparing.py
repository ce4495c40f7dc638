"""From the options of `stc-infer` to a job. All that can be refused is refused here, before any work."""

import logging
import math
from pathlib import Path
from typing import Any

from stc.arrays.scale import Scale
from stc.errors import InputError
from stc.io.geometry import spacing
from stc.io.paths import MRC
from stc.jobs import corrections
from stc.jobs.job import Job
from stc.jobs.opening import for_workers, joins, named_model, open_inputs
from stc.methods.protocol import Options
from stc.models.folder import fingerprint, is_shipped, members, read_info
from stc.pipeline.work import Setup
from stc.project.inputs import Input, Series, in_series
from stc.project.plan import NO_RAW, Tiling
from stc.project.project import AFFINITIES
from stc.proofreading.corrections import MERGE, SPLIT, of_kind
from stc.proofreading.file import CorrectionsFile

PIXELS_AN_HOUR = 3e9  # roughly, for one core
SOON = 5e8  # pixels, or about ten minutes

log = logging.getLogger(__name__)


def prepare(config: dict[str, Any]) -> Job:
    """Keys that later versions added may be missing, as users keep their configs."""
    if config["input"] is None:
        raise InputError("There is nothing to segment. Give input=PATH, or try input=sample. See --help.")
    setup, kind = _setup(config)
    inputs, errors = open_inputs(config, kind)
    join, file = joins(config, [each.stack for each in inputs]), None
    series = in_series(_usable(inputs, setup, errors), setup.options.link, config.get("format"), join)
    for each in series if setup.options.link else ():
        if len(each.sections) > 1:
            spacing(each.thickness, each.name, each.doubt)  # warns unless it is sure
    _tell_download(series)
    if config.get("corrections") is not None:
        file = corrections.counted(CorrectionsFile.read(Path(config["corrections"])), series)
        corrections.check(file, series, setup.options.link, is_whole=config["sections"] is None)
        log.info(
            "%s: %d merges and splits lie in these sections.",
            file.path,
            len(of_kind(corrections.within(file, series), MERGE, SPLIT)),
        )
    return Job(series, setup, errors, config, file)


def _tell_download(series: list[Series]) -> None:
    stacks = [section.stack for each in series for section in each.sections if section.stack.source.url]
    pixels = sum(math.prod(stack.shape[1:]) for stack in stacks)
    if pixels > SOON:
        log.warning(
            "%s: this job fetches %.1f GB of pixels, and takes about %.1f hours of one core. "
            "To try a corner first, stop it and give region= and sections=.",
            *(stacks[0].source.url, pixels * stacks[0].source.dtype.itemsize / 1e9, pixels / PIXELS_AN_HOUR),
        )


def _setup(config: dict[str, Any]) -> tuple[Setup, str]:
    """Also returns the kind of input that the job takes."""
    numbers = {
        "bias": config["bias"],
        **{f"solver.{key}": config["solver"][key] for key in ("gap", "time_limit")},
    }
    for key, value in numbers.items():
        if not isinstance(value, int | float):
            raise InputError(f"{key} is a number, not {value}.")
    bias, gap, time_limit = map(float, numbers.values())
    method = config["method"]
    classifier = config["classifier"]
    options = Options(
        *(method["name"], bias, gap, time_limit, method.get("continuity", True)),
        *(config.get("link", False), config.get("isotropic", True), config.get("adapt", True)),
    )
    info = read_info(model := named_model(config))
    if classifier not in (None, "maps", AFFINITIES, info["classifier"]):
        raise InputError(f"{model} is a {info['classifier']} model. Leave out classifier={classifier}.")
    kind = "map" if "maps" in (classifier, info["classifier"]) else "image"
    kind = AFFINITIES if classifier == AFFINITIES else kind
    if config["raw"] is not None and kind == "image":
        raise InputError("raw= goes with a probability map as input. Add classifier=maps, or leave it out.")
    if kind == "map" and config["raw"] is None and info["uses_raw"] and config.get("segments") is None:
        log.warning(NO_RAW)
    if info.get("warning"):
        log.warning("%s: %s", model, info["warning"])
    place = for_workers(config, model) if Path(model).is_dir() and not is_shipped(model) else model
    tiling = Tiling(config["tile"], config["halo"], config.get("block", Tiling.block))
    infos = {member: read_info(member) for member in members(place)}
    scales = {member: Scale.of(each["pixel_size"], each) for member, each in infos.items()}
    if kind == AFFINITIES and config.get("segments") is None:  # they are taken on their own grid
        scales = dict.fromkeys(scales, Scale(None, None))
    return Setup(place, fingerprint(place), scales, config["device"], options, tiling), kind


def _usable(inputs: list[Input], setup: Setup, errors: list[str]) -> list[Input]:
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
            if not (each.stack.is_missing or each.stack.is_gap):
                log.info("%s", each.stack.describe())
            if each.stack.path.suffix.lower() in MRC and not each.is_zarr and not usable:
                log.info(
                    "Fiji's Bio-Formats shows an MRC upside down. Flip it there to lay our TIFFs over it."
                )
            usable.append(each)
    return usable
