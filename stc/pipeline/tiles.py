"""One tile, from stored pixels to its fragments and their graph."""

import time
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from stc.arrays.channels import MITOCHONDRION
from stc.arrays.labels import lines_between, nearest_labels, neurons_of
from stc.config import Config
from stc.fragments.downsampled import as_bytes
from stc.fragments.drawing import LINE, broad_membranes
from stc.fragments.given import fragments_within
from stc.fragments.measuring import Regions
from stc.graph.costs import judged
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.context import one_thread
from stc.pipeline.results import Findings
from stc.preprocess.mirroring import mirrored_outward
from stc.preprocess.normalisation import padding, standardise
from stc.preprocess.scale import membranes_to_grid, nearest, resample
from stc.preprocess.stripes import without_stripes
from stc.project.plan import Plan, Section
from stc.volume.boxes import Window, within

if TYPE_CHECKING:
    from stc.models.parts import ModelParts


@dataclass(frozen=True)
class Tile:
    """The fragments and graph of one tile. Its pictures are of its outer box, on the input's grid."""

    regions: Regions
    gaps: np.ndarray  # `LINE` between fragments, 0 on membrane for good and where there is no tissue, else 1
    outcome: Findings
    pictures: dict[str, np.ndarray]  # "tissue", "image", the classifier's "probabilities", and for the report
    ids: np.ndarray | None = None  # with `segments=`, that of each node; its pictures are of the inner box
    organelles: dict[str, np.ndarray] = field(default_factory=dict)  # by channel, a map of the inner box


def fragment_tile(
    parts: "ModelParts",
    config: Config,
    section: Section,
    plan: Plan,
    tile: int,
    for_report: bool = False,
    views: np.ndarray | None = None,
) -> Tile:
    """Cuts a tile into fragments. `views` are those of `classify_tile`, if another process has run that."""
    started = time.perf_counter()
    image, given, padded = read_window(section, plan, plan.tiles.outer(tile))
    shape, inner = padded.shape, within(plan.tiles.inner(tile), plan.tiles.outer(tile))
    pictures = {"tissue": ~padded, "image": as_bytes(np.zeros(shape) if image is None else image)}
    decided = np.zeros(shape, bool)
    decided[inner] = ~padded[inner]
    if not decided.any():
        pictures["probabilities"] = nothing = np.zeros(shape, np.float32)
        if section.segments:
            return _within_given(Findings(), pictures, section, plan, tile)
        return Tile(of_segments(~decided, nothing), nothing, Findings(), pictures)
    scaled, outside = _for_model(image, padded, plan)
    read, tissue = time.perf_counter(), nearest(decided, outside.shape)
    seconds = {"read": read - started}
    with one_thread():
        views = _views(parts, scaled, given, outside.shape, config.link) if views is None else views
        # Only the mask of mitochondria is of use without linking.
        organelles = {
            name: np.where(padded, 0, resample(views[:, channel].mean(0), shape))[inner]
            for channel, name in enumerate(plan.channels, 1)
            if config.link or name == MITOCHONDRION
        }
        views = views[:, 0]
        if given is None:
            given, seconds["classifier"] = resample(views.mean(0), shape), time.perf_counter() - read
        predicted, outcome = time.perf_counter(), Findings("optimal")
        if section.segments:
            pictures["probabilities"] = np.where(padded, 0, given)
            outcome = Findings("heuristic", seconds=seconds, uncertainty=_of_map(parts, views, tissue))
            return replace(_within_given(outcome, pictures, section, plan, tile), organelles=organelles)
        if config.method == "stc":
            parts = parts if config.adapt else replace(parts, stc=replace(parts.stc, level=None))
            regions, uncertainty = _prepare(parts, views, scaled, outside, tissue, config.link)
            shown = _stage_pictures(parts, regions) if for_report else {}
            nodes = nearest(regions.fragments, shape)
            broad = nearest(broad_membranes(regions.probabilities), shape)
            gaps = np.where(broad | padded, 0, np.where(lines_between(nodes), np.int8(LINE), np.int8(1)))
            best_map = given if regions.views is None else resample(regions.probabilities, shape)
            regions = Regions(best_map, nodes, regions.graph)
            seconds["prepare"] = time.perf_counter() - predicted
        else:  # its finished segments are the fragments
            outline = parts.outline(_closed(views, outside), scaled, config, for_report)
            membranes, shown = membranes_to_grid(outline.membranes, shape) | padded, outline.stages
            regions, gaps, seconds = of_segments(membranes, given), ~membranes, seconds | outline.seconds
            uncertainty = _of_map(parts, views, tissue)
            outcome = Findings(outline.status, float(outline.objective), float(outline.bound))
    pictures |= {name: nearest(picture, shape) for name, picture in shown.items()}
    pictures["probabilities"] = np.where(padded, 0, given)
    outcome = replace(outcome, seconds=seconds, tissue=int(decided.sum()), uncertainty=uncertainty)
    return Tile(regions, gaps, outcome, pictures, organelles=organelles)


def _within_given(
    outcome: Findings, pictures: dict[str, np.ndarray], section: Section, plan: Plan, tile: int
) -> Tile:
    """Returns a tile whose fragments lie within the given segments, and leave not a pixel of them out."""
    inner, ids = (
        within(plan.tiles.inner(tile), plan.tiles.outer(tile)),
        section.given_ids(plan.tiles.inner(tile)),
    )
    probabilities = pictures["probabilities"][inner]
    nodes, of_nodes = fragments_within(ids, probabilities)
    pictures["tissue"][inner] |= ids > 0
    outcome = replace(outcome, tissue=int(pictures["tissue"][inner].sum()))
    return Tile(Regions.of(nodes, probabilities, {}, {}), ids > 0, outcome, pictures, of_nodes)


def of_segments(membranes: np.ndarray, probabilities: np.ndarray) -> Regions:
    """Returns the graph of the segments between membranes, each grown until it meets the next."""
    return Regions.of((nearest_labels(neurons_of(membranes)) - 1).clip(0), probabilities, {}, {})


def classify_tile(parts: "ModelParts", section: Section, plan: Plan, tile: int, linked: bool) -> np.ndarray:
    """Returns the pixel classifier's (views, channels, height, width), on the model's grid."""
    image, given, padded = read_window(section, plan, plan.tiles.outer(tile))
    scaled, outside = _for_model(image, padded, plan)
    with one_thread():
        return _views(parts, scaled, given, outside.shape, linked)


def uncertainty_of_tile(parts: "ModelParts", section: Section, plan: Plan, tile: int) -> Uncertainty:
    """Measures a model's uncertainty on one tile. A CNN looks at the image, even if there is a map."""
    image, given, padded = read_window(section, plan, plan.tiles.outer(tile))
    given = None if parts.classifier == "cnn" and image is not None else given
    scaled, outside = _for_model(image, padded, plan)
    with one_thread():
        return uncertainty_of_views(parts, _views(parts, scaled, given, outside.shape)[:, 0], scaled, outside)


def uncertainty_of_views(
    parts: "ModelParts", views: np.ndarray, image: np.ndarray | None, outside: np.ndarray
) -> Uncertainty:
    """Measures the uncertainty of `method=stc` from the views on the model's grid. It needs no solver."""
    regions, of_map = _prepare(parts, views, image, outside, ~outside)
    predict, lengths = parts.stc.edge_classifier, regions.graph.edge_stats["tissue_length"]
    return of_map + Uncertainty.of_graph(judged(regions.graph, predict), lengths, predict)


def _prepare(
    parts: "ModelParts",
    views: np.ndarray,
    image: np.ndarray | None,
    outside: np.ndarray,
    tissue: np.ndarray,
    linked: bool = False,
) -> tuple[Regions, Uncertainty]:
    """Returns the fragments with their graph, and the uncertainty of the map.

    That uncertainty, and the statistic "tissue_length", count only the pixels in `tissue`.
    """
    regions = parts.stc.prepare(
        parts.tensor(_closed(views, outside)), image if parts.uses_raw else None, linked
    )
    lengths = regions.graph.edge_stats["length"]
    if not tissue.all():
        faces, edge = regions.faces()
        lengths = np.bincount(edge, tissue.flat[faces[0]], len(lengths))
    regions = replace(regions, graph=regions.graph.with_edge_stats(tissue_length=lengths))
    return regions, _of_map(parts, views if regions.views is None else regions.views, tissue)


def _closed(views: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Returns the mean map, with membrane where there is no tissue, or neurons would meet there."""
    return np.where(outside, np.float32(1), views.mean(0))


def _of_map(parts: "ModelParts", views: np.ndarray, tissue: np.ndarray) -> Uncertainty:
    pixels = np.stack([view[tissue] for view in views])  # ten times faster than one index for all
    return Uncertainty.of_map(pixels, parts.membrane_share, parts.info.get("calibration") or 1.0)


def _stage_pictures(parts: "ModelParts", regions: Regions) -> dict[str, np.ndarray]:
    """Draws the fragments; and each edge's probability on both sides of its boundary, with NaN elsewhere."""
    (faces, edge), picture = regions.faces(), np.full(regions.fragments.shape, np.nan, np.float32)
    picture.flat[faces] = parts.stc.edge_classifier(regions.graph)[edge]
    return {"faces": regions.fragments, "edge_prior": picture}


def _for_model(
    image: np.ndarray | None, padded: np.ndarray, plan: Plan
) -> tuple[np.ndarray | None, np.ndarray]:
    """Returns the image, and where it is not tissue, on the model's grid."""
    height, width = (max(round(side * plan.zoom), 1) for side in padded.shape)
    outside = resample(padded, (height, width)) > 0.5 if padded.any() else np.zeros((height, width), bool)
    if image is None:
        return None, outside
    return resample(mirrored_outward(without_stripes(image, ~padded), padded), (height, width)), outside


def _views(
    parts: "ModelParts",
    scaled: np.ndarray | None,
    given: np.ndarray | None,
    shape: tuple,
    linked: bool = False,
) -> np.ndarray:
    if given is not None:
        return resample(given, shape)[None, None]
    assert scaled is not None
    return parts.predict(scaled, linked).cpu().numpy()


def read_window(
    section: Section, plan: Plan, window: Window
) -> tuple[np.ndarray | None, np.ndarray | None, np.ndarray]:
    """Reads a window's image and map, where there is one, and where it is not tissue."""
    pixels = section.stack.read(section.z, window)
    padded = padding(pixels, plan.levels, window, section.kept) | plan.levels.blank
    if section.stack.kind == "image":
        return standardise(pixels, plan.levels, window, section.kept), None, padded
    if section.raw is None or plan.raw_levels is None:
        return None, pixels, padded
    raw = section.raw.stack.read(section.raw.z, window)
    image = standardise(raw, plan.raw_levels, window, section.kept)
    return image, pixels, padded | padding(raw, plan.raw_levels, window)
