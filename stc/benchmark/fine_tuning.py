"""Fine-tunes a model on two sections of a tissue that it has never seen, and scores it on others."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from stc.api.model import load_model
from stc.arrays.labels import slices_of
from stc.benchmark.new_tissue import STROKES
from stc.benchmark.processes import run_command
from stc.benchmark.tissues import read_stack
from stc.data.strokes import stroke_paths
from stc.errors import InputError
from stc.metrics.scoring import score_section, summarise
from stc.proofreading.corrections import Correction
from stc.proofreading.strokes import BRUSHES, painted
from stc.volume.boxes import whole


@dataclass(frozen=True)
class Trial:
    taught: tuple[str, range]  # a stack, and its sections from 1
    tested: tuple[str, range]
    pixel_size: float
    base: str


TRIALS = (
    Trial(("cerebellum", range(3, 9, 5)), ("cerebellum", range(11, 21)), 10, "cnn"),
    Trial(("ac4", range(20, 61, 40)), ("ac3", range(5, 51, 5)), 6, "cnn-fly"),
)


def measure(root: Path, base: str | None, trials: tuple[Trial, ...] = TRIALS) -> list[dict[str, Any]]:
    """`root` holds a folder with images/ and labels/ for each stack; those that it lacks are skipped."""
    present = [
        each for each in trials if all((root / name).is_dir() for name, _ in (each.taught, each.tested))
    ]
    if not present:
        raise InputError(f"{root} holds neither cerebellum, nor ac4 and ac3. Check --fine-tuning.")
    return [
        {"stack": each.tested[0]} | row for each in present for row in _rows(root, base or each.base, each)
    ]


def _rows(root: Path, base: str, trial: Trial) -> list[dict[str, Any]]:
    (images, ids), (tests, truths) = (
        read_stack(root / name, sections) for name, sections in (trial.taught, trial.tested)
    )
    rng = np.random.default_rng(0)
    kinds = {"dense": ids, "strokes": [_painted(slices_of(own), rng) for own in ids]}

    def scores(model: str | Path) -> dict[str, Any]:
        found = load_model(model, "cpu").segment(tests, pixel_size=trial.pixel_size, axes="zyx").labels
        return summarise([*map(score_section, map(slices_of, truths), found)])

    rows = [{"labels": "none", "seconds": 0.0, "scores": scores(base)}]
    for kind, labels in kinds.items():
        with tempfile.TemporaryDirectory() as folder:
            options = {
                "init": base,
                "data": "folder",
                "data.images": _written(Path(folder, "images"), images),
                "data.labels" if kind == "dense" else "data.strokes": _written(
                    Path(folder, "labels"), labels
                ),
                "data.pixel_size": trial.pixel_size,
                "logger": "csv",
                "output": Path(folder, "model"),
            }
            started = time.perf_counter()
            _train(options)
            seconds = time.perf_counter() - started
            rows.append({"labels": kind, "seconds": seconds, "scores": scores(Path(folder, "model"))})
    return rows


def _painted(truth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """With the brushes of the proofreading panel."""
    paths = zip(BRUSHES, stroke_paths(truth, rng, STROKES), strict=True)
    strokes = [
        Correction(kind, tuple((0, y, x) for y, x in path.tolist())) for kind, own in paths for path in own
    ]
    return painted(strokes, 0, whole(truth.shape))


def _train(options: dict[str, Any]) -> None:
    run_command("train", (f"{key}={value}" for key, value in options.items()))


def _written(folder: Path, sections: Any) -> Path:
    folder.mkdir()
    for number, pixels in enumerate(sections, 1):
        tifffile.imwrite(folder / f"{number}.tif", pixels)
    return folder
