"""The first stage: a pixel classifier, and its maps of the densely labelled sections."""

import logging
from dataclasses import replace

import numpy as np
from tqdm import tqdm

from stc.arrays.samples import Sample
from stc.arrays.trees import Forest
from stc.classifiers.forest import fit_forest, forest_map
from stc.classifiers.unet import UNet
from stc.data.dataset import Dataset, LabelledSection
from stc.data.spill import spilled
from stc.data.strokes import simulate_strokes
from stc.methods.pipeline import classify
from stc.training.blocks import cut, is_labelled
from stc.training.crops import Layers, Schedule, Sections, targets
from stc.training.nets import fit_net
from stc.training.recipe import Recipe

log = logging.getLogger(__name__)
PAINTED = 3  # sections on which strokes are simulated


def samples_of(sections: list[LabelledSection]) -> list[Sample]:
    return [Sample(np.asarray(s.probabilities), s.image, np.asarray(s.truth)) for s in sections]


def with_maps(classifier: UNet | Forest, sections: list[LabelledSection]) -> list[LabelledSection]:
    return [
        replace(section, probabilities=spilled(classify(classifier, np.asarray(section.image)).cpu().numpy()))
        for section in tqdm(sections, "Maps", unit="section", leave=False, disable=None)
    ]


def hold_out(sections: list[LabelledSection]) -> tuple[list[LabelledSection], list[LabelledSection]]:
    """Sets aside the last fifth of the dense sections; of a single section, its last quarter."""
    dense = [section for section in sections if section.truth is not None]
    painted = [section for section in sections if section.truth is None]
    if len(sections) == len(dense) == 1:
        row = dense[0].shape[0] * 3 // 4
        top, bottom = (cut(dense[0], np.s_[rows, :]) for rows in (slice(row), slice(row, None)))
        return ([top], [bottom]) if is_labelled(top) and is_labelled(bottom) else (dense, [])
    kept = len(dense) - -(-len(dense) // 5)
    return painted + dense[:kept], dense[kept:]


def fit_cnn(
    dataset: Dataset, recipe: Recipe, start: UNet | None, name: str = "cnn"
) -> tuple[UNet, UNet, list[LabelledSection]]:
    """The CNN, its state before it saw the held-out sections, and those sections.

    A CNN's maps of its own training sections are too clean to teach the later stages anything.
    """
    seen, held_out = (dataset.train, dataset.validation) if dataset.validation else hold_out(dataset.train)
    schedule = replace(recipe.cnn, finish=0) if dataset.validation else recipe.cnn
    data, loggers = _images(seen, held_out, schedule, recipe.seed), recipe.log.lightning_loggers()
    net, held_out_net = fit_net(name, data, recipe.checkpoints, recipe.trainer, loggers, start)
    return net, held_out_net, held_out or [section for section in seen if section.truth is not None]


def _images(
    seen: list[LabelledSection], held_out: list[LabelledSection], schedule: Schedule, seed: int
) -> Sections:
    def layers(s: LabelledSection) -> Layers:
        channels = [np.asarray(s.image)[None], targets(s.strokes, s.truth, schedule.stress)]
        return Layers(spilled(np.concatenate(channels)), s.stack)

    return Sections([*map(layers, seen)], [*map(layers, held_out)], ["image"], schedule, seed)


def fit_pixel_forest(sections: list[LabelledSection], recipe: Recipe) -> Forest:
    painted = [(np.asarray(s.image), s.strokes) for s in sections if s.strokes is not None]
    dense, rng = [s for s in sections if s.truth is not None][:PAINTED], np.random.default_rng(recipe.seed)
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
                scattered = np.where(truth > 0, 2, 1) * (rng.random(truth.shape) < share)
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
                replace(s, probabilities=net.predict(np.asarray(s.image)[None], mirror=False).cpu().numpy())
                for s in pupils
            ]
    mixed += [replace(section, image=None) for section in mixed]
    return [mixed[index] for index in rng.permutation(len(mixed))]
