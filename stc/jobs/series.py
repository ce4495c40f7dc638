"""One series of a job, from its project to its files. A section that fails is listed; the others go on."""

import logging
import re
import shutil
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from stc.arrays.channels import MITOCHONDRION
from stc.errors import InputError
from stc.export.images import Layer
from stc.export.placement import frame_of
from stc.export.report.html import sample
from stc.export.tables import Exported
from stc.export.wiring import Wiring
from stc.jobs import corrections, exporting
from stc.jobs.folder import OF_THE_INPUT, ResultFolder
from stc.pipeline import blocks, measuring
from stc.pipeline.method import Run, segment
from stc.pipeline.results import LOW_CONFIDENCE
from stc.pipeline.runner import Steps, Task
from stc.pipeline.solving import multicut_of
from stc.progress import Bar
from stc.project.inputs import Input, Series
from stc.project.project import DESCRIPTION, SOLVED
from stc.project.store import digest, remove
from stc.proofreading.corrections import Correction
from stc.proofreading.wiring import corrected_synapses, predicts_synapses
from stc.wiring.mitochondria import mitochondria_of
from stc.wiring.pieces import Volume

SAME_WARNINGS = 3
FAILED = {"neurons": 0, "status": "failed", "gap": None, "confidence": 0.0, "seconds": {"total": 0}}
MAY_FAIL = measuring.survey, measuring.fragment, measuring.stitch  # the stages that read the input
COUNTED = measuring.survey, measuring.fragment, measuring.link, blocks.fragment_block, blocks.link_slices

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class SeriesRun(Run):
    series: Series
    folder: ResultFolder
    warned: Counter[str]  # of the whole job
    corrections: Sequence[Correction] = ()  # those that its labels depend on
    largest_ids: Mapping[str, int] = field(default_factory=dict)  # as the file of those has them
    earlier: Sequence[dict[str, Any]] = ()  # in an export, the rows of the job that made the project
    bar: Bar | None = None

    def ended(self, stage: Callable[..., Any], z: int | None, future: Future) -> None:
        """A fault of the section fails that section. A fault of the disk or the engine ends the job."""
        error = future.exception()
        is_fatal = stage not in MAY_FAIL or isinstance(error, OSError | BrokenExecutor | CancelledError)
        if error is None or z is None or is_fatal:
            super().ended(stage, z, future)
        elif z not in self.failures:
            cause = f"{self._place(z)}: {type(error).__name__}: {' '.join(str(error).split())[:300]}"
            self.failures[z] = str(error) if isinstance(error, InputError) else cause
            if not self.sections[z].stack.is_missing:  # that was said when the files were opened
                log.error("%s", self.failures[z])
        if self.bar is not None and stage in COUNTED:
            self.bar.update()

    def taking(self, said: Sequence[Correction], numbers: Sequence[int]) -> "SeriesRun":
        """With its share of a job's corrections, and of the report on the job's sections."""
        shown = {numbers[index] for index in sample(len(numbers))}
        self.corrections = corrections.share_of(said, self.series)
        self.shown = {z for z, number in enumerate(self.numbers) if number in shown}
        return self

    def steps(self) -> Steps:
        if not self.work.project.is_imported:
            yield from segment(self)
        yield from self.exports()

    def exports(self) -> Steps:
        if not self.sound:
            return
        project, truths = self.work.project, self.series.truths
        if self.corrections:
            given = project, self.numbers, self.corrections, self.largest_ids
            yield [Task(exporting.settle, given, self._settled)]
        layers = self.layers
        facts, largest = layers[0].facts, project.load("solution", SOLVED)["largest_id"]
        if self.corrections:
            largest = max(int(layer.lookup.ids.max()) for layer in layers)
        largest = int(project.public_ids(np.arange(largest + 1)).max())
        label_type = np.dtype(f"u{max(np.min_scalar_type(largest).itemsize, 2)}")
        self._record(layers, label_type)
        missing = [z for z in self.sound if not exporting.is_described(layers[z], z in self.shown)]
        yield [self.task(exporting.describe, z, layers[z], truths[z], z in self.shown) for z in missing]
        for z in () if project.is_imported or self.earlier else self.sound:
            said = [*project.plan(z).levels.warnings, LOW_CONFIDENCE]
            self.warn(z, [warning for warning in facts.load(f"{z}.json")["warnings"] if warning not in said])
        files = []
        for each, own in self._by_file(layers):
            targets = self.folder.targets(each)
            if self.earlier:  # only the net could make these again
                targets.pop("probabilities", None)
            if not all(layer.failed for layer in own):
                files.append((each, own, targets))
        yield from exporting.write_images(files, label_type, facts.path)
        if not self.failures:
            shutil.rmtree(self.work.unfinished(project.of_tiles).path / "tiles", ignore_errors=True)

    def _settled(self, future: Future) -> None:
        self.corrections, lookups = future.result()
        facts = self.layers[0].facts
        for z, lookup in lookups.items():
            if not facts.has(name := f"{z}.lookup.npz"):
                facts.save(name, lookup.arrays(), compress=True)

    @property
    def layers(self) -> list[Layer]:
        project, said = self.work.project, corrections.state_of(self.corrections, self.work.project)
        facts = self.work.scratch / f"export-{digest([project.folder_of('solution'), said])}"
        unfinished = self.work.unfinished(project.of_tiles)
        return [Layer(project, z, section, unfinished, facts) for z, section in enumerate(self.sections)]

    def exported(self) -> Exported:
        project, layers, rows = self.work.project, self.layers, []
        stems = [each.stem for each in self.series.inputs for _ in each.sections]
        for z, (section, stem, number) in enumerate(zip(self.sections, stems, self.numbers, strict=True)):
            name = self.earlier[z]["file"] if self.earlier else section.stack.path.name
            place = {"file": name, "stem": stem, "section": number}
            if z in self.failures:
                rows.append(place | FAILED | {"error": self.failures[z]})
                continue
            row = layers[z].facts.load(f"{z}.json") | {"seconds": {"total": 0.0} | self.seconds[z]}
            if self.earlier or project.is_imported:  # only what corrections change is measured anew
                measured = {key: row[key] for key in ("neurons", "scores") if key in row}
                row = dict((self.earlier or project.load("solution", SOLVED)["rows"])[z]) | measured
                if self.earlier and not self.series.truths[z]:
                    row.pop("scores", None)
            rows.append(place | row | place)
        exported = Exported(self.series, layers, rows)
        if not (project.linked and self.sound):
            return exported
        outcome, counts = multicut_of(project)
        neurons = {neuron for _, found in exported.profiles() for neuron in found.ids.tolist()}
        linking = {**counts, "file": self.series.name, "neurons": len(neurons)}
        linking |= {key: getattr(outcome, key) for key in ("status", "gap", "objective", "bound")}
        wiring = self._wiring(layers)
        if wiring.candidates is not None:
            linking["synapses"] = len(wiring.candidates.accepted)
            linking["synapses_in_doubt"] = wiring.candidates.is_doubtful
        return replace(exported, linking=linking | {"section_thickness": self.work.thickness}, wiring=wiring)

    def _wiring(self, layers: list[Layer]) -> Wiring:
        project = self.work.project
        frame = frame_of(self.series, project.pixel_size)
        pages = [page for page, z in enumerate(frame.pages) if z is not None]
        volume = Volume(project, lambda z: layers[z].lookup, pages, frame.voxel)
        found = corrected_synapses(volume, self.corrections, {n - 1: z for z, n in enumerate(self.numbers)})
        mitochondria = mitochondria_of(volume) if MITOCHONDRION in project.channels else None
        is_known = predicts_synapses(project) or len(found)
        return Wiring(self.series.name, project, frame, found if is_known else None, mitochondria)

    def warn(self, z: int, warnings: list[str]) -> None:
        for warning in () if self.sections[z].stack.is_gap else warnings:  # that was said already
            kind = re.sub(r"[\d.]+", "", warning)
            self.warned[kind] += 1
            if self.warned[kind] <= SAME_WARNINGS:
                more = " summary.json lists any more of these." if self.warned[kind] == SAME_WARNINGS else ""
                log.warning("%s: %s.%s", self._place(z), warning, more)

    def _by_file(self, layers: list[Layer]) -> Iterator[tuple[Input, list[Layer]]]:
        pages = iter(layers)
        return ((each, [next(pages) for _ in each.sections]) for each in self.series.inputs)

    def _record(self, layers: list[Layer], label_type: np.dtype) -> None:
        """Removes what was exported from other labels, but not for the sections that are as they were."""
        project, scratch, facts = self.work.project, self.work.scratch, layers[0].facts.path
        signatures = [digest([layer.signature, label_type.name]) for layer in layers]
        description = project.description | {"exported": facts.name, "sections": signatures}
        if self.corrections or project.renaming:
            description["corrections"] = corrections.state_of(self.corrections, project)
        before = project.store.load(DESCRIPTION) if project.store.has(DESCRIPTION) else {}
        is_as_imported = project.is_imported and not self.corrections and "exported" not in before
        facts.mkdir(parents=True, exist_ok=True)
        if before != description and not is_as_imported:
            pairs = zip(signatures, before.get("sections", ()), strict=False)
            same = {z for z, (now, then) in enumerate(pairs) if now == then}
            if (earlier := scratch.path / Path(str(before.get("exported"))).name) != facts:
                exporting.take_over_facts(earlier, facts, same)
            for each, own in self._by_file(layers):
                kept = [layer.z in same for layer in own]
                for kind, target in self.folder.targets(each).items():
                    if kind not in OF_THE_INPUT and any(kept) and not all(kept) and target.is_dir():
                        exporting.reopen(
                            target, facts / each.stem / kind, kept, each.shape, project.isotropic
                        )
                    elif self.keeps_maps if kind in OF_THE_INPUT else not all(kept):
                        remove(target, self.folder.own)
            project.store.save(DESCRIPTION, description)
        current = {facts.name, DESCRIPTION, *(store.path.name for store in project.stages.values())}
        for path in [*project.store.path.iterdir(), *scratch.path.iterdir()]:
            if path.name not in current:
                remove(path, self.folder.own)

    def _place(self, z: int) -> str:
        return self.sections[z].stack.title_of(self.sections[z].z)
