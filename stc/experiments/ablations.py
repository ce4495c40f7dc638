"""Runs with one part left out. Whatever the change affects is fitted again."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from stc import baselines
from stc.arrays.samples import Sample, spread_crops
from stc.classifiers.unet import UNet
from stc.data.dataset import Dataset, LabelledSection
from stc.methods.outline import Options
from stc.methods.pipeline import Pipeline
from stc.report.study import Run
from stc.training import pixels
from stc.training.comparison import segment, test_samples
from stc.training.ours import fit_ours
from stc.training.paper import fit_paper
from stc.training.recipe import Recipe
from stc.training.refining import refined

PAPER, OURS = Options("paper"), Options("stc")
SHORT = 8  # the CNNs that are compared train for this fraction of the steps


def of_methods(
    maps: str, pipeline: Pipeline, fits: list[Sample], tests: list[Sample], recipe: Recipe
) -> list[Run]:
    """The paper's ablations, then ours."""
    few = spread_crops(fits, recipe.sections)
    variants = {
        "paper, no Eq. 7": (pipeline, replace(PAPER, continuity=False)),
        "paper, no node term": (replace(pipeline, paper=fit_paper(few, recipe, "no_nodes", False)), PAPER),
        "paper, from one section": (
            replace(pipeline, paper=fit_paper(few[:1], recipe, "one_section")),
            PAPER,
        ),
        "stc, no Eq. 7": (pipeline, replace(OURS, continuity=False)),
        "stc, no walls": (replace(pipeline, ours=replace(pipeline.ours, wall_classifier=None)), OURS),
    }
    runs = [Run(maps, name, segment(model, tests, options)) for name, (model, options) in variants.items()]
    if isinstance(net := pipeline.pixels, UNet):
        single = [
            s._replace(probabilities=net.predict(np.asarray(s.image)[None], mirror=False).cpu().numpy())
            for s in tests
        ]
        runs.append(Run(maps, "stc, one view", segment(pipeline, single, OURS)))
    if refiner := pipeline.ours.refiner:
        plain = replace(pipeline, ours=fit_ours(None, fits, recipe, "no_refiner"))
        runs.append(Run(maps, "stc, no refiner", segment(plain, tests, OURS)))
        # Any method gains from a better map. These runs show how much of our lead is the refiner's.
        few, tests = refined(refiner, few), refined(refiner, tests)
        refitted = replace(
            pipeline,
            paper=fit_paper(few, recipe, "refined"),
            baselines={name: baselines.fit(name, few, recipe.seed) for name in ("threshold", "gala")},
        )
        for method in ("threshold", "gala", "paper"):
            runs.append(Run(maps, f"{method}, refined map", segment(refitted, tests, Options(method))))
    return runs


def of_cnn_training(pipeline: Pipeline, dataset: Dataset, recipe: Recipe) -> list[Run]:
    """Shortly trained CNNs, on the test sections and on degraded copies of them."""
    rng = np.random.default_rng(recipe.seed)
    damaged = replace(dataset, test=[degraded(section, rng) for section in dataset.test])
    short = replace(recipe.cnn, steps=max(1, recipe.cnn.steps // SHORT))
    schedules = {
        "stc": short,
        "stc, no augmentation": replace(short, augment=False),
        "stc, plain loss": replace(short, stress=0.0),
    }

    def run(maps: str, name: str, model: Pipeline, sections: Dataset) -> Run:
        return Run(maps, name, segment(model, test_samples(model, sections), OURS))

    clean, poor = [], []
    for number, (name, schedule) in enumerate(schedules.items()):
        net, honest, held_out = pixels.fit_cnn(
            dataset.train, replace(recipe, cnn=schedule), None, f"short_{number}"
        )
        fits = pixels.samples_of(pixels.with_maps(honest, held_out))
        model = replace(pipeline, pixels=net, ours=fit_ours(None, fits, recipe, f"short_{number}_stc"))
        clean.append(run("short cnn", name, model, dataset))
        poor.append(run("short cnn, degraded", name, model, damaged))
    briefly = Run("cnn", "stc, short training", clean[0].pairs)
    return [briefly, run("cnn, degraded", "stc", pipeline, damaged), *clean, *poor]


def degraded(section: LabelledSection, rng: np.random.Generator) -> LabelledSection:
    """Out of focus and noisy, as from another microscope."""
    image = ndimage.gaussian_filter(np.asarray(section.image), 1.5)
    image += rng.normal(0, 0.5, image.shape)
    return replace(section, image=(image - image.mean()) / image.std())
