"""The Python API: load a model, segment arrays."""

import functools
import logging
import os
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from stc.api.editor import Editor
from stc.api.finished import check_image, keeper
from stc.api.result import Result, mitochondria_in
from stc.errors import InputError
from stc.export.given import check_segments
from stc.export.images import Layer
from stc.io.geometry import spacing
from stc.io.opening import array_stack
from stc.io.stack import Stack
from stc.io.units import check_thickness
from stc.jobs.opening import FOR_AFFINITIES
from stc.methods.protocol import Options
from stc.models.folder import load_parts, members
from stc.models.parts import ModelParts
from stc.nets.devices import choose_device
from stc.pipeline.choice import choose, spread
from stc.pipeline.confidence import advice
from stc.pipeline.method import Run, segment_in_memory
from stc.pipeline.results import LOW_CONFIDENCE, Outcome, conclude
from stc.pipeline.solving import multicut_of, outcome_of
from stc.project.plan import NO_RAW, Section, Tiling, announce
from stc.project.project import AFFINITIES, Project
from stc.proofreading.file import CorrectionsFile
from stc.proofreading.proofreader import Proofreader, check_reach
from stc.volume.boxes import whole

SOLVER_GAPS = {"fast": Options.gap, "exact": 0.0}
KINDS = {"maps": "map", AFFINITIES: AFFINITIES}  # of input, by the classifier
LINK_LIMIT = "The 3D solver hit its limit of time or memory, at an optimality gap of %.2f%%."

log = logging.getLogger(__name__)


class Model:
    """A trained model, from `load_model`."""

    def __init__(self, tissues: dict[str, ModelParts], of_affinities: bool = False) -> None:
        self._tissues, self._first, self._of_affinities = tissues, next(iter(tissues.values())), of_affinities

    @property
    def classifier(self) -> str:
        """What makes the membrane map: "cnn", "forest", or "maps" or "affinities" if the input is those."""
        return AFFINITIES if self._of_affinities else self._first.classifier

    @property
    def pixel_size(self) -> float | None:
        """The nm per pixel at which the model works; of "forest" and "maps", that for fly tissue."""
        return self._first.pixel_size

    def __repr__(self) -> str:
        return f"Model(classifier={self.classifier!r}, pixel_size={self.pixel_size})"

    def segment(
        self,
        image: Any,
        *,
        raw: Any = None,
        mask: Any = None,
        method: str = Options.method,
        bias: float = Options.bias,
        solver: str = "fast",
        time_limit: float = Options.time_limit,
        pixel_size: float | None = None,
        axes: str | None = None,
        channel: int | None = None,
        invert: bool = False,
        tile: int = Tiling.tile,
        halo: int = Tiling.halo,
        link: bool = False,
        section_thickness: float | None = None,
        block: int = Tiling.block,
        isotropic: bool = True,
        segments: Any = None,
        offsets: Any = None,
        adapt: bool = True,
    ) -> Result:
        """Segments a section or a stack, to the same labels as `stc-infer`. Bad input raises `InputError`.

        Args:
            image: An array or a tensor. For a "maps" model it is a membrane map.
            raw: The raw image of that map.
            mask: Where it is 0, the image is left out. One 2D mask may serve a stack.
            method: "stc", "paper", "graphcut", "gala" or "threshold".
            bias: From -0.5 to 0.5. Above 0 gives more splits and fewer merges.
            solver: With method="paper", "fast" stops within 0.5% of the optimum, and "exact" at it.
            time_limit: The seconds that the solver may take for each tile or block.
            pixel_size: In nm. Without it, that of the model's training data is assumed.
            axes: Such as "zyx", where the shape leaves them open.
            channel: The one to read, counted from 0.
            invert: Whether membranes are bright in the image, or dark in the map.
            tile: The side of what is solved at a time, in the model's pixels.
            halo: What a tile sees beyond that, in the same pixels.
            link: Whether a neuron has one id through all sections, which must be aligned.
            section_thickness: The nm from one section to the next.
            block: How many linked sections are solved at a time.
            isotropic: Whether linked voxels that are about cubes are segmented in 3D.
            segments: Someone else's labels, whose ids are kept.
            offsets: For each channel of affinities, its steps along z, y and x in voxels.
            adapt: Whether to even out how bold the net's map is on this tissue.
        """
        if solver not in SOLVER_GAPS:
            raise InputError(f"There is no solver {solver!r}. Choose from {', '.join(SOLVER_GAPS)}.")
        options = Options(
            method,
            bias,
            SOLVER_GAPS[solver],
            time_limit,
            Options.continuity,
            bool(link),
            bool(isotropic),
            bool(adapt),
        )
        check_thickness(section_thickness)
        tiling, kind = Tiling(tile, halo, block), KINDS.get(self.classifier, "image")
        reading = {"axes": axes, "channel": channel, "invert": invert, "pixel_size": pixel_size}
        stack = array_stack(image, kind, **reading, offsets=offsets)
        log.info("%s", stack.describe())
        raw_stack = self._raw_stack(raw, stack)
        masks, given = _masks(mask, stack), None if segments is None else _given(segments, stack)
        sections = [
            Section(
                stack,
                z,
                Section(raw_stack, z) if raw_stack else None,
                its,
                Section(given, z) if given else None,
            )
            for z, its in enumerate(masks)
        ]
        if given:
            check_segments(sections, options.link)
        name, parts = self._for(sections)
        if warning := parts.info.get("warning"):
            log.warning("%s: %s", name, warning)
        if link:
            spacing(section_thickness, stack.path)  # warns if there is none
        run = segment_in_memory(parts, name, sections, options, tiling, section_thickness)
        return _result(run)

    def edit(
        self, image: Any, *, corrections: str | os.PathLike[str] | None = None, **options: Any
    ) -> Editor:
        """Segments as `segment` does, with its options, and returns an editor of the result.

        `corrections` names a file that is applied if it exists, and is written after each change.
        """
        file = None if corrections is None else CorrectionsFile.at(Path(corrections).absolute())
        return vars(self.segment(image, **options))["_editor"](file)

    def _for(self, sections: list[Section]) -> tuple[str, ModelParts]:
        """The model that suits a stack."""
        models = self._tissues
        name = choose([*models], models.__getitem__, [sections[z] for z in spread(len(sections))])
        if not self._of_affinities:
            announce(name, models[name].scale, sections[:1], len(models) > 1)
        return name, models[name]

    def _raw_stack(self, raw: Any, stack: Stack) -> Stack | None:
        if raw is None:
            if self.classifier == "maps" and self._first.uses_raw:
                log.warning(NO_RAW)
            return None
        if stack.kind != "map":
            raise InputError(
                f"raw= goes with a map, but a {self.classifier} model takes images. Leave it out."
            )
        raw_stack = array_stack(raw, "image")
        if raw_stack.shape != stack.shape:
            raise InputError(
                f"raw has the shape {raw_stack.shape}, the map {stack.shape}. Give both one size."
            )
        return raw_stack


def _result(run: Run) -> Result:
    work, project, window = run.work, run.work.project, whole(run.work.project.shape)
    labels, probabilities = np.zeros(project.shape, project.label_type), np.zeros(project.shape, np.float32)
    sections = []
    for z, section in enumerate(run.sections):
        lookup = project.lookup(z)
        layer = Layer(project, z, section, work.unfinished(project.of_tiles), work.scratch)
        profiles = project.profiles(z, window, lookup)
        labels[z], probabilities[z] = project.public_ids(lookup.ids)[profiles], layer.probabilities(window)
        outcome, warnings = outcome_of(project, z, work.setup.options.method)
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
    overall = sum((each.outcome for each in sections), Outcome())
    gap = None if overall.gap is None else max(each.outcome.gap or 0.0 for each in sections)
    seconds = sum(run.seconds.values(), Counter[str]())
    page, editor = 0 if project.is_2d else slice(None), functools.partial(_editor, project, work.thickness)
    mitochondria = mitochondria_in({z: (project, z) for z in range(project.shape[0])}, project.is_2d)
    arrays = labels[page], probabilities[page]
    return Result(*arrays, overall.status, gap, dict(seconds), confidence, work.model, mitochondria, editor)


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


def _masks(mask: Any, stack: Stack) -> list[Section | None]:
    """The mask of each section."""
    count = stack.shape[0]
    if mask is None:
        return [None] * count
    try:
        masks = array_stack(mask, "labels")
    except InputError as error:
        raise InputError(f"mask: {str(error).removeprefix('array: ')}") from None
    if masks.shape[1:] != stack.shape[1:] or masks.shape[0] not in (1, count):
        raise InputError(
            f"mask has the shape {masks.shape}, the input {stack.shape}. "
            "Give a mask of that size for each section, or one for all."
        )
    return [Section(masks, z % masks.shape[0]) for z in range(count)]


def _given(segments: Any, stack: Stack) -> Stack:
    if (shape := tuple(np.shape(segments))) not in (stack.shape, stack.shape[stack.shape[0] == 1 :]):
        raise InputError(f"segments has the shape {shape}, the input {stack.shape}. Give both one size.")
    return array_stack(segments, "labels", axes="zyx"[-len(shape) :])


def load_model(model: str | os.PathLike[str] = "cnn", device: str = "auto") -> Model:
    """Loads a shipped model ("cnn", "forest", "maps" or "affinities") or a folder that `stc-train` wrote.

    `device` is "auto" or a device of PyTorch, such as "cpu" or "cuda:1".
    """
    log.log(logging.WARNING if (choice := choose_device(device)).obstacle else logging.INFO, "%s", choice)
    if model == AFFINITIES and not Path(model).is_dir():
        return Model({FOR_AFFINITIES: load_parts(FOR_AFFINITIES, device)}, of_affinities=True)
    return Model(
        {name: load_parts(name, device) for name in members(model if isinstance(model, str) else Path(model))}
    )
