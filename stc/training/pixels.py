"""The first stage: a pixel classifier, and its maps of the densely labelled sections."""

import logging
import math
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from stc.arrays.channels import CLEFT, MEMBRANE, MITOCHONDRION
from stc.arrays.samples import Sample
from stc.arrays.spill import spilled
from stc.arrays.trees import Forest
from stc.data.dataset import Dataset, LabelledSection
from stc.data.strokes import membrane_weight, simulate_strokes
from stc.migrations.ensemble import Ensemble
from stc.models.parts import classify
from stc.nets.forest import fit_forest, forest_map
from stc.nets.unet import UNet
from stc.training.blocks import cut
from stc.training.crops import CropModule, Example, Schedule
from stc.training.nets import fit_net
from stc.training.recipe import Recipe
from stc.training.targets import even_targets, implied_targets, mask_targets, membrane_targets
from stc.training.variety import cut_out_mitochondria

log = logging.getLogger(__name__)
LEAST_STRIP = 8  # px
PAINTED = 3  # sections on which strokes are simulated
SPARSE = 0.25  # the share of a section under which a mask's labelled pixels count as strokes
ON_CLEFTS = 0.25  # the share of the crops that are placed on a synapse


def samples_of(sections: list[LabelledSection]) -> list[Sample]:
    return [Sample(np.asarray(s.probabilities), s.image, np.asarray(s.truth)) for s in sections]


def with_maps(classifier: UNet | Ensemble | Forest, sections: list[LabelledSection]) -> list[LabelledSection]:
    return [
        replace(
            section,
            probabilities=spilled(
                classify(classifier, np.asarray(section.image))[:, 0].mean(0).cpu().numpy()
            ),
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


def fit_cnn(
    dataset: Dataset, recipe: Recipe, start: UNet | None = None, name: str = "cnn"
) -> tuple[UNet, UNet, list[LabelledSection]]:
    """Returns the CNN, its state before it saw the held-out sections, and those sections.

    A CNN's maps of its own training sections are too clean to teach the later stages anything.
    """
    seen, held_out = (dataset.train, dataset.validation) if dataset.validation else hold_out(dataset.train, 1)
    schedule = replace(recipe.cnn, finish=0) if dataset.validation else recipe.cnn
    data, loggers = image_crops(seen, held_out, schedule, recipe.seed), recipe.log.lightning_loggers()
    return *fit_net(name, data, recipe.checkpoints, recipe.trainer, loggers, start), held_out


def image_crops(
    seen: list[LabelledSection], held_out: list[LabelledSection], schedule: Schedule, seed: int
) -> CropModule:
    """Prepares the sections for a CNN, with all the channels that they have labels for."""
    boost = membrane_weight([s.strokes for s in (*seen, *held_out) if s.strokes is not None])
    training, validation = (
        [
            layers_of(section, targets_of(section, schedule.general, schedule.stress, boost))
            for section in part
        ]
        for part in (seen, held_out)
    )
    # Even membranes are too thin to part the neurons of a validation crop.
    is_dense = all(section.truth is not None for section in held_out) and not schedule.general
    mitochondria = cut_out_mitochondria(seen) if schedule.general else ()
    return CropModule(training, validation, ["image"], schedule, seed, is_dense, mitochondria)


def targets_of(
    section: LabelledSection, is_general: bool, stress: float, boost: float
) -> dict[str, np.ndarray]:
    """Returns the targets of each channel. `boost` multiplies the weight of strokes on membranes."""
    found = implied_targets(section.truth, section.masks.get(MITOCHONDRION)) if is_general else {}
    if section.truth is not None and is_general:
        found[MEMBRANE] = even_targets(section.truth, np.asarray(section.image))
    elif section.truth is not None:
        found[MEMBRANE] = membrane_targets(None, section.truth, stress)
    elif section.strokes is not None:
        found[MEMBRANE] = membrane_targets(section.strokes, None) * np.array([[[boost]], [[1]]], np.float32)
    return found | {channel: mask_targets(channel, mask) for channel, mask in section.masks.items()}


def layers_of(section: LabelledSection, targets: dict[str, np.ndarray]) -> Example:
    """Most crops would miss the strokes, the clefts or a few mitochondria, so some are placed on those."""
    foci, focus = None, 1.0
    strokes = [mask >= 0 for mask in section.masks.values() if (mask >= 0).mean() < SPARSE]
    if strokes := strokes + ([] if section.strokes is None else [section.strokes > 0]):
        foci, focus = np.flatnonzero(np.any(strokes, axis=0)), 1.0 if section.truth is None else 0.5
    elif section.truth is None:
        foci = np.flatnonzero(np.any([mask > 0 for mask in section.masks.values()], axis=0))
    elif CLEFT in section.masks:
        foci, focus = np.flatnonzero(section.masks[CLEFT] > 0), ON_CLEFTS
    pixels = spilled(np.concatenate([np.asarray(section.image)[None], *targets.values()], dtype=np.float32))
    return Example(pixels, [*targets], section.stack, section.share, foci, focus)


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
            data = image_crops(
                teachers, [], replace(recipe.refiner, steps=max(1, steps), stress=stress), recipe.seed
            )
            net = fit_net("mix", data, recipe.checkpoints, recipe.one_device)[0]
            mixed += [
                replace(s, probabilities=net.views(np.asarray(s.image)[None])[0, 0].cpu().numpy())
                for s in pupils
            ]
    mixed += [replace(section, image=None) for section in mixed]
    return [mixed[index] for index in rng.permutation(len(mixed))]
