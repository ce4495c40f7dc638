"""Runs the methods on the test sections, and shows how they compare."""

import logging
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from stc.arrays.labels import neurons_of
from stc.arrays.samples import Sample
from stc.config import METHODS, Config
from stc.data.dataset import Dataset
from stc.export.report import figures
from stc.export.report.study import MethodRun, write_study
from stc.models.parts import ModelParts
from stc.training.pixels import samples_of, with_maps
from stc.training.recipe import Log
from stc.training.saving import save_scores

HEADLINE = ("rand_error", "voi", "ted")

log = logging.getLogger(__name__)


def test_samples(parts: ModelParts, dataset: Dataset) -> list[Sample]:
    """The test sections with their maps; none if the data has no maps for a model that needs them."""
    if parts.pixels:
        return samples_of(with_maps(parts.pixels, dataset.test))
    return samples_of([section for section in dataset.test if section.probabilities is not None])


def segment(parts: ModelParts, samples: list[Sample], options: Config) -> list[tuple[np.ndarray, np.ndarray]]:
    """(truth, labels) for each sample."""
    return [
        (s.truth, neurons_of(parts.outline(s.probabilities, s.image, options).membranes))
        for s in tqdm(samples, options.method, unit="section", leave=False, disable=None)
    ]


def method_runs(maps: str, parts: ModelParts, tests: list[Sample]) -> list[MethodRun]:
    return [
        MethodRun(maps, method, segment(parts, tests, Config(method)), main=True) for method in METHODS[::-1]
    ]


def show_section(maps: str, parts: ModelParts, sample: Sample, folder: Path, tracker: Log) -> None:
    """The six-panel overview and the priors of the published method, and both methods as overlays."""
    probabilities, image, truth = sample
    outline = parts.outline(probabilities, image, Config("paper"), stages=True)
    labels = neurons_of(outline.membranes)
    drawn = {
        f"overview_{maps}": figures.overview(image, probabilities, outline.stages, labels),
        f"priors_{maps}": figures.priors(outline.stages["edge_prior"], outline.stages["region_prior"]),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in drawn.items():
        figure.savefig(folder / f"{name}.png", dpi=150)
        tracker.figure(name, figure)
    overlays = {"truth": truth, "paper": labels, "stc": segment(parts, [sample], Config())[0][1]}
    tracker.masks(f"section_{maps}", -probabilities if image is None else image, overlays)


def compare(runs: list[MethodRun], folder: Path, tracker: Log) -> list[dict[str, Any]]:
    rows, drawn = write_study(runs, folder)
    tracker.table("comparison", rows)
    for name, figure in drawn.items():
        tracker.figure(name, figure)
    return rows


def score(parts: ModelParts, dataset: Dataset, folder: Path, tracker: Log) -> None:
    """Runs every method of a saved model on the test sections, and records the scores in its folder."""
    if not (tests := test_samples(parts, dataset)):
        log.info("There is no test section, so the model has no scores.")
        return
    show_section(parts.classifier, parts, tests[0], folder / "results", tracker)
    runs = method_runs(parts.classifier, parts, tests)
    rows = compare(runs, folder / "results", tracker)
    save_scores(folder, dataset, rows)
    tracker.summary({f"test/{row['method']}/{key}": row[key] for row in rows for key in HEADLINE})
    for row in rows:
        print("{method:<10} Rand error {rand_error:.3f}  VoI {voi:.3f}  TED {ted:.3f}".format(**row))
