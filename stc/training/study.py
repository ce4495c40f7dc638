"""Comparisons on the test sections: the one after each training, and the paper's study with its ablations."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from stc import baselines
from stc.classifiers.unet import UNet
from stc.methods.outline import METHODS, Options
from stc.pipeline import Pipeline
from stc.report import figures
from stc.report.study import Run, write_study
from stc.samples import Sample
from stc.training import stages
from stc.training.recipe import Log, Recipe
from stc.training.refining import refined
from stc.training.run import segment


def method_runs(maps: str, pipeline: Pipeline, tests: list[Sample]) -> list[Run]:
    return [
        Run(maps, method, segment(pipeline, tests, Options(method)), main=True) for method in METHODS[::-1]
    ]


def ablation_runs(
    maps: str, pipeline: Pipeline, fits: list[Sample], tests: list[Sample], recipe: Recipe
) -> list[Run]:
    """The paper's ablations, then ours. Whatever a change affects is fitted again, on `fits`."""
    paper, ours = Options("paper"), Options("stc")
    variants = {
        "paper, no Eq. 7": (pipeline, replace(paper, continuity=False)),
        "paper, no node term": (
            replace(pipeline, paper=stages.fit_paper(fits, recipe, "no_nodes", nodes=False)),
            paper,
        ),
        "paper, from one section": (
            replace(pipeline, paper=stages.fit_paper(fits[:1], recipe, "one_section")),
            paper,
        ),
        "stc, no Eq. 7": (pipeline, replace(ours, continuity=False)),
        "stc, no walls": (replace(pipeline, ours=replace(pipeline.ours, wall_classifier=None)), ours),
    }
    runs = [
        Run(maps, name, segment(variant, tests, options)) for name, (variant, options) in variants.items()
    ]
    if isinstance(net := pipeline.pixels, UNet):
        single = [
            Sample(net.predict(np.asarray(image)[None]).cpu().numpy(), image, truth)
            for _, image, truth in tests
        ]
        runs.append(Run(maps, "stc, no flips", segment(pipeline, single, ours)))
    if refiner := pipeline.ours.refiner:
        plain = replace(pipeline, ours=stages.fit_ours(None, fits, recipe, "no_refiner"))
        runs.append(Run(maps, "stc, no refiner", segment(plain, tests, ours)))
        # Any method gains from a better map. These runs show how much of our lead is the refiner's.
        fits, tests = refined(refiner, fits), refined(refiner, tests)
        refitted = replace(
            pipeline,
            paper=stages.fit_paper(fits, recipe, "refined"),
            baselines={name: baselines.fit(name, fits, recipe.seed) for name in ("threshold", "gala")},
        )
        for method in ("threshold", "gala", "paper"):
            runs.append(Run(maps, f"{method}, refined map", segment(refitted, tests, Options(method))))
    return runs


def show_section(maps: str, pipeline: Pipeline, sample: Sample, folder: Path, log: Log) -> None:
    """The six-panel overview and the priors of the published method, and both methods as overlays."""
    probabilities, image, truth = sample
    outline = pipeline.outline(probabilities, image, Options("paper"), stages=True)
    labels = ndimage.label(~outline.membranes)[0]
    drawn = {
        f"overview_{maps}": figures.overview(image, probabilities, outline.stages, labels),
        f"priors_{maps}": figures.priors(outline.stages["edge_prior"], outline.stages["region_prior"]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in drawn.items():
        figure.savefig(folder / f"{name}.png", dpi=150)
        log.figure(name, figure)
    overlays = {"truth": truth, "paper": labels, "stc": segment(pipeline, [sample], Options())[0][1]}
    log.masks(f"section_{maps}", -probabilities if image is None else image, overlays)


def compare(runs: list[Run], folder: Path, log: Log) -> list[dict[str, Any]]:
    rows, drawn = write_study(runs, folder)
    log.table("comparison", rows)
    for name, figure in drawn.items():
        log.figure(name, figure)
    return rows
