"""One tile, from stored pixels to membranes. The API and the command both run this."""

import functools
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from stc.fragments.downsampled import as_cues
from stc.methods.protocol import Options, Outline
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.plan import Plan, Section
from stc.pipeline.results import Outcome
from stc.preprocess.normalisation import padding, standardise
from stc.preprocess.scale import membranes_to_grid, nearest, resample
from stc.volume.boxes import shape_of, within

if TYPE_CHECKING:
    from stc.models.parts import ModelParts


@dataclass(frozen=True)
class Tile:
    """A solved tile, on the input's grid."""

    membranes: np.ndarray  # of its window; what is not tissue counts as membrane
    probabilities: np.ndarray  # of its core; 0 where there is no tissue
    outcome: Outcome
    stages: dict[str, np.ndarray] = field(default_factory=dict)  # of its core, with "image" if there is one
    cues: dict[str, np.ndarray] = field(default_factory=dict)  # of its core, for linking


def solve_tile(
    parts: "ModelParts",
    options: Options,
    section: Section,
    plan: Plan,
    tile: int,
    stages: bool = False,
    views: np.ndarray | None = None,
) -> Tile:
    """`views` are those of `classify_tile`, if another process has run that."""
    started = time.perf_counter()
    window = plan.grid.window(tile)
    shape, core = shape_of(window), within(plan.grid.core(tile), window)
    image, given, padded = _read(section, plan, tile)
    if padded[core].all():
        nothing = np.zeros(padded[core].shape, np.float32)
        cues = as_cues(nothing, None, nothing, None) if options.link else {}
        return Tile(np.ones(shape, bool), nothing, Outcome(), cues=cues)
    scaled, outside = _for_model(image, padded, plan)
    seconds = {"read": time.perf_counter() - started}

    with one_thread():
        views = _views(parts, scaled, given, outside.shape) if views is None else views
        found = views.mean(0)
        if given is None:
            given = resample(found, shape)
            seconds["classifier"] = time.perf_counter() - started - seconds["read"]
        outline = _outline(parts, options, found, scaled, outside, stages)

    membranes = membranes_to_grid(outline.membranes, shape) | padded
    wanted = [name for name in outline.stages if stages or (options.link and name == "edge_prior")]
    shown = {name: nearest(outline.stages[name], shape)[core] for name in wanted}
    if image is not None:
        shown["image"] = image[core]
    cues = {}
    if options.link:
        best_map = given if outline.views is None else resample(outline.views.mean(0), shape)
        prior = shown["edge_prior"] if options.method == "stc" else None  # the paper's has another meaning
        cues = as_cues(~padded[core], shown.get("image"), best_map[core], prior)
    decided = np.zeros(shape, bool)
    decided[core] = ~padded[core]
    doubt = _doubt(parts, options, outline, views, nearest(decided, outside.shape))
    seconds |= {**outline.seconds, "total": time.perf_counter() - started}
    outcome = Outcome(
        outline.status, float(outline.objective), float(outline.bound), seconds, int(decided.sum()), doubt
    )
    return Tile(membranes, np.where(padded, 0, given)[core], outcome, shown if stages else {}, cues)


def classify_tile(parts: "ModelParts", section: Section, plan: Plan, tile: int) -> np.ndarray:
    """The pixel classifier's views, on the model's grid."""
    image, given, padded = _read(section, plan, tile)
    scaled, outside = _for_model(image, padded, plan)
    with one_thread():
        return _views(parts, scaled, given, outside.shape)


def uncertainty_of_tile(parts: "ModelParts", section: Section, plan: Plan, tile: int) -> Uncertainty:
    """A CNN looks at the image, even if there is a map."""
    image, given, padded = _read(section, plan, tile)
    given = None if parts.classifier == "cnn" and image is not None else given
    scaled, outside = _for_model(image, padded, plan)
    with one_thread():
        return uncertainty_of_views(parts, _views(parts, scaled, given, outside.shape), scaled, outside)


def uncertainty_of_views(
    parts: "ModelParts", views: np.ndarray, image: np.ndarray | None, outside: np.ndarray
) -> Uncertainty:
    """That of `method=stc`, from the classifier's views on the model's grid. It needs no solver."""
    options = Options(continuity=False)
    outline = _outline(parts, options, views.mean(0), image, outside)
    return _doubt(parts, options, outline, views, ~outside)


def _outline(
    parts: "ModelParts",
    options: Options,
    probabilities: np.ndarray,
    image: np.ndarray | None,
    outside: np.ndarray,
    stages: bool = False,
) -> Outline:
    """What is not tissue counts as membrane, or neurons would meet in it."""
    stages = stages or options.link or options.method == "stc"  # for the edge prior
    return parts.outline(np.where(outside, np.float32(1), probabilities), image, options, stages)


def _doubt(
    parts: "ModelParts", options: Options, outline: Outline, views: np.ndarray, tissue: np.ndarray
) -> Uncertainty:
    last_views = views if outline.views is None else outline.views
    pixels = np.stack([view[tissue] for view in last_views])  # ten times faster than one index for all
    edge_prior = outline.stages["edge_prior"][tissue] if options.method == "stc" else None
    return Uncertainty.of(pixels, parts.membrane_share, edge_prior)


def _for_model(
    image: np.ndarray | None, padded: np.ndarray, plan: Plan
) -> tuple[np.ndarray | None, np.ndarray]:
    """The image, and where it is not tissue, on the model's grid."""
    height, width = (max(round(side * plan.grid.zoom), 1) for side in padded.shape)
    outside = resample(padded, (height, width)) > 0.5 if padded.any() else np.zeros((height, width), bool)
    return None if image is None else resample(image, (height, width)), outside


def _views(
    parts: "ModelParts", scaled: np.ndarray | None, given: np.ndarray | None, shape: Any
) -> np.ndarray:
    if given is not None:
        return resample(given, shape)[None]
    assert scaled is not None
    return parts.predict(scaled).cpu().numpy()


def _read(section: Section, plan: Plan, tile: int) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray]:
    """A window's image and map, where there is one, and where it is not tissue."""
    window = plan.grid.window(tile)
    pixels = section.stack.read(section.z, window)
    padded = padding(pixels, plan.levels, window, section.kept)
    if section.stack.kind == "image":
        return standardise(pixels, plan.levels, window, section.kept), None, padded
    if section.raw is None or plan.raw_levels is None:
        return None, pixels, padded
    raw = section.raw.stack.read(section.raw.z, window)
    image = standardise(raw, plan.raw_levels, window, section.kept)
    return image, pixels, padded | padding(raw, plan.raw_levels, window)


@functools.cache
def _thread_pools() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """On one thread each, workers share the cores, and sums run in one order everywhere."""
    import torch  # here, so that the process that only hands out tasks does without it

    before = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with _thread_pools().limit(limits=1):
            yield
    finally:
        torch.set_num_threads(before)
