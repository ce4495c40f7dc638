"""The Python API: load a model, segment arrays."""

import functools
import logging
import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from stc.api.editor import Editor
from stc.api.result import Result, mitochondria_in
from stc.api.stored_result import check_image, keeper
from stc.config import Config
from stc.errors import InputError
from stc.export.images import Layer
from stc.jobs.choosing import model_for
from stc.jobs.opening import FOR_AFFINITIES
from stc.jobs.pool import choose
from stc.jobs.preparing import prepare
from stc.models.folder import load_parts, members
from stc.models.parts import ModelParts
from stc.nets.devices import choose_device
from stc.pipeline.confidence import advice
from stc.pipeline.method import Run, segment_in_memory
from stc.pipeline.results import LOW_CONFIDENCE, Findings, conclude
from stc.pipeline.solving import multicut_of, outcome_of
from stc.project.project import AFFINITIES, Project
from stc.proofreading.file import CorrectionsFile
from stc.proofreading.proofreader import Proofreader, check_reach
from stc.volume.boxes import whole

SOLVER_GAPS = {"fast": Config.gap, "exact": 0.0}
NOT_IN_MEMORY = {
    *("sections", "region", "join", "truth", "corrections", "output", "overwrite", "format"),
    *("model", "device", "engine", "logger"),
}
LINK_LIMIT = "The 3D solver hit its limit of time or memory, at an optimality gap of %.2f%%."

log = logging.getLogger(__name__)


class Model:
    """A trained model, from `load_model`."""

    def __init__(self, tissues: dict[str, ModelParts], of_affinities: bool = False) -> None:
        self._tissues, self._first, self._of_affinities = tissues, next(iter(tissues.values())), of_affinities

    @property
    def classifier(self) -> str:
        """The source of the membrane map: "cnn", "forest", or "maps" or "affinities" for such input."""
        return AFFINITIES if self._of_affinities else self._first.classifier

    @property
    def pixel_size(self) -> float | None:
        """The nm per pixel at which the model works; of "forest" and "maps", that for fly tissue."""
        return self._first.pixel_size

    def __repr__(self) -> str:
        return f"Model(classifier={self.classifier!r}, pixel_size={self.pixel_size})"

    def segment(self, image: Any, *, solver: str = "fast", **options: Any) -> Result:
        """Segments a section or a stack, to the same labels as `stc-infer`. Bad input raises `InputError`.

        Args:
            image: A section (y, x) or a stack (z, y, x), as an array or a tensor. For a "maps" model it is a
                membrane map.
            solver: With method="paper", "fast" stops within 0.5% of the optimum, and "exact" at it.
            **options: The fields of `stc.Config`, which explains each with its unit; such as `pixel_size` and
                `section_thickness` in nm, `link`, `bias`, and arrays as `raw`, `mask` or `segments`.
        """
        if strays := options.keys() & NOT_IN_MEMORY:
            raise TypeError(f"segment() takes no {min(strays)}. It is an option of stc-infer or load_model.")
        if solver not in SOLVER_GAPS:
            raise InputError(f"There is no solver {solver!r}. Choose from {', '.join(SOLVER_GAPS)}.")
        if isinstance(image, str):  # a job would open it, but refuses a Path
            image = Path(image)
        options = {"gap": SOLVER_GAPS[solver], "model": next(iter(self._tissues)), **options}
        job = prepare(Config(input=image, classifier=self.classifier, **options), self._tissues)
        sections = job.series[0].sections
        name = model_for(sections, job.setup, functools.partial(choose, job.setup))
        return _result(segment_in_memory(self._tissues[name], name, sections, job.config))

    def edit(
        self, image: Any, *, corrections: str | os.PathLike[str] | None = None, **options: Any
    ) -> Editor:
        """Segments an image as `segment` does, and returns an editor of the result.

        Args:
            image: A section (y, x) or a stack (z, y, x), as an array or a tensor.
            corrections: A file that is applied if it exists, and is written after each change.
            **options: Those of `segment`.
        """
        file = None if corrections is None else CorrectionsFile.at(Path(corrections).absolute())
        return vars(self.segment(image, **options))["_editor"](file)


def _result(run: Run) -> Result:
    context, project, window = run.context, run.context.project, whole(run.context.project.shape)
    labels, probabilities = np.zeros(project.shape, project.label_type), np.zeros(project.shape, np.float32)
    sections = []
    for z, section in enumerate(run.sections):
        lookup = project.lookup(z)
        layer = Layer(project, z, section, context.unfinished(project.of_tiles), context.scratch)
        profiles = project.profiles(z, window, lookup)
        labels[z], probabilities[z] = project.public_ids(lookup.ids)[profiles], layer.probabilities(window)
        outcome, warnings = outcome_of(project, z, context.config.method)
        areas = np.bincount(profiles.ravel())[1:]
        sections.append(conclude(project.plan(z), outcome, areas, warnings, section.is_foreign))
        for warning in sections[-1].warnings:
            if warning != LOW_CONFIDENCE:
                log.warning("Section %d: %s", z + 1, warning)
    confidence = np.array([each.confidence for each in sections], float)  # None becomes NaN
    if hint := advice({z + 1: confidence[z] for z, each in enumerate(sections) if each.outcome.tissue}):
        log.warning("%s", hint)
    if project.linked and (linking := multicut_of(project)[0]).status == "time_limit":
        log.warning(LINK_LIMIT, 100 * (linking.gap or 0))
    overall = sum((each.outcome for each in sections), Findings())
    gap = None if overall.gap is None else max(each.outcome.gap or 0.0 for each in sections)
    seconds = sum(run.seconds.values(), Counter[str]())
    page, editor = 0 if project.is_2d else slice(None), functools.partial(_editor, project, context.thickness)
    mitochondria = mitochondria_in({z: (project, z) for z in range(project.shape[0])}, project.is_2d)
    arrays = labels[page], probabilities[page]
    return Result(
        *arrays, overall.status, gap, dict(seconds), confidence, context.model, mitochondria, editor
    )


def _editor(project: Project, thickness: float, file: CorrectionsFile | None = None) -> Editor:
    places = {z: (project, z) for z in range(project.shape[0])}
    if not file:
        return Editor(Proofreader(places, thickness=thickness), project.is_2d)
    check_image(file, places, True, "this one")
    for correction in file.corrections:
        check_reach(correction, dict.fromkeys(places), project.linked)
    return Editor(
        Proofreader(places, file.corrections, keeper(file, places), file.largest_ids, thickness),
        project.is_2d,
        file,
    )


def load_model(model: str | os.PathLike[str] = "cnn", device: str = "auto") -> Model:
    """Loads a shipped model ("cnn", "forest", "maps" or "affinities") or a folder that `stc-train` wrote.

    Args:
        model: One of those names, that of one shipped model such as "cnn-fly", or the folder.
        device: "auto" or a device of PyTorch, such as "cpu" or "cuda:1".
    """
    log.log(logging.WARNING if (choice := choose_device(device)).obstacle else logging.INFO, "%s", choice)
    if model == AFFINITIES and not Path(model).is_dir():
        return Model({FOR_AFFINITIES: load_parts(FOR_AFFINITIES, device)}, of_affinities=True)
    return Model(
        {name: load_parts(name, device) for name in members(model if isinstance(model, str) else Path(model))}
    )
