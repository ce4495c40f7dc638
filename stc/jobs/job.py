"""Runs a whole job: from opened inputs to a finished output folder."""

import json
import logging
import math
import time
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from contextlib import AbstractContextManager
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from tqdm import tqdm

from stc.errors import InputError
from stc.export import summary
from stc.export.report.html import sample
from stc.export.tables import Exported
from stc.io.units import USUAL_THICKNESS
from stc.jobs import corrections
from stc.jobs.folder import OutputFolder, overviews
from stc.jobs.pool import Pool
from stc.jobs.series import SeriesRun
from stc.pipeline.choice import spread
from stc.pipeline.importing import imported
from stc.pipeline.runner import Workers
from stc.pipeline.work import Setup, Work
from stc.project.inputs import Input, Series, signatures
from stc.project.plan import announce
from stc.project.project import DESCRIPTION, FORMAT, Project
from stc.project.store import Store, digest
from stc.proofreading.corrections import MERGE, SPLIT, Correction, of_kind
from stc.proofreading.file import CorrectionsFile
from stc.volume.boxes import whole

Engine = Callable[[int], AbstractContextManager[Workers]]  # takes how many workers the job can keep busy
WORTH_A_WORKER = 256**2  # model pixels
GO_ON = "Run the same command again to go on from here."
FIRST_VERSION = "0.1.0"  # it is part of the name of every folder so far, and must not follow the package
OF_THE_SOLVER = ("bias", "gap", "time_limit", "continuity")

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Job:
    series: list[Series]
    setup: Setup
    errors: list[str] = field(default_factory=list)  # of files that cannot be read
    config: dict[str, Any] = field(default_factory=dict)
    corrections: CorrectionsFile | None = None  # that of `corrections=`

    @property
    def inputs(self) -> list[Input]:
        return [each for series in self.series for each in series.inputs]

    def folder(self, path: Path | None) -> OutputFolder:
        """The folder at `path`, or else one under outputs/ that only this very job gets."""
        options = self.setup.options
        settings = {
            "version": FIRST_VERSION,
            "model": self.setup.fingerprint,
            **asdict(options),
            **asdict(self.setup.tiling),
        }
        settings["sections"], contents = self.config.get("sections"), signatures(self.inputs)
        # Later options count only once they are set, so that the folders of earlier jobs still resume.
        later = {"format": self.inputs[0].format, "section_thickness": self.config.get("section_thickness")}
        if given := self.corrections and corrections.within(self.corrections, self.series):
            later["corrections"] = digest([{"kind": each.kind, "a": each.a, "b": each.b} for each in given])
        settings |= {key: value for key, value in later.items() if value}
        if not options.link:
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
        later_stages = ("corrections", "block", *(OF_THE_SOLVER if options.method == "stc" else ()))
        of_fragments = {key: value for key, value in settings.items() if key not in later_stages}
        return OutputFolder(path, self.series, settings, contents, [FORMAT, of_fragments])


def run(
    job: Job, folder: OutputFolder, engine: Engine, overwrite: bool = False
) -> tuple[dict[str, Any], list[Exported]]:
    """Does what is missing in `folder`. Returns the summary, and what was exported, if anything."""
    started = time.perf_counter()
    with folder.claim(overwrite) as resuming:
        earlier = _earlier_summary(folder, job.setup.options.link) if resuming else {}
        is_sound = earlier.get("errors") == job.errors and not any(
            "error" in row for row in earlier["sections"]
        )
        if is_sound and all(map(folder.is_written, job.series)):
            log.info("%s already holds these results.", folder.shown)
            return earlier, []
        try:
            with folder.not_edited(), engine(_useful_workers(job.inputs, job.setup)) as workers:
                own = corrections.to_apply(job.corrections, folder, job.series, job.setup.options.link)
                pool = Pool(workers, job.setup)  # a broken model must show before old results are removed
                runs = _runs(job, folder, pool, of_kind(own.corrections, MERGE, SPLIT), earlier)
                corrections.keep(own, folder)
                _work(runs, pool, folder)
            parts = [each.exported() for each in runs]
            return summary.write(
                folder.path, folder.scratch, parts, job.setup.options, job.config, job.errors, started
            ), parts
        except (BrokenExecutor, MemoryError):
            raise InputError(
                f"A worker died. If memory ran out, lower engine.workers or tile.\n{GO_ON}"
            ) from None
        except OSError as error:
            cause = f"Cannot write to {folder.shown}: {error.strerror}" if error.errno else str(error)
            raise InputError(f"{cause}.\n{GO_ON}") from None


def _runs(
    job: Job, folder: OutputFolder, pool: Pool, said: list[Correction], earlier: dict[str, Any]
) -> list[SeriesRun]:
    numbers = [number for series in job.series for number in series.numbers]
    shown, runs, warned = {numbers[index] for index in sample(len(numbers))}, [], Counter[str]()
    for series in job.series:
        store, sections, key = folder.project(series), series.sections, folder.fragments_key(series)
        shape, is_2d = (
            (len(sections), *sections[0].stack.shape[1:]),
            len(sections) == 1 and sections[0].stack.is_2d,
        )
        hashes = {
            "fragments": key,
            "links": key,
            "solution": digest([key, asdict(job.setup.options), job.setup.tiling.block]),
        }
        project = Project(store, shape, job.setup.options.link, is_2d, hashes)
        before = store.load(DESCRIPTION) if store.has(DESCRIPTION) and not folder.is_doomed(series) else {}
        is_current = before.get("hashes", {}).get("fragments") == key and not before["failed"]
        stems, places = {each.stem for each in series.inputs}, {number - 1 for number in series.numbers}
        rows = [row for row in earlier.get("sections", ()) if row["stem"] in stems]
        if (
            folder.is_written(series)
            and "exported" not in before
            and len(rows) == len(sections)
            and not any("error" in row for row in rows)
        ):
            project = imported(
                folder.path, store, rows, earlier, sections
            )  # its labels must stay as they are
        else:
            rows = []
        maps = [folder.targets(each).get("probabilities") for each in series.inputs]
        work = Work(
            pool.setup,
            "",
            project,
            Store(folder.scratch / series.stem, folder.scratch),
            series.thickness or USUAL_THICKNESS,
        )
        own = [] if rows else [each for each in said if each.sections & places]
        run = SeriesRun(
            work,
            sections,
            series.numbers,
            series=series,
            folder=folder,
            corrections=own,
            warned=warned,
            rows=rows,
        )
        run.shown, run.on_gpu = (
            {z for z, number in enumerate(series.numbers) if number in shown},
            pool.feeding,
        )
        run.keeps_maps = not is_current or any(path and not path.exists() for path in maps)
        runs.append(run)
    folder.begin()
    return runs


def _work(runs: list[SeriesRun], pool: Pool, folder: OutputFolder) -> None:
    _choose_models(runs, pool)
    new = [run for run in runs if not run.rows]
    with tqdm(
        total=sum(len(run.surveys()) for run in new),
        desc="Planning",
        unit="section",
        disable=None,
        leave=False,
    ) as bar:
        for run in runs:
            run.bar = bar
        pool.workers.run(iter([run.surveys()]) for run in new)  # first, so that all warnings come early
    total = 0
    for run in new:
        for z in run.sound:
            run.warn(z, run.work.project.plan(z).levels.warnings)
        total += len(run.tiles()) + (len(run.sections) if run.work.project.linked and run.tiles() else 0)
    with tqdm(total=total, desc="Segmenting", unit="step", delay=2, mininterval=1) as bar:
        for run in runs:
            run.bar = bar
        pool.workers.run(run.steps() for run in runs)


def _choose_models(runs: list[SeriesRun], pool: Pool) -> None:
    """Files of one pixel size and type count as one stack, and get one model: also those added later."""
    alike, scales = defaultdict(list), pool.setup.scales
    for run in runs:
        alike[run.sections[0].pixel_size, run.sections[0].stack.source.dtype].append(run)
    for group in alike.values():
        projects = [(run.work.project, z) for run in group for z in range(len(run.sections))]
        known = (
            project.plan(z).model for project, z in projects if project.stages["fragments"].has(f"{z}.json")
        )
        sections = [section for run in group for section in run.sections]
        model = next((name for name in known if name in scales), None)
        model = model or pool.choose([sections[index] for index in spread(len(sections))])
        announce(
            model,
            scales[model],
            [*{each.stack: each for each in sections}.values()],
            is_choice=len(scales) > 1,
        )
        for run in group:
            run.work = replace(run.work, model=model)


def _earlier_summary(folder: OutputFolder, link: bool) -> dict[str, Any]:
    try:
        complete = all((folder.path / name).exists() for name in overviews({"link": link}))
        return dict(json.loads((folder.path / summary.SUMMARY).read_bytes())) if complete else {}
    except (FileNotFoundError, ValueError, TypeError):
        return {}


def _useful_workers(inputs: list[Input], setup: Setup) -> int:
    tiles = pixels = 0.0
    for each in inputs:
        zoom, count = each.sections[0].zoom(next(iter(setup.scales.values()))), len(each.sections)
        tiles += count * len(setup.tiling.of(whole(each.shape), zoom))
        pixels += math.prod(each.shape) * zoom**2
    return math.ceil(min(tiles, pixels / WORTH_A_WORKER))
