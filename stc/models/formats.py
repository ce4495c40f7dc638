"""A model's parts as named arrays, `part/name`, and back again."""

from dataclasses import fields
from typing import Any

import numpy as np

from stc.arrays.channels import MEMBRANE
from stc.arrays.trees import Forest
from stc.fragments.linker import Linker
from stc.fragments.measuring import regions_of
from stc.fragments.volumetric import HALF, Volumetric
from stc.graph.classifier import EdgeClassifier
from stc.graph.lessons import Lesson
from stc.methods.gala import Agglomerator, Gala
from stc.methods.graphcut import GraphCut
from stc.methods.paper import Paper
from stc.methods.stc import Stc
from stc.methods.threshold import Threshold
from stc.migrations.ensemble import Ensemble
from stc.models.folder import WEIGHT_NAMES
from stc.models.parts import ModelParts
from stc.nets.unet import UNet

Arrays = dict[str, np.ndarray]

LARGEST_SETTING = 1000  # of a baseline: its levels, widths and sizes are all far smaller


def arrays_of(parts: ModelParts) -> Arrays:
    learned = {
        f"{parts.classifier}/": parts.pixels,
        "refiner/": parts.stc.refiner,
        "regions/": parts.stc.edge_classifier,
        "edges/": parts.paper.edge_classifier,
        "link_net/": parts.linker.net if parts.linker else None,
        "links/": parts.linker.classifier if parts.linker else None,
        "volume_net/": parts.volumetric.refiner if parts.volumetric else None,
        "volumes/": parts.volumetric.edge_classifier if parts.volumetric else None,
    }
    named = {prefix: part.arrays() for prefix, part in learned.items() if part}
    named |= {"threshold/": _settings(parts.threshold), "graphcut/": _settings(parts.graphcut)}
    for prefix, own in (("gala/map.", parts.gala.without_image), ("gala/raw.", parts.gala.with_image)):
        named[prefix] = own.forest.arrays() | _settings(own) if own else {}
    return {prefix + name: array for prefix, arrays in named.items() for name, array in arrays.items()}


def assemble(info: dict[str, Any], arrays: Arrays, device: str) -> ModelParts:
    def part(prefix: str) -> Arrays:
        return {key.removeprefix(prefix): array for key, array in arrays.items() if key.startswith(prefix)}

    def agglomerator(own: Arrays) -> Agglomerator:
        return _with_settings(Agglomerator, own, forest=Forest.from_arrays(own))

    pixels: UNet | Ensemble | Forest | None = None
    if info["classifier"] == "cnn":
        own, channels = part("cnn/"), info.get("channels", [MEMBRANE])
        pixels = Ensemble.from_arrays(own) if "passes" in own else UNet.from_arrays(own, channels)
        pixels.to(device).lay_out()
    elif info["classifier"] == "forest":
        pixels = Forest.from_arrays(part("forest/"))
    refiner = UNet.from_arrays(part("refiner/")).to(device).lay_out() if part("refiner/") else None
    edge_classifier = EdgeClassifier.from_arrays(info["edge_features"], part("regions/"))
    edge_classifier(regions_of(np.eye(8, dtype=np.float32), None).graph)  # an unknown feature must show now
    linker = None
    if part("links/"):
        linker = Linker.from_arrays(info["link_features"], part("link_net/"), part("links/"))
        linker.net.to(device).lay_out()
    volumetric = None
    if part("volumes/"):
        named = info["volume_features"], float(info["voxel_size"]), info.get("volume_share") or HALF
        volumetric = Volumetric.from_arrays(*named, part("volume_net/"), part("volumes/"))
        volumetric.refiner.to(device).lay_out()
    for net in (pixels, linker and linker.net, volumetric and volumetric.refiner):
        if isinstance(net, UNet):
            net.is_rounded = bool(info.get("bfloat16"))
    if isinstance(pixels, UNet):
        pixels.may_dither = bool(info.get("may_dither"))
    weights = np.array([info["weights"][name] for name in WEIGHT_NAMES], float)
    return ModelParts(
        pixels,
        Stc(refiner, edge_classifier, info.get("membrane_level")),
        Paper(Forest.from_arrays(part("edges/")), weights),
        _with_settings(GraphCut, part("graphcut/")),
        Gala(agglomerator(part("gala/map.")), agglomerator(part("gala/raw.")) if part("gala/raw.") else None),
        _with_settings(Threshold, part("threshold/")),
        info["pixel_size"],
        info["uses_raw"],
        info,
        device,
        linker,
        volumetric,
        tuple(map(Lesson.from_json, info.get("lessons", ()))),
    )


def _settings(baseline: Any) -> Arrays:
    return {f.name: np.array([getattr(baseline, f.name)], float) for f in fields(baseline) if f.type is float}


def _with_settings(kind: Any, arrays: Arrays, **others: Any) -> Any:
    settings = {field.name: arrays[field.name].item() for field in fields(kind) if field.type is float}
    if not all(0 <= value <= LARGEST_SETTING for value in settings.values()):
        raise ValueError(f"{settings} are no settings of a baseline")
    return kind(**settings, **others)
