"""The first stage: a pixel classifier, and its maps of the densely labelled sections."""

import copy
import logging
import math
from dataclasses import replace

import numpy as np
from scipy import ndimage
from tqdm import tqdm

from stc.arrays.samples import Sample
from stc.arrays.spill import spilled
from stc.arrays.trees import Forest
from stc.data.dataset import Dataset, LabelledSection
from stc.data.strokes import FAIR_ODDS, held_to, membrane_weight, odds_of, simulate_strokes
from stc.models.parts import classify
from stc.nets.ensemble import Ensemble
from stc.nets.forest import fit_forest, forest_map
from stc.nets.unet import UNet
from stc.training.blocks import cut, is_labelled
from stc.training.crops import Layers, Schedule, Sections, targets
from stc.training.nets import fit_net
from stc.training.recipe import Recipe
from stc.training.variety import even_targets

log = logging.getLogger(__name__)
FEW = 4  # dense sections; fine-tuning cannot spare a whole one of so few
LEAST_STRIP = 8  # px
ONE_IN, LEAST_STROKES = 4, 8  # strokes of a kind: how many are held out, and from how many on
PAINTED = 3  # sections on which strokes are simulated
MOST_TEMPERING = 2.0  # a net learns few strokes by heart, whatever their odds; and a timid map merges neurons


def samples_of(sections: list[LabelledSection]) -> list[Sample]:
    return [Sample(np.asarray(s.probabilities), s.image, np.asarray(s.truth)) for s in sections]


def with_maps(classifier: UNet | Ensemble | Forest, sections: list[LabelledSection]) -> list[LabelledSection]:
    return [
        replace(
            section,
            probabilities=spilled(classify(classifier, np.asarray(section.image)).mean(0).cpu().numpy()),
        )
        for section in tqdm(sections, "Maps", unit="section", leave=False, disable=None)
    ]


def at_most(sections: list[LabelledSection], pixels: int) -> list[LabelledSection]:
    """An even spread of the sections that holds about so many pixels."""
    count = min(
        len(sections), max(2, pixels * len(sections) // max(sum(math.prod(s.shape) for s in sections), 1))
    )
    return [sections[index] for index in np.linspace(0, len(sections) - 1, count).round().astype(int)]


def hold_out(
    sections: list[LabelledSection], few: int
) -> tuple[list[LabelledSection], list[LabelledSection]]:
    """Sets aside the last fifth of the dense sections, or of `few` or fewer the last quarter of each."""
    dense = [section for section in sections if section.truth is not None]
    painted = [section for section in sections if section.truth is None]
    if len(dense) > few:
        kept = len(dense) - -(-len(dense) // 5)
        return painted + dense[:kept], dense[kept:]
    seen, held_out = painted, []
    for section in dense:
        labelled = (np.asarray(section.truth) > 0).sum(1).cumsum()  # the labels may fill only a box
        row = int(np.searchsorted(labelled, labelled[-1] * 3 / 4))
        if min(row, len(labelled) - row) < LEAST_STRIP or not 0 < labelled[row - 1] < labelled[-1]:
            seen.append(section)
        else:
            seen.append(cut(section, np.s_[:row, :]))
            held_out.append(cut(section, np.s_[row:, :]))
    return seen, held_out


def hold_out_strokes(sections: list[LabelledSection]) -> tuple[list[LabelledSection], list[LabelledSection]]:
    """Sets aside every fourth stroke of each kind, if there are enough of both."""
    seen, held_out, counts = [], [], np.zeros(2, int)
    for section in sections:
        strokes = np.asarray(section.strokes)
        is_held = np.zeros(strokes.shape, bool)
        for kind in (0, 1):
            numbers, count = ndimage.label(strokes == kind + 1, np.ones((3, 3)))
            is_held |= (numbers > 0) & ((numbers + counts[kind]) % ONE_IN == 0)
            counts[kind] += count
        seen.append(replace(section, strokes=strokes * ~is_held))
        held_out.append(replace(section, strokes=strokes * is_held))
    if counts.min() < LEAST_STROKES:
        return sections, []
    return [*filter(is_labelled, seen)], [*filter(is_labelled, held_out)]


def fit_cnn(
    dataset: Dataset, recipe: Recipe, start: UNet | None, name: str = "cnn"
) -> tuple[UNet, UNet, list[LabelledSection]]:
    """The CNN, its state before it saw the held-out sections, and those sections.

    A CNN's maps of its own training sections are too clean to teach the later stages anything.
    """
    seen, held_out = dataset.train, dataset.validation
    is_painted = all(section.truth is None for section in seen)
    if not held_out:
        seen, held_out = (
            hold_out_strokes(seen) if is_painted and start else hold_out(seen, FEW if start else 1)
        )
    schedule = replace(recipe.cnn, finish=0) if dataset.validation else recipe.cnn
    teacher = recipe.base.pixels if is_painted and start and recipe.base else None
    data = _images(with_maps(teacher, seen) if teacher else seen, held_out, schedule, recipe.seed)
    loggers = recipe.log.lightning_loggers()
    net, held_out_net = fit_net(name, data, recipe.checkpoints, recipe.trainer, loggers, start)
    if is_painted:
        net = tempered(net, [np.asarray(section.strokes) for section in dataset.train])
    return net, held_out_net, held_out


def tempered(net: UNet, strokes: list[np.ndarray]) -> UNet:
    """Strokes that favour membranes teach a bold map, and no edge classifier can be refitted to it."""
    excess = np.clip(odds_of(strokes) / FAIR_ODDS, 1, MOST_TEMPERING)
    net = copy.deepcopy(net)
    assert net.head.bias is not None
    net.head.bias.data -= math.log(excess)
    return net


def _images(
    seen: list[LabelledSection], held_out: list[LabelledSection], schedule: Schedule, seed: int
) -> Sections:
    boost = membrane_weight([s.strokes for s in (*seen, *held_out) if s.strokes is not None])

    def layers(s: LabelledSection) -> Layers:
        is_even = schedule.general and s.truth is not None
        weights = (
            even_targets(np.asarray(s.truth)) if is_even else targets(s.strokes, s.truth, schedule.stress)
        )
        strokes = None if s.truth is not None else np.asarray(s.strokes)
        if strokes is not None:
            weights[0] *= boost
            if s.probabilities is not None:
                weights = held_to(np.asarray(s.probabilities), weights)
        return Layers(spilled(np.concatenate([np.asarray(s.image)[None], weights])), s.stack, strokes)

    is_dense = all(section.truth is not None for section in held_out)
    return Sections([*map(layers, seen)], [*map(layers, held_out)], ["image"], schedule, seed, is_dense)


def fit_pixel_forest(sections: list[LabelledSection], recipe: Recipe) -> Forest:
    painted = [(np.asarray(s.image), s.strokes) for s in sections if s.strokes is not None]
    dense, rng = [s for s in sections if s.truth is not None], np.random.default_rng(recipe.seed)
    stacks = dict.fromkeys(section.stack for section in dense)
    dense = [s for stack in stacks for s in [s for s in dense if s.stack == stack][:PAINTED]]
    if dense and not painted:
        names = ", ".join(dict.fromkeys(section.name for section in dense))
        log.info(
            "There are no strokes, so some are simulated from the truth, on 2%% of the pixels of %s.", names
        )
    if len(painted) < PAINTED:
        painted += [(np.asarray(s.image), simulate_strokes(np.asarray(s.truth), rng)) for s in dense]
    return fit_forest(painted, recipe.trees, recipe.seed)


def mixed_maps(sections: list[LabelledSection], recipe: Recipe) -> list[LabelledSection]:
    """Each section several times, with the maps of classifiers that have not seen it, good and poor.

    Each map comes once with its image and once without, as users' maps do.
    """
    rng = np.random.default_rng(recipe.seed)
    halves = sections[: len(sections) // 2], sections[len(sections) // 2 :]
    mixed = []
    for teachers, pupils in (halves, halves[::-1]):
        for share, balanced in ((0.002, True), (0.02, True), (0.004, False), (0.02, False)):
            painted = []
            for index in rng.permutation(len(teachers))[:PAINTED]:
                image, truth = np.asarray(teachers[index].image), np.asarray(teachers[index].truth)
                scattered = (np.sign(truth) + 1) * (rng.random(truth.shape) < share)
                painted.append((image, simulate_strokes(truth, rng, share) if balanced else scattered))
            forest = fit_forest(painted, recipe.trees, recipe.seed)
            chosen = (pupils[index] for index in rng.permutation(len(pupils))[: -(-len(pupils) // 2)])
            mixed += [replace(s, probabilities=forest_map(forest, np.asarray(s.image))) for s in chosen]
        for steps, stress in ((recipe.refiner.steps // 20, 3.0), (recipe.refiner.steps // 5, 0.0)):
            data = _images(
                teachers, [], replace(recipe.refiner, steps=max(1, steps), stress=stress), recipe.seed
            )
            net = fit_net("mix", data, recipe.checkpoints, recipe.one_device)[0]
            mixed += [
                replace(s, probabilities=net.views(np.asarray(s.image)[None])[0].cpu().numpy())
                for s in pupils
            ]
    mixed += [replace(section, image=None) for section in mixed]
    return [mixed[index] for index in rng.permutation(len(mixed))]
