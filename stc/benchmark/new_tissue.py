"""What a new tissue gains from answers that teach, and from a preview of strokes."""

import logging
import tempfile
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from skimage import measure as regions

from stc.api.model import load_model
from stc.api.previewing import preview
from stc.api.session import Session
from stc.api.stored_result import StoredResult
from stc.arrays.labels import slices_of
from stc.benchmark.processes import run_command
from stc.benchmark.simulated_user import User
from stc.benchmark.tissues import left_out, read_stack
from stc.data.strokes import stroke_paths
from stc.errors import InputError
from stc.metrics.overlap import overlap_scores
from stc.proofreading.corrections import INTERIOR, MEMBRANE

EVERY, WRONG = 10, 10  # answers between two steps of learning; and of which one is wrong, in a careless run
STROKES = 30  # on each of two sections


@dataclass(frozen=True)
class Trial:
    folder: str
    asked: range  # sections from 1, in which the user answers and paints
    scored: range
    pixel_size: float
    without: str = ""  # the lab that the model has not seen, if such a model is given
    answers: int = 100


NEW = Trial("cerebellum", range(1, 11), range(11, 21), 6, "cerebellum")
TRIALS = (
    NEW,
    Trial("ac3", range(3, 50, 10), range(5, 51, 5), 6, "cortex"),
    Trial("ac3", range(3, 50, 10), range(5, 51, 5), 6),
    Trial("isbi2012", range(21, 26), range(26, 31), 4),
)


def measure(root: Path, trained: Path | None, trials: tuple[Trial, ...] = TRIALS) -> list[dict[str, Any]]:
    """Measures what answers and strokes gain in each trial.

    `root` holds a folder with images/ and labels/ for each stack; those that it lacks are skipped.
    """
    if not (present := [trial for trial in trials if (root / trial.folder).is_dir()]):
        raise InputError(f"{root} holds none of cerebellum, ac3 and isbi2012. Check --new-tissue.")
    logging.getLogger("stc").setLevel(logging.ERROR)
    rows = []
    for trial in present:
        images, ids = read_stack(root / trial.folder, [*trial.asked, *trial.scored])
        truth = np.stack([*map(slices_of, ids)])
        model = left_out(trained, trial.without).absolute() if trained and trial.without else "cnn"
        rows += _answers(trial, images, truth, model)
        rows += _preview(trial, images, truth, model) if trial is present[0] else []
    return rows


def _answers(trial: Trial, images: np.ndarray, truth: np.ndarray, model: str | Path) -> list[dict[str, Any]]:
    result = load_model(model, "cpu").segment(images, pixel_size=trial.pixel_size, axes="zyx")
    count, rows = len(trial.asked), []
    for is_careless in (False, True):
        user = User(result.edit(), truth)
        vois, seconds = [_voi(truth[count:], user.editor.labels[count:])], [0.0]
        for number in range(1, trial.answers + 1):
            if question := user.editor.question(number % count):
                user.answer(*question, wrongly=is_careless and number % WRONG == WRONG // 2)
            if number % EVERY == 0:
                started = time.perf_counter()
                user.editor.learn()
                seconds.append(time.perf_counter() - started)
                vois.append(_voi(truth[count:], user.editor.labels[count:]))
        run = f"{trial.answers} answers"
        if is_careless:
            run += ", one in ten wrong"
        figures = {"before": vois[0], "after": vois[-1], "worst": max(vois), "seconds": max(seconds)}
        rows.append(
            {"stack": trial.folder if model == "cnn" else f"{trial.folder}, left out", "run": run, **figures}
        )
    return rows


def _preview(trial: Trial, images: np.ndarray, truth: np.ndarray, model: str | Path) -> list[dict[str, Any]]:
    count, rng = len(trial.asked), np.random.default_rng(0)
    with tempfile.TemporaryDirectory() as folder:
        tifffile.imwrite(Path(folder, "stack.tif"), images, photometric="minisblack")
        options = "input=stack.tif", f"pixel_size={trial.pixel_size}", "output=out", "engine.workers=1"
        run_command("infer", (*options, f"model={model}"), cwd=folder)
        session = Session(StoredResult.open(Path(folder, "out")))
        for page in (count // 4, 3 * count // 4):
            for tool, paths in zip(
                (MEMBRANE, INTERIOR), stroke_paths(truth[page], rng, STROKES), strict=True
            ):
                for path in paths:
                    session.gesture(tool, [(page, y, x) for y, x in path.tolist()])
        before, after, seconds = [], [], []
        for page in range(count, len(images), 2):
            started, found = time.perf_counter(), preview(session, (page, 0, 0))
            seconds.append(time.perf_counter() - started)
            window = np.s_[: found.labels.shape[0], : found.labels.shape[1]]
            own = regions.label(truth[page][window])
            before.append(overlap_scores(own, np.asarray(session.layers()["labels"][0][page])[window])["voi"])
            after.append(overlap_scores(own, found.labels)["voi"])
        session.close()
    figures = {"before": np.mean(before), "after": np.mean(after), "worst": "", "seconds": max(seconds)}
    return [{"stack": trial.folder, "run": f"preview of {2 * STROKES} strokes", **figures}]


def _voi(truth: np.ndarray, labels: np.ndarray) -> float:
    return float(np.mean([overlap_scores(*pair)["voi"] for pair in zip(truth, labels, strict=True)]))
