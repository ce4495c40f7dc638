"""This benchmark measures what a simulated user gains by corrections, and how long each takes."""

import logging
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from statistics import median
from typing import Any

import numpy as np
import tifffile

from stc.api.editor import Editor
from stc.api.model import load_model
from stc.api.result import open_result
from stc.arrays.labels import slices_of
from stc.benchmark.processes import run_command
from stc.benchmark.simulated_user import Place, User, without_rims
from stc.benchmark.tissues import read_stack
from stc.errors import InputError
from stc.graph.regions import inner_points
from stc.proofreading.corrections import Correction

MENDED = 10  # errors of each section
OFF = 0.8  # the share of a neuron that a split must part from another, and must leave to that
HISTORY, FURTHER, EARLY = 10_000, 100, 10  # corrections that stand; that are added; and that are taken back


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
        if trial.thickness:
            with tempfile.TemporaryDirectory() as folder:
                tifffile.imwrite(Path(folder, "in.tif"), images, photometric="minisblack")
                job = [f"input={folder}/in.tif", f"output={folder}/out", f"pixel_size={trial.pixel_size}"]
                job += [f"model={name}", f"section_thickness={trial.thickness}", "link=true", "device=cpu"]
                run_command("infer", job)
                rows[-1]["linked"] |= time_history(Path(folder, "out"), users[0].work_long(HISTORY + FURTHER))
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
    if trial.thickness:
        (user,) = users
        whole = User(user.editor, without_rims(user.truth, user.editor.labels))
        row["linked"] = score_splits(whole, "Merges of profiles") | score_splits(user, "Also of mere rims")
    else:
        for user in users:
            user.mend_largest(MENDED)
        row["mended"] = float(np.mean([user.voi() for user in users]))
    seconds = [each for user in users for each in user.seconds] or [0.0]
    refused = sum(user.refused for user in users)
    return row | {"seconds": median(seconds), "slowest": max(seconds), "refused": refused}


def score_splits(user: User, name: str) -> dict[str, float]:
    off, along = np.reshape(user.split_merges(), (-1, 2)).T
    return {
        f"{name}: split with two clicks": len(off),
        f"{name}: {OFF:.0%} of the smaller neuron off": int((off >= OFF).sum()),
        f"{name}: and {OFF:.0%} of the larger left": int(((off >= OFF) & (along <= 1 - OFF)).sum()),
        f"{name}: mean share of the larger that goes along": float(along.sum() / max(len(along), 1)),
    }


def time_history(result: Path, corrections: list[Correction], further: int = FURTHER) -> dict[str, float]:
    """Gives a stored result all but the last corrections, and times the steps after that in CPU seconds."""

    def seconds(step: Callable[..., object], *arguments: object) -> float:
        started = time.process_time()
        step(*arguments)
        return time.process_time() - started

    with open_result(result).edit() as editor:
        editor._proofreader.add(*corrections[:-further])
    reopening = seconds(lambda: open_result(result).edit().close())
    with open_result(result).edit() as editor:
        history, early = editor.history, []
        changes = [n for n, e in enumerate(history) if any(o.changes_labels for o in e.outcomes.values())]
        added = [seconds(editor._proofreader.add, each) for each in corrections[-further:]]
        last = seconds(editor.undo)
        for index in changes[:EARLY]:
            early.append(seconds(editor.remove, index))
            editor.undo()
    return {
        "Standing corrections": len(history),
        "Those that changed labels": len(changes),
        "Reopening, s": reopening,
        "A further one, median s": median(added),
        "A further one, slowest s": max(added),
        "Taking back the last, s": last,
        "Taking back an early change, median s": median(early),
        "Taking back an early change, slowest s": max(early),
    }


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
