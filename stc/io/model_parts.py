"""A pipeline as named arrays, `part/name`, and back again from every format."""

from dataclasses import fields
from typing import Any

import numpy as np

from stc.arrays.trees import Forest
from stc.classifiers.unet import UNet
from stc.io.model_folder import WEIGHT_NAMES
from stc.linking.linker import Linker
from stc.methods.gala import Agglomerator, Gala
from stc.methods.graphcut import GraphCut
from stc.methods.paper import Paper
from stc.methods.pipeline import Pipeline
from stc.methods.stc import Stc
from stc.methods.threshold import Threshold
from stc.regions.classifier import EdgeClassifier
from stc.regions.features import region_graph

Arrays = dict[str, np.ndarray]

LARGEST_SETTING = 1000  # of a baseline: its levels, widths and sizes are all far smaller
# Format 1 stored no names. Its "membrane" was that of an ILP over faces, which a cut at 0.5 replaces as well.
FORMAT_1_FEATURES = (
    "mean_height lowest_height low_height median_height high_height murkier_interior clearer_interior "
    "lower_floor higher_floor mean_rise lowest_rise log_length smaller_size larger_size length_to_width "
    "share_of_rim ridge ridge_contrast ridge_difference line line_contrast line_difference "
    "membrane membrane_contrast membrane_difference"
)


def arrays_of(pipeline: Pipeline) -> Arrays:
    learned = {
        f"{pipeline.classifier}/": pipeline.pixels,
        "refiner/": pipeline.stc.refiner,
        "regions/": pipeline.stc.edge_classifier,
        "edges/": pipeline.paper.edge_classifier,
        "link_net/": pipeline.linker.net if pipeline.linker else None,
        "links/": pipeline.linker.classifier if pipeline.linker else None,
    }
    parts = {prefix: part.arrays() for prefix, part in learned.items() if part}
    parts |= {"threshold/": _settings(pipeline.threshold), "graphcut/": _settings(pipeline.graphcut)}
    for prefix, own in (("gala/map.", pipeline.gala.without_image), ("gala/raw.", pipeline.gala.with_image)):
        parts[prefix] = own.forest.arrays() | _settings(own) if own else {}
    return {prefix + name: array for prefix, arrays in parts.items() for name, array in arrays.items()}


def assemble(info: dict[str, Any], arrays: Arrays, device: str) -> Pipeline:
    def part(prefix: str) -> Arrays:
        return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}

    def agglomerator(own: Arrays) -> Agglomerator:
        return _with_settings(Agglomerator, own, forest=Forest.from_arrays(own))

    pixels: UNet | Forest | None = None
    if info["classifier"] == "cnn":
        pixels = UNet.from_arrays(part("cnn/")).to(device).lay_out()
    elif info["classifier"] == "forest":
        pixels = Forest.from_arrays(part("forest/"))
    refiner = UNet.from_arrays(part("refiner/")).to(device).lay_out() if part("refiner/") else None
    if info["format"] == 1:
        edge_classifier = EdgeClassifier.from_arrays(FORMAT_1_FEATURES.split(), part("walls/"))
    else:
        edge_classifier = EdgeClassifier.from_arrays(info["edge_features"], part("regions/"))
    edge_classifier(region_graph(np.eye(8, dtype=np.float32), None))  # an unknown feature must show now
    linker = None
    if part("links/"):
        linker = Linker.from_arrays(info["link_features"], part("link_net/"), part("links/"))
        linker.net.to(device).lay_out()
    weights = np.array([info["weights"][name] for name in WEIGHT_NAMES], float)
    return Pipeline(
        pixels,
        Stc(refiner, edge_classifier),
        Paper(Forest.from_arrays(part("edges/")), weights),
        _with_settings(GraphCut, part("graphcut/")),
        Gala(agglomerator(part("gala/map.")), agglomerator(part("gala/raw.")) if part("gala/raw.") else None),
        _with_settings(Threshold, part("threshold/")),
        info["pixel_size"],
        info["uses_raw"],
        info,
        device,
        linker,
    )


def _settings(baseline: Any) -> Arrays:
    return {f.name: np.array([getattr(baseline, f.name)], float) for f in fields(baseline) if f.type is float}


def _with_settings(kind: Any, arrays: Arrays, **others: Any) -> Any:
    settings = {field.name: arrays[field.name].item() for field in fields(kind) if field.type is float}
    if not all(0 <= value <= LARGEST_SETTING for value in settings.values()):
        raise ValueError(f"{settings} are no settings of a baseline")
    return kind(**settings, **others)
