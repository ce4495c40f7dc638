"""Runs with one part left out. Whatever the change affects is fitted again."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from stc.arrays.samples import Sample, spread_crops
from stc.config import Config
from stc.data.dataset import Dataset, LabelledSection
from stc.export.report.study import MethodRun
from stc.models.parts import ModelParts
from stc.training import baselines, pixels
from stc.training.comparison import segment, test_samples
from stc.training.paper import fit_paper
from stc.training.recipe import Recipe
from stc.training.refining import refined
from stc.training.run import fit_stc

PAPER, STC = Config("paper"), Config("stc")
SHORT = 4  # the CNNs that are compared train for this fraction of the steps


def of_methods(
    maps: str, parts: ModelParts, fits: list[Sample], tests: list[Sample], recipe: Recipe
) -> list[MethodRun]:
    """The paper's ablations, then ours."""
    few = spread_crops(fits, recipe.sections)

    def run(name: str, options: Config, shown: list[Sample] = tests, **refitted: object) -> MethodRun:
        return MethodRun(maps, name, segment(replace(parts, **refitted), shown, options))  # type: ignore[arg-type]

    runs = [
        run(
            "paper, no Eq. 7",
            replace(PAPER, continuity=False),
            paper=fit_paper(few, recipe, "no_eq_7", continuity=False),
        ),
        run("paper, no node term", PAPER, paper=fit_paper(few, recipe, "no_nodes", nodes=False)),
        run("paper, from one section", PAPER, paper=fit_paper(few[:1], recipe, "one_section")),
        run("stc, no cycle inequalities", replace(STC, continuity=False)),  # no fit runs the multicut
    ]
    if refiner := parts.stc.refiner:
        runs.append(run("stc, no refiner", STC, stc=fit_stc(None, fits, recipe)))
        # Any method gains from a better map. These runs show how much of our lead is the refiner's.
        few, better = refined(refiner, few), refined(refiner, tests)
        runs += [
            run(
                "threshold, refined map", Config("threshold"), better, threshold=baselines.fit_threshold(few)
            ),
            run("gala, refined map", Config("gala"), better, gala=baselines.fit_gala(few, recipe.seed)),
            run("paper, refined map", PAPER, better, paper=fit_paper(few, recipe, "refined")),
        ]
    return runs


def of_cnn_training(parts: ModelParts, dataset: Dataset, recipe: Recipe) -> list[MethodRun]:
    """Shortly trained CNNs, on the test sections and on degraded copies of them."""
    rng = np.random.default_rng(recipe.seed)
    damaged = replace(dataset, test=[degraded(section, rng) for section in dataset.test])
    short = replace(recipe.cnn, steps=max(1, recipe.cnn.steps // SHORT))
    runs = []
    for name, schedule in (("stc", short), ("stc, no augmentation", replace(short, augment=False))):
        net, held_out_net, held_out = pixels.fit_cnn(dataset, replace(recipe, cnn=schedule), None, "short")
        fits = pixels.samples_of(pixels.with_maps(held_out_net, held_out or dataset.train))
        model = replace(parts, pixels=net, stc=fit_stc(None, fits, recipe))
        for maps, sections in (("short cnn", dataset), ("short cnn, degraded", damaged)):
            runs.append(MethodRun(maps, name, segment(model, test_samples(model, sections), STC)))
    return [MethodRun("cnn", "stc, short training", runs[0].pairs), *runs]


def degraded(section: LabelledSection, rng: np.random.Generator) -> LabelledSection:
    """Out of focus and noisy, as from another microscope."""
    image = ndimage.gaussian_filter(np.asarray(section.image), 1.5)
    image += rng.normal(0, 0.5, image.shape)
    return replace(section, image=(image - image.mean()) / image.std())
