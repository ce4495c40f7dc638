"""Turns a config into a job. All that can be refused is refused here, before any work."""

import logging
import math
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from stc.arrays.scale import Scale
from stc.config import Config
from stc.errors import InputError
from stc.io.geometry import spacing
from stc.io.paths import MRC
from stc.jobs import corrections
from stc.jobs.opening import for_workers, joins, named_model, open_inputs
from stc.models.folder import fingerprint, is_shipped, members, read_info
from stc.pipeline.context import Setup
from stc.pipeline.modes import Mode, mode_of
from stc.project.inputs import Input, Series, in_series
from stc.project.plan import NO_RAW
from stc.project.project import AFFINITIES
from stc.proofreading.corrections import MERGE, SPLIT, of_kind
from stc.proofreading.file import CorrectionsFile

if TYPE_CHECKING:
    from stc.models.parts import ModelParts

PIXELS_AN_HOUR = 3e9  # roughly, for one core
SOON = 5e8  # pixels, or about ten minutes

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    """A config whose inputs are open, and found sound."""

    series: list[Series]
    setup: Setup
    kind: str  # of its input: "image", "map" or "affinities"
    errors: list[str]  # of files that cannot be read
    corrections: CorrectionsFile | None  # that of `corrections=`

    @property
    def config(self) -> Config:
        return self.setup.config

    @property
    def modes(self) -> list[Mode]:
        return [mode_of(e.sections, e.numbers, e.thickness, self.config, e.name) for e in self.series]

    @property
    def inputs(self) -> list[Input]:
        return [each for series in self.series for each in series.inputs]


def prepare(config: Config, loaded: "dict[str, ModelParts] | None" = None) -> Job:
    """Opens and checks a config's inputs. `loaded` has the models that it names, if they are in memory."""
    if config.input is None:
        raise InputError("There is nothing to segment. Give input=PATH, or try input=sample. See --help.")
    setup, kind = _setup(config, loaded)
    inputs, errors = open_inputs(config, kind)
    join, file = joins(config, [each.stack for each in inputs]), None
    series = in_series(_usable(inputs, setup, errors), config.link, config.format, join)
    for each in series if config.link else ():
        if len(each.sections) > 1:
            spacing(each.thickness, each.name, each.doubt)  # warns unless it is sure
    _tell_download(series)
    if config.corrections is not None:
        file = corrections.counted(CorrectionsFile.read(Path(config.corrections)), series)
        corrections.check(file, series, config.link, is_whole=config.sections is None)
        log.info(
            "%s: %d merges and splits lie in these sections.",
            file.path,
            len(of_kind(corrections.within(file, series), MERGE, SPLIT)),
        )
    return Job(series, setup, kind, errors, file)


def _tell_download(series: list[Series]) -> None:
    stacks = [section.stack for each in series for section in each.sections if section.stack.source.url]
    pixels = sum(math.prod(stack.shape[1:]) for stack in stacks)
    if pixels > SOON:
        log.warning(
            "%s: this job fetches %.1f GB of pixels, and takes about %.1f hours of one core. "
            "To try a corner first, stop it and give region= and sections=.",
            *(stacks[0].source.url, pixels * stacks[0].source.dtype.itemsize / 1e9, pixels / PIXELS_AN_HOUR),
        )


def _setup(config: Config, loaded: "dict[str, ModelParts] | None") -> tuple[Setup, str]:
    """Returns the config with its model, as workers get them, and the kind of input that the job takes."""
    model, classifier = named_model(config), config.classifier
    if loaded:
        infos = {name: parts.description for name, parts in loaded.items()}
    else:
        model = for_workers(config, model) if Path(model).is_dir() and not is_shipped(model) else model
        infos = {member: read_info(member) for member in members(model)}
    info = next(iter(infos.values()))
    if classifier not in (None, "maps", AFFINITIES, info["classifier"]):
        raise InputError(f"{model} is a {info['classifier']} model. Leave out classifier={classifier}.")
    kind = "map" if "maps" in (classifier, info["classifier"]) else "image"
    kind = AFFINITIES if classifier == AFFINITIES else kind
    if config.raw is not None and kind == "image":
        raise InputError("raw= goes with a probability map as input. Add classifier=maps, or leave it out.")
    if kind == "map" and config.raw is None and info["uses_raw"] and config.segments is None:
        log.warning(NO_RAW)
    if info.get("warning"):
        log.warning("%s: %s", model, info["warning"])
    scales = {member: Scale.of(each["pixel_size"], each) for member, each in infos.items()}
    if kind == AFFINITIES and config.segments is None:  # they are taken on their own grid
        scales = dict.fromkeys(scales, Scale(None, None))
    return Setup(model, "" if loaded else fingerprint(model), scales, config, loaded), kind


def _usable(inputs: list[Input], setup: Setup, errors: list[str]) -> list[Input]:
    """Logs how each input is read, and returns those that the model can take. The rest move to `errors`."""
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
