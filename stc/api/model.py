"""The Python API: load a model, segment arrays."""

import logging
import os
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stc.api.editor import Editor, open_editor
from stc.errors import InputError
from stc.io.opening import array_stack
from stc.io.stack import Stack
from stc.io.units import check_thickness, spacing
from stc.methods.protocol import Options
from stc.models.folder import load_parts, members
from stc.models.parts import ModelParts
from stc.nets.devices import choose_device
from stc.pipeline.choice import choose, spread
from stc.pipeline.confidence import advice
from stc.pipeline.memory import Segmented, segment_apart, segment_linked
from stc.pipeline.plan import NO_RAW, Section, Tiling, announce
from stc.pipeline.results import LOW_CONFIDENCE, Outcome
from stc.pipeline.volumes import LINK_LIMIT
from stc.proofreading.file import CorrectionsFile

SOLVER_GAPS = {"fast": Options.gap, "exact": 0.0}

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Result:
    """NumPy arrays on the input's grid: (height, width), or (sections, height, width) for a stack."""

    labels: np.ndarray  # uint32, one id per neuron slice, or if linked per neuron; 0 = membrane or no tissue
    probabilities: np.ndarray  # float32, 1 = membrane
    status: str  # of the worst section: "optimal", "within_gap", "time_limit", "heuristic" or "blank"
    gap: float | None  # the largest optimality gap of a section; None for methods that prove nothing
    seconds: dict[str, float]  # by stage, with "total"
    confidence: np.ndarray = field(default_factory=lambda: np.zeros(0))  # from 0 to 1, for each section
    model: str = ""  # of the tissues of a shipped model, the one that was chosen

    @property
    def membranes(self) -> np.ndarray:
        """True where there is no neuron."""
        return self.labels == 0


class Model:
    """A trained model, from `load_model`."""

    def __init__(self, members: dict[str, ModelParts]) -> None:
        self._pipelines, self._pipeline = members, next(iter(members.values()))

    @property
    def classifier(self) -> str:
        """What makes the membrane map: "cnn", "forest", or "maps" if the input already is one."""
        return self._pipeline.classifier

    @property
    def pixel_size(self) -> float | None:
        """The nm per pixel at which the model works; of a shipped one, that for fly tissue."""
        return self._pipeline.pixel_size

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
    ) -> Result:
        """Segments a section or a stack, given as an array or a tensor.

        For a "maps" model `image` is a membrane map, and `raw` may hold its raw image. Where `mask`
        is 0 the image is left out; one 2D mask may serve a stack. With `link`, a neuron has one id through
        all sections. The other options are those of `stc-infer`, and give the same labels. Bad input raises
        `InputError`.
        """
        return self._run(
            image,
            raw=raw,
            mask=mask,
            method=method,
            bias=bias,
            solver=solver,
            time_limit=time_limit,
            pixel_size=pixel_size,
            axes=axes,
            channel=channel,
            invert=invert,
            tile=tile,
            halo=halo,
            link=link,
            section_thickness=section_thickness,
            block=block,
        )[0]

    def edit(
        self, image: Any, *, corrections: str | os.PathLike[str] | None = None, **options: Any
    ) -> Editor:
        """Segments as `segment` does, with its options, and returns an editor of the result.

        `corrections` names a file that is applied if it exists, and is written after each change.
        """
        file = None if corrections is None else CorrectionsFile.at(Path(corrections).absolute())
        result, sections, found = self._run(image, **(Model.segment.__kwdefaults__ or {}) | options)
        return open_editor(self._pipelines[result.model], sections, found, file)

    def _run(
        self,
        image: Any,
        *,
        raw: Any,
        mask: Any,
        method: str,
        bias: float,
        solver: str,
        time_limit: float,
        pixel_size: float | None,
        axes: str | None,
        channel: int | None,
        invert: bool,
        tile: int,
        halo: int,
        link: bool,
        section_thickness: float | None,
        block: int,
    ) -> tuple[Result, list[Section], Segmented]:
        if solver not in SOLVER_GAPS:
            raise InputError(f"There is no solver {solver!r}. Choose from {', '.join(SOLVER_GAPS)}.")
        options = Options(method, bias, SOLVER_GAPS[solver], time_limit, link=bool(link))
        check_thickness(section_thickness)
        tiling, kind = Tiling(tile, halo, block), "map" if self.classifier == "maps" else "image"
        stack = array_stack(image, kind, axes=axes, channel=channel, invert=invert, pixel_size=pixel_size)
        log.info("%s", stack.describe())
        raw_stack = self._raw_stack(raw, stack)
        masks = _masks(mask, stack)
        sections = [
            Section(stack, z, Section(raw_stack, z) if raw_stack else None, its)
            for z, its in enumerate(masks)
        ]
        name = choose(
            [*self._pipelines], self._pipelines.__getitem__, [sections[z] for z in spread(len(sections))]
        )
        announce(name, self._pipelines[name].scale, sections[:1], is_choice=len(self._pipelines) > 1)
        if warning := self._pipelines[name].info.get("warning"):
            log.warning("%s: %s", name, warning)

        arguments = self._pipelines[name], name, sections, options, tiling
        if link:
            found = segment_linked(*arguments, spacing(section_thickness, stack.path))
        else:
            found = segment_apart(*arguments)
        return _result(found, name, stack.is_2d), sections, found

    def _raw_stack(self, raw: Any, stack: Stack) -> Stack | None:
        if raw is None:
            if stack.kind == "map" and self._pipeline.uses_raw:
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


def _result(found: Segmented, name: str, is_2d: bool) -> Result:
    for z, result in enumerate(found.sections):
        for warning in result.warnings:
            if warning != LOW_CONFIDENCE:
                log.warning("Section %d: %s", z + 1, warning)
    if hint := advice({z + 1: r.confidence for z, r in enumerate(found.sections) if r.outcome.tissue}):
        log.warning("%s", hint)
    outcomes = [result.outcome for result in found.sections]
    if found.linking and any(outcome.tissue for outcome in outcomes):
        outcomes.append(found.linking)
        if found.linking.status == "time_limit":
            log.warning("%s", LINK_LIMIT.format(gap=found.linking.gap))
    overall = sum(outcomes, Outcome())
    gap = None if overall.gap is None else max(outcome.gap or 0.0 for outcome in outcomes)
    confidence = np.array([result.confidence for result in found.sections])
    pages = 0 if is_2d else slice(None)
    return Result(
        found.labels[pages],
        found.probabilities[pages],
        overall.status,
        gap,
        overall.seconds,
        confidence,
        name,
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


def load_model(model: str | os.PathLike[str] = "cnn", device: str = "auto") -> Model:
    """Loads a shipped model ("cnn", "forest" or "maps") or a folder that `stc-train` wrote.

    `device` is "auto" or a device of PyTorch, such as "cpu" or "cuda:1".
    """
    log.log(logging.WARNING if (choice := choose_device(device)).obstacle else logging.INFO, "%s", choice)
    return Model(
        {name: load_parts(name, device) for name in members(model if isinstance(model, str) else Path(model))}
    )
