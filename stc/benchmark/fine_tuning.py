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
from stc.benchmark.tissues import left_out, read_stack
from stc.data.strokes import stroke_paths
from stc.errors import InputError
from stc.metrics.scoring import score_section, summarise
from stc.proofreading.corrections import INTERIOR, MEMBRANE, Correction
from stc.proofreading.strokes import painted
from stc.volume.boxes import whole

HAND = 7  # px by which a careless stroke is off, at most


@dataclass(frozen=True)
class Trial:
    folder: str
    taught: range  # sections from 1
    tested: range
    pixel_size: float
    draws: int = 3  # of careless strokes


TRIAL = Trial("cerebellum", range(3, 9, 5), range(11, 21), 6)


def measure(root: Path, base: str | None, trained: Path | None, trial: Trial = TRIAL) -> list[dict[str, Any]]:
    """Scores a model before and after fine-tuning on each kind of label.

    `root` holds the stack. The pretrained model is by default the one of `trained` that has not seen it.
    """
    if not (root / trial.folder).is_dir():
        raise InputError(f"{root} holds no {trial.folder}. Check --fine-tuning.")
    start = base or (left_out(trained, trial.folder) if trained else "cnn-general")
    (images, ids), (tests, truths) = (
        read_stack(root / trial.folder, n) for n in (trial.taught, trial.tested)
    )

    def strokes(seed: int, off: int) -> list[np.ndarray]:
        rng = np.random.default_rng(seed)
        return [_painted(slices_of(own), rng, off) for own in ids]

    def scores(model: str | Path) -> dict[str, Any]:
        found = load_model(model, "cpu").segment(tests, pixel_size=trial.pixel_size, axes="zyx").labels
        return summarise([*map(score_section, map(slices_of, truths), found)])

    kinds = {"dense": [*ids], "strokes": strokes(0, 0)}
    kinds |= {f"strokes up to {HAND} px off, draw {n}": strokes(n, HAND) for n in range(1, trial.draws + 1)}
    rows = [{"labels": "none", "seconds": 0.0, "scores": scores(start)}]
    for kind, labels in kinds.items():
        with tempfile.TemporaryDirectory() as folder:
            options = {
                "init": start,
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
    return [{"stack": trial.folder} | row for row in rows]


def _painted(truth: np.ndarray, rng: np.random.Generator, off: int) -> np.ndarray:
    """Paints with the brushes of the proofreading panel, each stroke up to `off` px from its place."""
    strokes = []
    for kind, paths in zip((MEMBRANE, INTERIOR), stroke_paths(truth, rng, STROKES), strict=True):
        for path in paths:
            angle, distance = rng.uniform(0, 2 * np.pi), rng.uniform(0, off)
            moved = np.rint(path + distance * np.array([np.sin(angle), np.cos(angle)])).astype(int)
            strokes.append(Correction(kind, tuple((0, y, x) for y, x in moved.tolist())))
    return painted(strokes, 0, whole(truth.shape))


def _train(options: dict[str, Any]) -> None:
    run_command("train", (f"{key}={value}" for key, value in options.items()))


def _written(folder: Path, sections: Any) -> Path:
    folder.mkdir()
    for number, pixels in enumerate(sections, 1):
        tifffile.imwrite(folder / f"{number}.tif", pixels)
    return folder
