"""Teaches the linker, from sections that the model has segmented and their 3D ids."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from tqdm import tqdm

from stc.arrays.labels import main_neurons
from stc.arrays.spill import spilled
from stc.config import Config
from stc.data.dataset import Dataset
from stc.data.volumes import LabelledVolume, LinkedSection
from stc.errors import InputError
from stc.fragments.alignment import match, membrane_pattern
from stc.fragments.downsampled import Crop, moved, sampled, stride_for
from stc.fragments.linker import KINDS, Linker, link_features, net_inputs, predict_changes
from stc.fragments.links import FURTHEST, windows_of
from stc.fragments.overlaps import Overlaps
from stc.models.folder import read_info
from stc.models.parts import ModelParts
from stc.pipeline.context import lender_for, linker_for
from stc.pipeline.measuring import downsampled
from stc.pipeline.method import segment_in_memory
from stc.project.plan import Section
from stc.training.crops import CropModule, Example
from stc.training.edges import BASE_WEIGHT, LARGE, MOST_EXAMPLES, Examples, fitted
from stc.training.nets import fit_net
from stc.training.recipe import Recipe
from stc.training.volumes import fit_volumetric

MOST_PIXELS = 20 * 10**6  # of the downsampled sections that are learnt from; more would only take longer
DISTANCES = (1, 1, 2, 3)  # the net's pairs lie so many sections apart, in turn, so that it learns to bridge
BLIND = 7  # one pair in this many is shown without its images, so that the linker can do without
ADAPTING_STEPS, ADAPTING_RATE = 600, 1e-3
BASE_LINKS = 5 * BASE_WEIGHT  # a pair of sections has many more overlaps than a section has boundaries

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Pair:
    """One window of two sections, aligned."""

    crops: tuple[Crop, Crop]
    ids: tuple[np.ndarray, np.ndarray]
    distance: float  # nm


Windows = dict[int, list[tuple[Crop, np.ndarray]]]  # by a section's number: each window, and its true ids


def with_linker(
    parts: ModelParts, dataset: Dataset, recipe: Recipe, unseen: Mapping[str, ModelParts] | None = None
) -> ModelParts:
    """Without 3D ids, a model keeps what its base has learnt of them. Isotropic ones teach both 3D parts.

    `unseen` has for some labs a model that has not seen them. The linker learns from its maps too.
    """
    base = recipe.base
    linker, volumetric = (base.linker, base.volumetric) if base else (None, None)
    parts = replace(parts, linker=linker, volumetric=volumetric)
    if cubic := [volume for volume in dataset.volumes if volume.is_isotropic]:
        log.info("Learning from the volume in 3D, as its voxels are isotropic.")
        parts = replace(parts, volumetric=fit_volumetric(parts.moved_to(recipe.device), cubic, recipe))
    if dataset.volumes:
        log.info("Learning to link.")
        lenders = [] if linker else [lender_for(max(volume.thickness for volume in dataset.volumes))]
        lenders += ["cnn-fib"] if cubic and not volumetric else []
        credits = [read_info(name)["credit"] for name in lenders if not recipe.scratch]
        credits += [base.info.get("link_base_credit", "")] if base else []
        info = parts.info | {"link_base_credit": " ".join(dict.fromkeys(filter(None, credits)))}
        parts = replace(
            parts,
            linker=fit_linker(parts.moved_to(recipe.device), dataset.volumes, recipe, unseen or {}),
            info=info,
        )
    return parts


def fit_linker(
    parts: ModelParts, volumes: list[LabelledVolume], recipe: Recipe, unseen: Mapping[str, ModelParts]
) -> Linker:
    """The net learns from each volume's first sections, the classifier from its verdicts on the rest."""
    for_net: list[Pair] = []
    for_classifier: list[Pair] = []
    for volume in volumes:
        pixels = MOST_PIXELS // len(volumes) * stride_for(volume.pixel_size) ** 2
        most = max(pixels // volume.sections[0].ids.size, 4)
        teachers = [parts, *([unseen[volume.lab].moved_to(recipe.device)] if volume.lab in unseen else [])]
        for pairs, part in zip((for_net, for_classifier), volume.parted(), strict=True):
            for teacher in teachers:
                pairs += _pairs(_segmented(teacher, part[-most:]), volume.thickness)
    if not for_net or not for_classifier:
        raise InputError("data.link=true finds no neighbouring sections that match. Align them first.")
    base = (
        None
        if recipe.scratch
        else linker_for(recipe.base or parts, "", max(each.thickness for each in volumes))
    )
    schedule = recipe.linker
    if base and not unseen:  # a linker for all tissues has more to learn than to adapt
        schedule = replace(schedule, steps=min(schedule.steps, ADAPTING_STEPS), rate=ADAPTING_RATE)
    data = CropModule([*map(_layers, for_net)], [], KINDS, schedule, recipe.seed)
    loggers, start = recipe.log.lightning_loggers(), base.net if base else None
    net = fit_net("linker", data, recipe.checkpoints, recipe.one_device, loggers, start)[0]

    met = []
    for pair in for_classifier:
        overlaps = Overlaps.of(*pair.crops)
        changes = predict_changes(net, *pair.crops, pair.distance)
        features = link_features(overlaps, *pair.crops, changes, pair.distance)
        features = {name: features[name] for name in base.classifier.features} if base else features
        met.append(_examples(pair, overlaps, features))
    examples = Examples.pooled(met, MOST_EXAMPLES, recipe.seed)
    evidence = min(int(examples.apart.sum()), int((~examples.apart).sum()))
    if not evidence and not base:
        raise InputError("The 3D ids hold too few neurons to learn linking from. Leave out learning.scratch.")
    if not evidence and base:
        return Linker(net, base.classifier)
    own = fitted(examples, recipe.trees, recipe.seed)
    if not base or unseen:
        return Linker(net, own)
    return Linker(net, own.mixed_with(base.classifier, BASE_LINKS / (BASE_LINKS + evidence)))


def _segmented(parts: ModelParts, sections: list[LinkedSection]) -> Windows:
    found: Windows = {}
    for each in tqdm(sections, "Fragments", unit="section", leave=False, disable=None):
        image, its_map = (page and Section(page.stack, page.z) for page in (each.image, each.map))
        section = replace(its_map, raw=image) if its_map else image
        assert section
        if not its_map and parts.classifier == "maps":
            raise InputError("A maps model learns linking from your maps. Name them with data.maps=PATH.")
        coarse = downsampled(segment_in_memory(parts, "", [section], Config(link=True)).context, 0)
        ids, windows = sampled(each.ids, coarse.stride), windows_of(coarse.shape)
        found[each.number] = [
            (Crop(*map(spilled, vars(coarse.crop(window)).values())), ids[window])
            for window in map(windows.outer, range(len(windows)))
        ]
    return found


def _pairs(sections: Windows, thickness: float) -> list[Pair]:
    """Each section with the one before it, and with one further back."""
    pairs: list[Pair] = []
    for index, (number, ours) in enumerate(sections.items()):
        for back in sorted({1, DISTANCES[index % len(DISTANCES)]}):
            theirs = sections.get(number - back, []) if back == 1 or back * thickness <= FURTHEST else []
            for (crop, ids), (other, other_ids) in zip(ours, theirs, strict=False):
                fit = match(membrane_pattern(crop), membrane_pattern(other))
                other, other_ids = other.shifted(fit.shift), moved(other_ids, fit.shift)
                if fit.found and np.all([ids, crop.fragments, other_ids, other.fragments], axis=0).any():
                    if len(pairs) % BLIND == BLIND - 1:
                        crop, other = (replace(each, image=0 * each.image) for each in (crop, other))
                    if index % 2:  # a stack may be cut from either end
                        crop, other, ids, other_ids = other, crop, other_ids, ids
                    pairs.append(Pair((crop, other), (ids, other_ids), back * thickness))
    return pairs


def _layers(pair: Pair) -> Example:
    first, second = (ids * (crop.fragments > 0) for crop, ids in zip(pair.crops, pair.ids, strict=True))
    labelled = (first > 0) & (second > 0)
    targets = [labelled & (first != second), labelled & (first == second)]
    return Example(
        spilled(np.concatenate([net_inputs(*pair.crops, pair.distance), targets], dtype=np.float32))
    )


def _examples(pair: Pair, overlaps: Overlaps, features: dict[str, np.ndarray]) -> Examples:
    """An overlap weighs the root of its labelled pixels, as its cost will."""
    neurons = []
    for crop, ids, fragments in zip(pair.crops, pair.ids, overlaps.pairs.T, strict=True):
        distinct, dense = np.unique(np.r_[0, ids.ravel()], return_inverse=True)
        main = main_neurons(crop.fragments, dense[1:].reshape(ids.shape))
        neurons.append(distinct[main][fragments])
    weights = np.sqrt(overlaps.sums((pair.ids[0] > 0) & (pair.ids[1] > 0)).clip(max=LARGE))
    kept, rows = weights > 0, np.column_stack([*features.values()]).astype(np.float32)
    return Examples(tuple(features), rows[kept], weights[kept], (neurons[0] != neurons[1])[kept])
