"""Trains one model for every tissue, from the stacks of several labs.

On the tissue that it has learnt, a net's maps are far cleaner than a new user's will be. So the labs are
dealt into groups, a shorter net is trained without each group, and the edge classifier also learns from its
maps of that group.
"""

import logging
import statistics
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace
from itertools import chain

from stc.arrays.samples import SIDE, Sample, spread_crops
from stc.data.dataset import Dataset, LabelledSection
from stc.fragments.levelling import levelled
from stc.graph.features import QUANTILES
from stc.methods.stc import Stc
from stc.models.folder import save_parts
from stc.models.parts import ModelParts
from stc.nets.unet import UNet
from stc.training import pixels, validation
from stc.training.baselines import fit_other_methods
from stc.training.edges import fit_edge_classifier
from stc.training.linking import with_linker
from stc.training.nets import goes_on_alone
from stc.training.recipe import Recipe

log = logging.getLogger(__name__)
GROUPS = 3  # each costs a net
LEVEL = 0.85  # about that of a net's maps on the tissue that it knows
# Those of the map's heights and of the shapes. The image's lines and the width of ridges differ from lab to
# lab, and a classifier that reads them does worse on a new one.
FEATURES = (
    *("mean_height", *QUANTILES, "murkier_interior", "clearer_interior", "lower_floor", "higher_floor"),
    *("mean_rise", "lowest_rise", "log_length", "smaller_size", "larger_size"),
    *("length_to_width", "share_of_rim"),
)
CROPS = 2  # of each stack for the edge classifier, times `learning.sections`


def train(dataset: Dataset, recipe: Recipe) -> tuple[ModelParts, list[Sample]] | None:
    """Returns the model and the samples that its methods learnt from; None in DDP's further processes.

    The models that have not seen a group are saved beside it, as they show what a new lab can expect.
    """
    net = pixels.fit_cnn(dataset, recipe, recipe.base.net if recipe.base and recipe.init else None)[0]
    if not goes_on_alone():
        return None
    groups = groups_of_labs(dataset)
    nets = [fit_without(labs, dataset, replace(recipe, trainer=recipe.one_device)) for labs in groups]
    for fitted in (net, *nets):
        fitted.is_rounded = fitted.may_dither = True  # so that the later stages learn from the maps of a run
    unseen = [
        samples_by(own, [section for section in dataset.train if section.lab in labs], recipe)
        for own, labs in zip(nets, groups, strict=True)
    ]
    # The finished net is surer than any of those and must be believed, so most samples are its own maps.
    known = [pixels.samples_of(pixels.with_maps(net, [*map(_as_section, each[::2])])) for each in unseen]
    validated = [
        samples_by(net, [section for section in dataset.validation if section.lab in labs], recipe)
        for labs in groups
    ]
    by_group = [a[::2] + b + 2 * c for a, b, c in zip(unseen, known, validated, strict=True)]
    # Neither of the first two shortcuts costs such a net anything.
    info = {"links_unmirrored": True, "bfloat16": True, "may_dither": True, "general": True}
    others = fit_other_methods([*chain(*unseen)], recipe)

    def model(own: UNet, examples: Iterable[Sample]) -> ModelParts:
        examples = [
            each._replace(probabilities=levelled(each.probabilities[None], LEVEL)[0]) for each in examples
        ]
        stc = Stc(None, fit_edge_classifier(examples, None, recipe.trees, recipe.seed, FEATURES), LEVEL)
        about = info | validation.of_classifier(own, dataset.train)
        return ModelParts(own, stc, **others, pixel_size=dataset.pixel_size, uses_raw=True, info=about)

    left_out = [model(own, chain(*by_group[:n], *by_group[n + 1 :])) for n, own in enumerate(nets)]
    ratios = [validation.calibration(*each, 8) for each in zip(left_out, unseen, strict=True)]
    about = {
        "calibration": round(statistics.geometric_mean(ratios), 3),
        "data_pixel_size": dataset.native_size,
    }
    parts = model(net, samples := [*chain(*by_group)])
    calibrated = about | {"calibration": validation.calibration(parts, [*chain(*known, *validated)], 24)}
    by_lab = {lab: own for labs, own in zip(groups, left_out, strict=True) for lab in labs}
    parts = with_linker(parts, dataset, recipe, by_lab)
    for labs, each in zip(groups, left_out, strict=True):
        each = replace(each, linker=parts.linker, volumetric=parts.volumetric, info=each.info | about)
        save_parts(each, recipe.checkpoints.parent / "-".join(["without", *sorted(labs)]))
    return replace(parts, info=parts.info | calibrated), samples


def _as_section(sample: Sample) -> LabelledSection:
    return LabelledSection("", sample.image, truth=sample.truth)


def samples_by(net: UNet, sections: list[LabelledSection], recipe: Recipe) -> list[Sample]:
    """Returns as many crops of each stack, with the net's maps of them."""
    samples, count = [], CROPS * recipe.sections
    for name in dict.fromkeys(section.stack for section in sections if section.truth is not None):
        own = pixels.at_most([section for section in sections if section.stack == name], 2 * count * SIDE**2)
        samples += spread_crops(pixels.samples_of(pixels.with_maps(net, own)), count)
    return samples


def groups_of_labs(dataset: Dataset) -> list[list[str]]:
    """Deals the labs that have outlined neurons into groups with about the same share of the crops."""
    shares: Counter[str] = Counter()
    for section in {s.stack: s for s in dataset.train if s.lab and s.truth is not None}.values():
        shares[section.lab] += section.share  # type: ignore[assignment]
    groups: list[list[str]] = [[] for _ in range(min(GROUPS, len(shares)))]
    for lab, _ in shares.most_common():
        min(groups, key=lambda group: sum(shares[each] for each in group)).append(lab)
    return groups


def fit_without(labs: list[str], dataset: Dataset, recipe: Recipe) -> UNet:
    log.info("Training a net without the %s stacks.", " and ".join(labs))
    train, validation = (
        [s for s in part if s.lab not in labs] for part in (dataset.train, dataset.validation)
    )
    short = replace(recipe, cnn=replace(recipe.cnn, steps=recipe.left_out_steps))
    name = "-".join(["no", *labs])
    return pixels.fit_cnn(replace(dataset, train=train, validation=validation), short, name=name)[0]
