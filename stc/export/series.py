"""Brings the images and tables of one series up to date with its project and its corrections."""

import shutil
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from stc.arrays.channels import MITOCHONDRION
from stc.export import steps
from stc.export.folder import OF_THE_INPUT, ResultFolder
from stc.export.images import Layer
from stc.export.placement import frame_of
from stc.export.report.html import sample
from stc.export.tables import Exported
from stc.export.wiring import Wiring
from stc.pipeline.runner import Steps, Task
from stc.pipeline.solving import multicut_of
from stc.project.inputs import Input, Series
from stc.project.plan import Section
from stc.project.project import DESCRIPTION, SOLVED, Project
from stc.project.store import Store, digest, remove
from stc.proofreading.corrections import Correction
from stc.proofreading.hashes import state_of
from stc.proofreading.wiring import corrected_synapses, predicts_synapses
from stc.wiring.mitochondria import mitochondria_of
from stc.wiring.pieces import Volume

FAILED = {"neurons": 0, "status": "failed", "gap": None, "confidence": 0.0, "seconds": {"total": 0}}


def shown_of(series: Series, numbers: Sequence[int]) -> set[int]:
    """Returns which of its sections the report shows, given the numbers of all sections of the job."""
    shown = {numbers[index] for index in sample(len(numbers))}
    return {z for z, number in enumerate(series.numbers) if number in shown}


@dataclass
class SeriesExport:
    """A solved series on its way to its files. It needs no model."""

    series: Series
    project: Project
    folder: ResultFolder
    method: str
    thickness: float  # nm
    shown: Collection[int]
    failures: Mapping[int, str]  # the message of each section that has no result
    corrections: Sequence[Correction]  # those that its labels depend on
    largest_ids: Mapping[str, int] = field(default_factory=dict)  # as the file of those has them
    keeps_maps: bool = False  # whether the classifier's maps are still to be read from the unfinished work
    earlier: Sequence[dict[str, Any]] = ()  # after a job has ended, its rows
    seconds: dict[int | None, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    described: Callable[[list[Layer]], None] = lambda _: None  # is told once each section's facts are stored

    @property
    def sound(self) -> list[int]:
        return [z for z in range(len(self.series.sections)) if z not in self.failures]

    @property
    def scratch(self) -> Store:
        return self.folder.scratch_of(self.series)

    @property
    def _unfinished(self) -> Store:
        return self.scratch / self.project.folder_of(self.project.of_tiles)

    def _describing(self, layer: Layer, truth: Section | None) -> Task:
        arguments = layer, self.method, truth, layer.z in self.shown
        return Task(steps.describe, arguments, lambda future: self.seconds[layer.z].update(future.result()))

    def exports(self) -> Steps:
        if not self.sound:
            return
        project, truths = self.project, self.series.truths
        if self.corrections:
            given = project, self.series.numbers, self.corrections, self.largest_ids
            yield [Task(steps.settle, given, self._settled)]
        layers = self.layers
        facts, largest = layers[0].facts, project.load("solution", SOLVED)["largest_id"]
        if self.corrections:
            largest = max(int(layer.lookup.ids.max()) for layer in layers)
        largest = int(project.public_ids(np.arange(largest + 1)).max())
        label_type = np.dtype(f"u{max(np.min_scalar_type(largest).itemsize, 2)}")
        self._record(layers, label_type)
        missing = [z for z in self.sound if not steps.is_described(layers[z], z in self.shown)]
        yield [self._describing(layers[z], truths[z]) for z in missing]
        self.described(layers)
        files = []
        for each, own in self._by_file(layers):
            targets = self.folder.targets(each)
            if self.earlier:  # only the net could make these again
                targets.pop("probabilities", None)
            if not all(layer.failed for layer in own):
                files.append((each, own, targets))
        yield from steps.write_images(files, label_type, facts.path)
        if not self.failures:
            shutil.rmtree(self._unfinished.path / "tiles", ignore_errors=True)

    def _settled(self, future: Future) -> None:
        self.corrections, lookups = future.result()
        facts = self.layers[0].facts
        for z, lookup in lookups.items():
            if not facts.has(name := f"{z}.lookup.npz"):
                facts.save(name, lookup.arrays(), compress=True)

    @property
    def layers(self) -> list[Layer]:
        project, said = self.project, state_of(self.corrections, self.project)
        facts = self.scratch / f"export-{digest([project.folder_of('solution'), said])}"
        unfinished = self._unfinished
        return [
            Layer(project, z, section, unfinished, facts) for z, section in enumerate(self.series.sections)
        ]

    def exported(self) -> Exported:
        project, layers, rows = self.project, self.layers, []
        stems = [each.stem for each in self.series.inputs for _ in each.sections]
        for z, (section, stem, number) in enumerate(
            zip(self.series.sections, stems, self.series.numbers, strict=True)
        ):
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
        return replace(exported, linking=linking | {"section_thickness": self.thickness}, wiring=wiring)

    def _wiring(self, layers: list[Layer]) -> Wiring:
        project = self.project
        frame = frame_of(self.series, project.pixel_size)
        pages = [page for page, z in enumerate(frame.pages) if z is not None]
        volume = Volume(project, lambda z: layers[z].lookup, pages, frame.voxel)
        found = corrected_synapses(
            volume, self.corrections, {n - 1: z for z, n in enumerate(self.series.numbers)}
        )
        mitochondria = mitochondria_of(volume) if MITOCHONDRION in project.channels else None
        is_known = predicts_synapses(project) or len(found)
        return Wiring(self.series.name, project, frame, found if is_known else None, mitochondria)

    def _by_file(self, layers: list[Layer]) -> Iterator[tuple[Input, list[Layer]]]:
        pages = iter(layers)
        return ((each, [next(pages) for _ in each.sections]) for each in self.series.inputs)

    def _record(self, layers: list[Layer], label_type: np.dtype) -> None:
        """Removes what was exported from other labels, but not for the sections that are as they were."""
        project, scratch, facts = self.project, self.scratch, layers[0].facts.path
        signatures = [digest([layer.signature, label_type.name]) for layer in layers]
        description = project.description | {"exported": facts.name, "sections": signatures}
        if self.corrections or project.renaming:
            description["corrections"] = state_of(self.corrections, project)
        before = project.store.load(DESCRIPTION) if project.store.has(DESCRIPTION) else {}
        is_as_imported = project.is_imported and not self.corrections and "exported" not in before
        facts.mkdir(parents=True, exist_ok=True)
        if before != description and not is_as_imported:
            pairs = zip(signatures, before.get("sections", ()), strict=False)
            same = {z for z, (now, then) in enumerate(pairs) if now == then}
            if (earlier := scratch.path / Path(str(before.get("exported"))).name) != facts:
                steps.take_over_facts(earlier, facts, same)
            for each, own in self._by_file(layers):
                kept = [layer.z in same for layer in own]
                for kind, target in self.folder.targets(each).items():
                    if kind not in OF_THE_INPUT and any(kept) and not all(kept) and target.is_dir():
                        steps.reopen(target, facts / each.stem / kind, kept, each.shape, project.isotropic)
                    elif self.keeps_maps if kind in OF_THE_INPUT else not all(kept):
                        remove(target, self.folder.own)
            project.store.save(DESCRIPTION, description)
        current = {facts.name, DESCRIPTION, *(store.path.name for store in project.stages.values())}
        for path in [*project.store.path.iterdir(), *scratch.path.iterdir()]:
            if path.name not in current:
                remove(path, self.folder.own)
