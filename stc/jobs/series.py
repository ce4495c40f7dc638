"""One series of a job, from its project to its files. A section that fails is listed; the others go on."""

import logging
import re
import shutil
from collections import Counter
from collections.abc import Callable, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from tqdm import tqdm

from stc.errors import InputError
from stc.export.images import Layer
from stc.export.tables import Exported
from stc.jobs import exporting
from stc.jobs.folder import OutputFolder
from stc.pipeline import blocks, measuring
from stc.pipeline.method import Run, segment
from stc.pipeline.results import LOW_CONFIDENCE
from stc.pipeline.runner import Steps, Task
from stc.pipeline.solving import multicut_of
from stc.project.inputs import Series
from stc.project.project import DESCRIPTION, SEGMENTS, SOLVED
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

COUNTED = measuring.survey, measuring.fragment, measuring.link, blocks.fragment_block, blocks.link_slices

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class SeriesRun(Run):
    series: Series
    folder: OutputFolder
    warned: Counter[str]  # of the whole job
    corrections: Sequence[Correction] = ()  # its merges and splits
    bar: tqdm | None = None

    def ended(self, stage: Callable[..., Any], z: int | None, future: Future) -> None:
        """A fault of the section fails that section. A fault of the disk or the engine ends the job."""
        error = future.exception()
        is_fatal = stage not in OF_THE_INPUT or isinstance(error, OSError | BrokenExecutor | CancelledError)
        if error is None or z is None or is_fatal:
            super().ended(stage, z, future)
        elif z not in self.failures:
            cause = f"{self._place(z)}: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
            self.failures[z] = str(error) if isinstance(error, InputError) else cause
            if not self.sections[z].stack.is_missing:  # that was said when the files were opened
                log.error("%s", self.failures[z])
        if self.bar is not None and stage in COUNTED:
            self.bar.update()

    def steps(self) -> Steps:
        if not self.work.project.is_imported:
            yield from segment(self)
        if not self.sound:
            return
        project, layers, truths = self.work.project, self.layers, self.series.truths
        facts, largest = layers[0].facts, project.load("solution", SOLVED)["largest_id"]
        self._record(facts.path.name)
        if self.corrections:
            given = project, self.numbers, self.corrections, self.folder.own / CACHE, facts
            yield [] if facts.has(exporting.CORRECTED) else [Task(exporting.correct, given)]
            largest = max(int(layer.lookup.ids.max()) for layer in layers)
        missing = [z for z in self.sound if not facts.has(f"{z}.json")]
        yield [self.task(exporting.describe, z, layers[z], truths[z], z in self.shown) for z in missing]
        for z in () if project.is_imported else self.sound:
            said = [*project.plan(z).levels.warnings, LOW_CONFIDENCE]
            self.warn(z, [warning for warning in facts.load(f"{z}.json")["warnings"] if warning not in said])
        pages, files = iter(layers), []
        for each in self.series.inputs:
            own = [next(pages) for _ in each.sections]
            if not all(layer.failed for layer in own):
                files.append((each, own, self.folder.targets(each)))
        largest = (
            int(project.public_ids(np.arange(largest + 1)).max()) if project.source == SEGMENTS else largest
        )
        yield from exporting.write_images(files, largest, facts.path)
        if not self.failures:
            shutil.rmtree(self.work.unfinished(project.of_tiles).path / "tiles", ignore_errors=True)

    @property
    def layers(self) -> list[Layer]:
        project, said = self.work.project, [(each.kind, each.a, each.b) for each in self.corrections]
        facts = self.work.scratch / f"export-{digest([project.folder_of('solution'), said])}"
        unfinished = self.work.unfinished(project.of_tiles)
        return [Layer(project, z, section, unfinished, facts) for z, section in enumerate(self.sections)]

    def exported(self) -> Exported:
        project, layers, rows = self.work.project, self.layers, []
        stems = [each.stem for each in self.series.inputs for _ in each.sections]
        for z, (section, stem, number) in enumerate(zip(self.sections, stems, self.numbers, strict=True)):
            place = {"file": section.stack.path.name, "stem": stem, "section": number}
            if z in self.failures:
                rows.append(place | FAILED | {"error": self.failures[z]})
                continue
            row = layers[z].facts.load(f"{z}.json") | {"seconds": {"total": 0.0} | self.seconds[z]}
            if project.is_imported:  # only what corrections change is measured anew
                measured = {key: row[key] for key in ("neurons", "scores") if key in row}
                row = project.load("solution", SOLVED)["rows"][z] | measured
            rows.append(place | row | place)
        exported = Exported(self.series, layers, rows)
        if not (project.linked and self.sound):
            return exported
        outcome, counts = multicut_of(project)
        neurons = {neuron for _, found in exported.profiles() for neuron in found.ids.tolist()}
        linking = {**counts, "file": self.series.name, "neurons": len(neurons)}
        linking |= {key: getattr(outcome, key) for key in ("status", "gap", "objective", "bound")}
        return replace(exported, linking=linking | {"section_thickness": self.work.thickness})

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
        is_as_imported = project.is_imported and not self.corrections and "exported" not in before
        if before != description and not is_as_imported:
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
