"""What a simulated user gains by mending the largest errors, and by answering questions."""

import logging
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np

from stc.api.editor import Editor
from stc.api.model import load_model
from stc.arrays.labels import slices_of
from stc.benchmark.simulated_user import Place, User
from stc.benchmark.tissues import read_stack
from stc.errors import InputError
from stc.graph.regions import inner_points

MENDED = 10  # errors of each section


@dataclass(frozen=True)
class Trial:
    folder: str
    sections: range  # from 1
    pixel_size: float
    thickness: float | None = None  # None: each section alone
    answers: int = 20
    every: int = 5  # answers between two scores


TRIALS = (
    Trial("isbi2012", range(21, 31), 4),
    Trial("ac3", range(5, 51, 5), 6),
    Trial("ac3", range(1, 51), 6, 30, answers=100, every=20),
)


def measure(root: Path, name: str, trials: tuple[Trial, ...] = TRIALS) -> list[dict[str, Any]]:
    """`root` holds a folder with images/ and labels/ for each stack; those that it lacks are skipped."""
    if not (present := [trial for trial in trials if (root / trial.folder).is_dir()]):
        raise InputError(f"{root} holds neither isbi2012 nor ac3. Check --proofreading.")
    logging.getLogger("stc").setLevel(logging.ERROR)
    model, rows = load_model(name, "cpu"), []
    for trial in present:
        images, ids = read_stack(root / trial.folder, trial.sections)
        if trial.thickness:
            options: dict[str, Any] = {"link": True, "section_thickness": trial.thickness, "axes": "zyx"}
            users = [User(model.edit(images, pixel_size=trial.pixel_size, **options), ids)]
        else:
            users = [
                User(model.edit(image, pixel_size=trial.pixel_size), slices_of(own))
                for image, own in zip(images, ids, strict=True)
            ]
        rows.append(score(trial, users))
    return rows


def score(trial: Trial, users: list[User]) -> dict[str, Any]:
    row: dict[str, Any] = {"stack": f"{trial.folder}{', linked' * bool(trial.thickness)}"}
    for order, asker in (("questions", lambda editor: editor.question), ("random", _at_random)):
        runs = [user.answer_questions(trial.answers, trial.every, asker(user.editor)) for user in users]
        row[order] = {
            "answers": runs[0]["answers"],
            "vois": np.mean([run["vois"] for run in runs], axis=0).tolist(),
            "share_of_errors": float(np.mean([run["errors"] for run in runs]) / trial.answers),
        }
        for user in users:
            while user.editor.undo():
                pass
    if not trial.thickness:
        for user in users:
            user.mend_largest(MENDED)
        row["mended"] = float(np.mean([user.voi() for user in users]))
    seconds = [each for user in users for each in user.seconds] or [0.0]
    refused = sum(user.refused for user in users)
    return row | {"seconds": median(seconds), "slowest": max(seconds), "refused": refused}


def _at_random(editor: Editor) -> Callable[[], tuple[Place, Place] | None]:
    """Asks of the same boundaries, in any order."""
    graph = editor._proofreader.graph(tuple(editor._proofreader.places))
    edges = np.random.default_rng(0).permutation(graph.edges)
    pairs = iter(inner_points(graph)[0][edges, -editor.labels.ndim :].tolist())
    return lambda: next(((tuple(a), tuple(b)) for a, b in pairs), None)


def plot(rows: list[dict[str, Any]], path: Path) -> None:
    from matplotlib.figure import Figure

    figure = Figure((3.2 * len(rows), 2.8), layout="constrained")
    for axes, row in zip(figure.subplots(1, len(rows), squeeze=False)[0], rows, strict=True):
        for order, label in (("questions", "stc's questions"), ("random", "random order")):
            axes.plot(row[order]["answers"], row[order]["vois"], marker=".", label=label)
        axes.set(title=row["stack"], xlabel="Answers", ylabel="VoI")
    figure.axes[0].legend(frameon=False)
    figure.savefig(path, dpi=100)
