"""One series of a job, from its project to its files. A section that fails is listed; the others go on."""

import logging
import re
import shutil
from collections import Counter
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass, field
from typing import Any

from tqdm import tqdm

from stc.errors import InputError
from stc.export.images import Layer
from stc.export.tables import Exported
from stc.jobs import exporting
from stc.jobs.folder import OutputFolder
from stc.pipeline import measuring
from stc.pipeline.importing import IMPORTED
from stc.pipeline.method import Run, segment
from stc.pipeline.results import LOW_CONFIDENCE
from stc.pipeline.runner import Steps, Task
from stc.pipeline.solving import multicut_of
from stc.project.inputs import Series
from stc.project.project import DESCRIPTION, SOLVED
from stc.project.store import digest, remove
from stc.proofreading.corrections import Correction
from stc.proofreading.file import CACHE

SAME_WARNINGS = 3
FAILED = {"neurons": 0, "status": "failed", "gap": None, "confidence": 0.0, "seconds": {"total": 0}}
OF_THE_INPUT = (
    measuring.survey,
    measuring.fragment,
    measuring.stitch,
)  # the stages in which a section may fail

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class SeriesRun(Run):
    series: Series
    folder: OutputFolder
    corrections: list[Correction]  # its merges and splits
    warned: Counter[str]  # of the whole job
    bar: tqdm | None = None
    rows: list[dict[str, Any]] = field(
        default_factory=list
    )  # of summary.json, if an earlier release wrote them

    def ended(self, stage: Callable[..., Any], z: int | None, future: Future) -> None:
        """A fault of the section fails that section. A fault of the disk or the engine ends the job."""
        error = future.exception()
        if (
            error is None
            or z is None
            or stage not in OF_THE_INPUT
            or isinstance(error, OSError | BrokenExecutor | CancelledError)
        ):
            super().ended(stage, z, future)
        elif z not in self.failures:
            cause = f"{self._place(z)}: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
            self.failures[z] = str(error) if isinstance(error, InputError) else cause
            if not self.sections[z].stack.is_missing:  # that was said when the files were opened
                log.error("%s", self.failures[z])
        if self.bar is not None and stage in (measuring.survey, measuring.fragment, measuring.link):
            self.bar.update()

    def steps(self) -> Steps:
        if self.work.project.hashes["fragments"] != IMPORTED:
            yield from segment(self)
        if not self.sound:
            return
        project, layers, series = self.work.project, self.layers, self.series
        facts = layers[0].facts
        self._record(facts.path.name)
        if self.corrections and not facts.has(exporting.CORRECTED):
            yield [
                Task(
                    exporting.correct,
                    (project, self.numbers, self.corrections, self.folder.own / CACHE, facts),
                )
            ]
        truths = series.truths
        yield [
            self.task(exporting.describe, z, layers[z], truths[z], z in self.shown)
            for z in self.sound
            if not facts.has(f"{z}.json")
        ]
        for z in self.sound:
            said = [*project.plan(z).levels.warnings, LOW_CONFIDENCE]
            self.warn(z, [warning for warning in facts.load(f"{z}.json")["warnings"] if warning not in said])
        largest = (
            max(int(layer.lookup.ids.max()) for layer in layers)
            if self.corrections
            else project.load("solution", SOLVED)["largest_id"]
        )
        pages = iter(layers)
        files = [
            (each, [next(pages) for _ in each.sections], self.folder.targets(each)) for each in series.inputs
        ]
        yield from exporting.write_images(
            [f for f in files if not all(layer.failed for layer in f[1])], largest, facts.path
        )
        if not self.failures:
            shutil.rmtree(self.work.unfinished("fragments").path / "tiles", ignore_errors=True)

    @property
    def layers(self) -> list[Layer]:
        work, said = self.work, [(each.kind, each.a, each.b) for each in self.corrections]
        facts = work.scratch / f"export-{digest([work.project.folder_of('solution'), said])}"
        return [
            Layer(work.project, z, each, work.unfinished("fragments"), facts)
            for z, each in enumerate(self.sections)
        ]

    def exported(self) -> Exported:
        layers, rows, linking = self.layers, [], None
        stems = [each.stem for each in self.series.inputs for _ in each.sections]
        for z, (section, stem, number) in enumerate(zip(self.sections, stems, self.numbers, strict=True)):
            row = {"file": section.stack.path.name, "stem": stem, "section": number}
            if z in self.failures:
                rows.append(row | FAILED | {"error": self.failures[z]})
            else:
                own = (
                    self.rows[z]
                    if self.rows
                    else layers[z].facts.load(f"{z}.json") | {"seconds": {"total": 0.0} | self.seconds[z]}
                )
                rows.append({**row, **own, **row})
        if self.work.project.linked and self.sound:
            outcome, counts = multicut_of(self.work.project)
            neurons = len(
                {n for _, found in Exported(self.series, layers, rows).profiles() for n in found.ids.tolist()}
            )
            linking = {
                "file": self.series.name,
                "neurons": neurons,
                **counts,
                "section_thickness": self.work.thickness,
            }
            linking |= {key: getattr(outcome, key) for key in ("status", "gap", "objective", "bound")}
        return Exported(self.series, layers, rows, linking)

    def warn(self, z: int, warnings: list[str]) -> None:
        for warning in warnings:
            kind = re.sub(r"[\d.]+", "", warning)
            self.warned[kind] += 1
            if self.warned[kind] <= SAME_WARNINGS:
                more = " summary.json lists any more of these." if self.warned[kind] == SAME_WARNINGS else ""
                log.warning("%s: %s.%s", self._place(z), warning, more)

    def _record(self, exported: str) -> None:
        """Removes the outputs and stages of another solution or other corrections, and records these."""
        project, scratch = self.work.project, self.work.scratch
        description = project.description | {"exported": exported}
        before = project.store.load(DESCRIPTION) if project.store.has(DESCRIPTION) else {}
        if before != description and not self.rows:
            for each in self.series.inputs:
                for kind, target in self.folder.targets(each).items():
                    if kind in ("labels", "membranes") or self.keeps_maps:
                        remove(target, self.folder.own)
            project.store.save(DESCRIPTION, description)
        current = {exported, DESCRIPTION, *(store.path.name for store in project.stages.values())}
        (scratch.path / exported).mkdir(parents=True, exist_ok=True)
        for path in [*project.store.path.iterdir(), *scratch.path.iterdir()]:
            if path.name not in current:
                remove(path, self.folder.own)

    def _place(self, z: int) -> str:
        stack = self.sections[z].stack
        return str(stack.path) if stack.is_2d else f"{stack.path}, section {self.sections[z].z + 1}"
