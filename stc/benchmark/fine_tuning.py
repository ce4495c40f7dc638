"""Fine-tunes a model on two sections of a tissue that it has never seen, and scores it on another block."""

import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from stc.api.model import load_model
from stc.arrays.labels import slices_of
from stc.benchmark.processes import run_command
from stc.benchmark.tissues import read_stack
from stc.data.strokes import simulate_strokes
from stc.errors import InputError
from stc.metrics.scoring import score_section, summarise


@dataclass(frozen=True)
class Trial:
    taught: tuple[str, range]  # a stack, and its sections from 1
    tested: tuple[str, range]
    pixel_size: float


MOUSE = Trial(("ac4", range(20, 61, 40)), ("ac3", range(5, 51, 5)), 6)


def measure(root: Path, base: str, trial: Trial = MOUSE) -> list[dict[str, Any]]:
    """`root` holds a folder with images/ and labels/ for each stack."""
    if missing := [name for name, _ in (trial.taught, trial.tested) if not (root / name).is_dir()]:
        raise InputError(f"{root} does not hold {' or '.join(missing)}. Check --fine-tuning.")
    (images, ids), (tests, truths) = (
        read_stack(root / name, sections) for name, sections in (trial.taught, trial.tested)
    )
    rng = np.random.default_rng(0)
    kinds = {"dense": ids, "strokes": [simulate_strokes(slices_of(own), rng) for own in ids]}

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
                "data.labels": _written(Path(folder, "labels"), labels),
                "data.pixel_size": trial.pixel_size,
                "logger": "csv",
                "output": Path(folder, "model"),
            }
            started = time.perf_counter()
            _train(options)
            seconds = time.perf_counter() - started
            rows.append({"labels": kind, "seconds": seconds, "scores": scores(Path(folder, "model"))})
    return rows


def _train(options: dict[str, Any]) -> None:
    run_command("train", (f"{key}={value}" for key, value in options.items()))


def _written(folder: Path, sections: Any) -> Path:
    folder.mkdir()
    for number, pixels in enumerate(sections, 1):
        tifffile.imwrite(folder / f"{number}.tif", pixels)
    return folder
