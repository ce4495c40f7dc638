"""One series of a job, from its pixels to its files. A section that fails is listed; the others go on."""

import logging
import re
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Future
from dataclasses import dataclass, field
from typing import Any

from stc.errors import InputError
from stc.export.folder import ResultFolder
from stc.export.images import Layer
from stc.export.series import SeriesExport
from stc.pipeline import blocks, measuring
from stc.pipeline.method import Run, segment
from stc.pipeline.results import LOW_CONFIDENCE
from stc.pipeline.runner import Steps
from stc.progress import Bar
from stc.project.inputs import Series
from stc.proofreading.corrections import Correction

SAME_WARNINGS = 3
MAY_FAIL = measuring.survey, measuring.fragment, measuring.stitch  # the stages that read the input
COUNTED = measuring.survey, measuring.fragment, measuring.link, blocks.fragment_block, blocks.link_slices

log = logging.getLogger(__name__)


@dataclass(kw_only=True)
class SeriesRun(Run):
    series: Series
    folder: ResultFolder
    warned: Counter[str]  # of the whole job
    corrections: Sequence[Correction]  # those that its labels depend on
    largest_ids: Mapping[str, int]  # as the file of those has them
    export: SeriesExport = field(init=False)  # once it is solved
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

    def steps(self) -> Steps:
        if not self.context.project.is_imported:
            yield from segment(self)
        solved = (
            self.series,
            self.context.project,
            self.folder,
            self.context.config.method,
            self.context.thickness,
        )
        self.export = SeriesExport(
            *solved,
            self.shown,
            self.failures,
            self.corrections,
            self.largest_ids,
            self.keeps_maps,
            seconds=self.seconds,
            described=self._warn_of_results,
        )
        yield from self.export.exports()

    def _warn_of_results(self, layers: list[Layer]) -> None:
        for z in () if self.context.project.is_imported else self.sound:
            said = [*self.context.project.plan(z).levels.warnings, LOW_CONFIDENCE]
            self.warn(z, [each for each in layers[z].facts.load(f"{z}.json")["warnings"] if each not in said])

    def warn(self, z: int, warnings: list[str]) -> None:
        for warning in () if self.sections[z].stack.is_gap else warnings:  # that was said already
            kind = re.sub(r"[\d.]+", "", warning)
            self.warned[kind] += 1
            if self.warned[kind] <= SAME_WARNINGS:
                more = " summary.json lists any more of these." if self.warned[kind] == SAME_WARNINGS else ""
                log.warning("%s: %s.%s", self._place(z), warning, more)

    def _place(self, z: int) -> str:
        return self.sections[z].stack.title_of(self.sections[z].z)
