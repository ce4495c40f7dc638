"""Runs a whole job: from a config to a finished output folder."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

from stc.config import Config
from stc.data import annotations
from stc.export import summary
from stc.export.series import shown_of
from stc.export.tables import Exported
from stc.io.units import USUAL_THICKNESS
from stc.jobs import corrections
from stc.jobs.choosing import choose_models
from stc.jobs.engines import engine_of, explained
from stc.jobs.folder import OutputFolder
from stc.jobs.pool import Pool
from stc.jobs.preparing import Job, prepare
from stc.jobs.series import SeriesRun
from stc.methods.protocol import LINK_PROOF, PROOF
from stc.migrations.importing import imported
from stc.pipeline.context import Context, Setup
from stc.pipeline.modes import Mode
from stc.pipeline.runner import Steps, Workers
from stc.progress import Bar
from stc.project.inputs import Input, Series
from stc.project.project import DESCRIPTION, Project
from stc.project.settings import OF_THE_SOLVER
from stc.project.store import digest
from stc.proofreading.corrections import effective
from stc.proofreading.file import CorrectionsFile
from stc.proofreading.hashes import fingerprint, share_of
from stc.version import __version__
from stc.volume.boxes import whole

WORTH_A_WORKER = 256**2  # model pixels

log = logging.getLogger(__name__)


class Done(NamedTuple):
    """The end of a job."""

    folder: Path
    summary: dict[str, Any]
    exported: list[Exported]  # nothing, if the folder held the results already


def infer(config: Config) -> Done:
    """Does what is missing in the config's output folder. Every command and window segments through this."""
    job, engine = prepare(config), engine_of(config.engine)
    given = corrections.within(job.corrections, job.series) if job.corrections else []
    folder = OutputFolder.of(job, fingerprint(given) if given else None)
    started = time.perf_counter()
    with folder.claim(config.overwrite), _muted(annotations.log):
        earlier = folder.result()
        failed = earlier.get("errors") != job.errors or any("error" in row for row in earlier["sections"])
        if not failed and folder.is_finished() and corrections.are_applied(folder, job.series):
            log.info("%s already holds these results.", folder.shown)
            return Done(folder.shown, earlier, [])
        with explained(folder.shown):
            with folder.not_edited(), engine(_useful_workers(job.inputs, job.setup)) as workers:
                own = corrections.to_apply(job.corrections, folder, job.series, config.link)
                pool = Pool(workers, job.setup)  # a broken model must show before old results are removed
                runs = _runs(job, folder, pool, own)
                folder.begin()
                corrections.keep(own, folder)
                choose_models(runs, pool)
                _work(runs, pool.workers)
                corrections.keep_outcomes(folder, job.series, (each.export.corrections for each in runs))
            parts = [each.export.exported() for each in runs]
            found = summary.write(folder.path, folder.scratch, parts, _about(job, runs))
            folder.conclude(found := {"seconds": time.perf_counter() - started, **found})
            return Done(folder.shown, found, parts)


@contextmanager
def _muted(logger: logging.Logger) -> Iterator[None]:
    """Opening has said how the truth is read, and each section would say so again."""
    logger.disabled = True
    try:
        yield
    finally:
        logger.disabled = False


def _about(job: Job, runs: list[SeriesRun]) -> dict[str, Any]:
    """Returns what a result records of its job, beside what follows from its labels."""
    return {
        "version": __version__,
        "config": job.config.options,
        "directory": str(Path.cwd()),
        "input_kind": job.kind,
        "projects": [
            {"name": run.series.stem, "sections": [*run.numbers], "section_thickness": run.context.thickness}
            for run in runs
        ],
        "proof": LINK_PROOF if job.config.link else PROOF[job.config.method],
        "errors": job.errors,
    }


def _runs(job: Job, folder: OutputFolder, pool: Pool, said: CorrectionsFile) -> list[SeriesRun]:
    numbers, earlier = [number for series in job.series for number in series.numbers], folder.result()
    runs, warned = [], Counter[str]()
    for series, mode in zip(job.series, job.modes, strict=True):
        project = _kept(folder, series, earlier) or _project(folder, series, job.config, mode)
        if not project.is_imported:
            mode.announce(series.name)
        context = Context(
            pool.setup,
            "",
            project,
            folder.scratch_of(series),
            series.thickness or USUAL_THICKNESS,
            mode.voxel,
        )
        runs.append(
            SeriesRun(
                *(context, series.sections, series.numbers, shown_of(series, numbers)),
                keeps_maps=not folder.has_maps(series, project),
                on_gpu=pool.feeding,
                series=series,
                folder=folder,
                warned=warned,
                corrections=share_of(effective(said.corrections), series),
                largest_ids=said.largest_ids,
            )
        )
    return runs


def _project(folder: OutputFolder, series: Series, config: Config, mode: Mode) -> Project:
    store, first, count = folder.project(series), series.sections[0].stack, len(series.sections)
    key = folder.fragments_key(series)
    hashes = {
        "fragments": key,
        "links": key,
        "solution": digest([key, [getattr(config, n) for n in OF_THE_SOLVER]]),
    }
    if series.stem in folder.inherited and store.has(DESCRIPTION):
        hashes = Project.open(store).hashes
    shape, is_2d = (count, *first.shape[1:]), count == 1 and first.is_2d
    return Project(store, shape, config.link, is_2d, hashes, (), mode.source, mode.isotropic)


def _kept(folder: OutputFolder, series: Series, earlier: dict[str, Any]) -> Project | None:
    """Returns the project that is imported from an earlier release's images, so that its labels stay."""
    store, stems = folder.project(series), {each.stem for each in series.inputs}
    if not folder.is_written(series, ["probabilities"]):
        return None
    if store.has(DESCRIPTION):
        return project if (project := Project.open(store)).is_imported and not project.failed else None
    rows = [row for row in earlier.get("sections", ()) if row["stem"] in stems and "error" not in row]
    if len(rows) == len(series.sections) and folder.is_written(series, ["labels"]):
        return imported(folder.path, store, rows, earlier, series.sections)
    return None


def _work(runs: list[SeriesRun], workers: Workers) -> None:
    def show(bar: Bar, flows: Iterable[Steps]) -> None:
        with bar:
            for run in runs:
                run.bar = bar
            workers.run(flows)

    new = [run for run in runs if not run.context.project.is_imported]
    total = sum(len(run.surveys()) for run in new)
    bar = Bar("Planning", total)
    show(bar, (iter([run.surveys()]) for run in new))  # first, so that all warnings come early
    total = 0
    for run in new:
        for z in run.sound:
            run.warn(z, run.context.project.plan(z).levels.warnings)
        run.leave_out_failures()
        if tiles := len(run.tiles()):
            total += tiles + (len(run.sections) if run.context.project.linked else 0)
    bar = Bar("Segmenting", total)
    show(bar, (run.steps() for run in runs))


def _useful_workers(inputs: list[Input], setup: Setup) -> int:
    tiles = pixels = 0.0
    for each in inputs:
        zoom, count = each.sections[0].zoom(next(iter(setup.scales.values()))), len(each.sections)
        tiles += count * len(setup.tiling.of(whole(each.shape), zoom))
        pixels += math.prod(each.shape) * zoom**2
    return math.ceil(min(tiles, pixels / WORTH_A_WORKER))
