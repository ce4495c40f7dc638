"""Runs a whole job: from opened inputs to a finished output folder."""

import asyncio
import json
import logging
import math
import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field
from itertools import compress
from operator import not_
from pathlib import Path
from typing import Any

import stc
from stc.errors import InputError
from stc.export.report.html import sample
from stc.jobs import summary
from stc.jobs.engines import Workers
from stc.jobs.flow import Flow, is_done
from stc.jobs.folder import SUMMARY, OutputFolder, digest, overviews
from stc.jobs.store import Store
from stc.jobs.tasks import Item, Part, Setup
from stc.pipeline.tiles import lay_out
from stc.project.inputs import Input, Series, signatures
from stc.proofreading.corrections import Correction
from stc.volume.boxes import whole

Engine = Callable[[int], AbstractContextManager[Workers]]  # takes how many workers the job can keep busy
WORTH_A_WORKER = 256**2  # model pixels
GO_ON = "Run the same command again to go on from here."

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    series: list[Series]
    setup: Setup
    sections: str | None = None  # as typed
    errors: list[str] = field(default_factory=list)  # of files that cannot be read
    config: dict[str, Any] = field(default_factory=dict)  # only recorded
    thickness: float | None = None  # as typed
    corrections: list[Correction] = field(default_factory=list)

    @property
    def inputs(self) -> list[Input]:
        return [each for series in self.series for each in series.inputs]

    def folder(self, path: Path | None) -> OutputFolder:
        """The folder at `path`, or else one under outputs/ that only this very job gets."""
        settings = {
            "version": stc.__version__,
            "model": self.setup.fingerprint,
            **asdict(self.setup.options),
            **asdict(self.setup.tiling),
            "sections": self.sections,
        }
        contents = signatures(self.inputs)
        # Later options count only once they are set, so that the folders of earlier jobs still resume.
        later: dict[str, Any] = {"format": self.inputs[0].format, "section_thickness": self.thickness}
        later["corrections"] = self.corrections and digest([*map(asdict, self.corrections)])
        settings |= {key: value for key, value in later.items() if value}
        if not self.setup.options.link:
            del settings["link"], settings["block"]
        else:  # a file's ids depend on its whole volume
            for series in self.series:
                volume = digest(
                    [[contents[each.stem] for each in series.inputs], series.numbers, series.thickness]
                )
                contents |= {each.stem: [volume] for each in series.inputs}
        if path is None:
            first = self.inputs[0].stack
            name = self.inputs[0].stem if len(self.inputs) == 1 else first.path.absolute().parent.name
            path = Path("outputs", f"{name[:80]}-{digest([settings, contents])[:8]}")
        return OutputFolder(path, self.inputs, settings, contents)

    def items(self, folder: OutputFolder) -> list[list[Item]]:
        """For each input, its sections."""
        numbers = [number for each in self.inputs for number in each.numbers]
        shown = {numbers[index] for index in sample(len(numbers))}
        return [
            [
                Item(
                    section,
                    truth,
                    Store(folder.work(each) / str(number if each.is_gathered else section.z)),
                    number in shown,
                )
                for section, number, truth in zip(each.sections, each.numbers, each.truths, strict=True)
            ]
            for each in self.inputs
        ]


def run(job: Job, folder: OutputFolder, engine: Engine, overwrite: bool = False) -> dict[str, Any]:
    """Does what is missing in `folder`, and returns the summary."""
    started, items = time.perf_counter(), iter(job.items(folder))
    parts = [Part(series, [next(items) for _ in series.inputs]) for series in job.series]
    with folder.claim(overwrite) as resuming:
        done = [resuming and all(is_done(folder, each) for each in series.inputs) for series in job.series]
        finished, pending = list(compress(parts, done)), list(compress(parts, map(not_, done)))
        if (
            not pending
            and (earlier := _earlier_summary(folder, job.setup.options.link))
            and earlier.get("errors") == job.errors
        ):
            log.info("%s already holds these results.", folder.shown)
            return earlier
        left = [each for part in pending for each in part.series.inputs]
        if finished:
            log.info("Resuming: %d of %d files are done.", len(job.inputs) - len(left), len(job.inputs))
        try:
            failures = {}
            if pending:
                with engine(_useful_workers(left, job.setup)) as workers:
                    flow = Flow(workers, job.setup, folder, job.corrections)
                    asyncio.run(flow.run(pending, finished))
                failures = flow.failures
            else:
                folder.begin()
            return summary.write(folder, parts, failures, job.setup.options, job.config, job.errors, started)
        except BrokenExecutor:
            raise InputError(
                f"A worker died. If memory ran out, lower engine.workers or tile.\n{GO_ON}"
            ) from None
        except OSError as error:
            cause = f"Cannot write to {folder.shown}: {error.strerror}" if error.errno else str(error)
            raise InputError(f"{cause}.\n{GO_ON}") from None


def _earlier_summary(folder: OutputFolder, link: bool) -> dict[str, Any] | None:
    try:
        complete = all((folder.path / name).exists() for name in overviews({"link": link}))
        return json.loads((folder.path / SUMMARY).read_bytes()) if complete else None
    except (FileNotFoundError, ValueError):
        return None


def _useful_workers(inputs: list[Input], setup: Setup) -> int:
    tiles = pixels = 0.0
    for each in inputs:
        zoom, count = each.sections[0].zoom(next(iter(setup.scales.values()))), len(each.sections)
        tiles += count * len(lay_out(whole(each.shape), setup.tiling.tile, setup.tiling.halo, zoom))
        pixels += math.prod(each.shape) * zoom**2
    return math.ceil(min(tiles, pixels / WORTH_A_WORKER))
