"""Runs a whole job: from opened inputs to a finished output folder."""

import logging
import math
import time
from collections import Counter
from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from tqdm import tqdm

from stc.export import summary
from stc.export.tables import Exported
from stc.io.units import USUAL_THICKNESS
from stc.io.writers import write_json
from stc.jobs import corrections
from stc.jobs.choosing import choose_models
from stc.jobs.engines import Engine, explained
from stc.jobs.folder import OutputFolder, ResultFolder
from stc.jobs.pool import Pool
from stc.jobs.series import SeriesRun
from stc.methods.protocol import LINK_PROOF, PROOF
from stc.models.folder import is_shipped
from stc.pipeline.importing import imported
from stc.pipeline.runner import Steps, Workers
from stc.pipeline.ways import Way, way_of
from stc.pipeline.work import Setup, Work
from stc.project.inputs import Input, Series, signatures
from stc.project.project import AFFINITIES, DESCRIPTION, Project
from stc.project.store import FORMAT, Store, digest
from stc.proofreading.corrections import effective
from stc.proofreading.file import CorrectionsFile
from stc.version import __version__
from stc.volume.boxes import whole

WORTH_A_WORKER = 256**2  # model pixels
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
    def ways(self) -> list[Way]:
        return [way_of(e.sections, e.numbers, e.thickness, self.setup.options, e.name) for e in self.series]

    @property
    def inputs(self) -> list[Input]:
        return [each for series in self.series for each in series.inputs]

    def folder(self, path: Path | None, overwrite: bool = False) -> OutputFolder:
        """The folder at `path`, or else one under outputs/ that only this very job gets."""
        options = self.setup.options
        settings = {
            "version": FIRST_VERSION,
            "model": (path and not overwrite and self._earlier_model(path)) or self.setup.fingerprint,
            **asdict(options),
            **asdict(self.setup.tiling),
        }
        settings["sections"], contents = self.config.get("sections"), signatures(self.inputs)
        # Later options count only once they are set, so that the folders of earlier jobs still resume.
        later = {
            "join": self.config.get("join"),
            "format": self.inputs[0].format,
            "section_thickness": self.config.get("section_thickness"),
        }
        if given := self.corrections and corrections.within(self.corrections, self.series):
            later["corrections"] = corrections.fingerprint(given)
        settings |= {key: value for key, value in later.items() if value}
        if options.adapt:
            del settings["adapt"]
        if options.isotropic or not options.link:
            del settings["isotropic"]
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
        later_stages = ["corrections", *(OF_THE_SOLVER if options.method == "stc" else ())]
        later_stages += ["block"] * all(way.source != AFFINITIES and not way.isotropic for way in self.ways)
        of_fragments = {key: value for key, value in settings.items() if key not in later_stages}
        return OutputFolder(path, self.series, settings, contents, [FORMAT, of_fragments])

    def _earlier_model(self, path: Path) -> str | None:
        """The fingerprint in a finished folder. A shipped model counts as the same in every version."""
        folder = ResultFolder(path)
        config = folder.summary().get("config")
        is_same = isinstance(config, dict) and all(
            config.get(key) == self.config.get(key) for key in ("model", "classifier")
        )
        return folder.recorded()[0].get("model") if is_same and is_shipped(self.setup.model) else None


def run(job: Job, folder: OutputFolder, engine: Engine, overwrite: bool) -> tuple[dict, list[Exported]]:
    """Does what is missing in `folder`. Returns the summary, and what was exported, if anything."""
    started, options = time.perf_counter(), job.setup.options
    with folder.claim(overwrite):
        earlier = folder.summary()
        failed = earlier.get("errors") != job.errors or any("error" in row for row in earlier["sections"])
        if not failed and folder.is_finished() and corrections.are_applied(folder, job.series):
            log.info("%s already holds these results.", folder.shown)
            return earlier, []
        with explained(folder.shown):
            with folder.not_edited(), engine(_useful_workers(job.inputs, job.setup)) as workers:
                own = corrections.to_apply(job.corrections, folder, job.series, options.link)
                pool = Pool(workers, job.setup)  # a broken model must show before old results are removed
                runs = _runs(job, folder, pool, own)
                folder.begin()
                corrections.keep(own, folder)
                choose_models(runs, pool)
                _work(runs, pool.workers)
                corrections.keep_outcomes(folder, job.series, (each.corrections for each in runs))
            about = {"version": __version__, "config": job.config, "directory": str(Path.cwd())}
            about |= {"proof": LINK_PROOF if options.link else PROOF[options.method], "errors": job.errors}
            parts = [each.exported() for each in runs]
            found = summary.write(folder.path, folder.scratch, parts, about)
            found = {"seconds": time.perf_counter() - started, **found}
            write_json(folder.path / summary.SUMMARY, found, folder.scratch)
            return found, parts


def _runs(job: Job, folder: OutputFolder, pool: Pool, said: CorrectionsFile) -> list[SeriesRun]:
    numbers, earlier = [number for series in job.series for number in series.numbers], folder.summary()
    runs, warned = [], Counter[str]()
    for series, way in zip(job.series, job.ways, strict=True):
        project = _kept(folder, series, earlier) or _project(folder, series, job.setup, way)
        if not project.is_imported:
            way.announce(series.name)
        scratch = Store(folder.scratch / series.stem, folder.scratch)
        work = Work(pool.setup, "", project, scratch, series.thickness or USUAL_THICKNESS, way.voxel)
        run = SeriesRun(work, series.sections, series.numbers, series=series, folder=folder, warned=warned)
        run.on_gpu, run.keeps_maps = pool.feeding, not folder.has_maps(series, project)
        run.largest_ids = said.largest_ids
        runs.append(run.taking(effective(said.corrections), numbers))
    return runs


def _project(folder: OutputFolder, series: Series, setup: Setup, way: Way) -> Project:
    key, first, count = folder.fragments_key(series), series.sections[0].stack, len(series.sections)
    solution = digest([key, asdict(setup.options), setup.tiling.block])
    hashes, is_2d = {"fragments": key, "links": key, "solution": solution}, count == 1 and first.is_2d
    shape, linked = (count, *first.shape[1:]), setup.options.link
    return Project(folder.project(series), shape, linked, is_2d, hashes, (), way.source, way.isotropic)


def _kept(folder: OutputFolder, series: Series, earlier: dict[str, Any]) -> Project | None:
    """What an earlier release has finished is imported and not made anew, so that its labels stay."""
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
    def show(bar: tqdm, flows: Iterable[Steps]) -> None:
        with bar:
            for run in runs:
                run.bar = bar
            workers.run(flows)

    new = [run for run in runs if not run.work.project.is_imported]
    total = sum(len(run.surveys()) for run in new)
    bar = tqdm(total=total, desc="Planning", unit="section", disable=None, leave=False)
    show(bar, (iter([run.surveys()]) for run in new))  # first, so that all warnings come early
    total = 0
    for run in new:
        for z in run.sound:
            run.warn(z, run.work.project.plan(z).levels.warnings)
        run.leave_out_failures()
        if tiles := len(run.tiles()):
            total += tiles + (len(run.sections) if run.work.project.linked else 0)
    bar = tqdm(total=total, desc="Segmenting", unit="step", delay=2, mininterval=1, disable=not total)
    show(bar, (run.steps() for run in runs))


def _useful_workers(inputs: list[Input], setup: Setup) -> int:
    tiles = pixels = 0.0
    for each in inputs:
        zoom, count = each.sections[0].zoom(next(iter(setup.scales.values()))), len(each.sections)
        tiles += count * len(setup.tiling.of(whole(each.shape), zoom))
        pixels += math.prod(each.shape) * zoom**2
    return math.ceil(min(tiles, pixels / WORTH_A_WORKER))
