"""Fine-tunes a result's model on what the user has marked, and segments the input again."""

import itertools
import shutil
import threading
from collections.abc import Generator, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from stc.api import children
from stc.api.children import Progress
from stc.api.finished import OWN_MODEL
from stc.api.session import Session
from stc.api.training_data import write_training_data
from stc.errors import InputError
from stc.export.summary import SUMMARY
from stc.models.folder import read_info
from stc.proofreading.file import FILE, CorrectionsFile

LESSONS = "lessons"  # the folder of the training data, in that of the new result
OWN_KEYS = ("output", "overwrite", "model", "corrections", "truth", "engine", "logger", "method", "solver")


def learn(
    session: Session, cancel: threading.Event, more: Sequence[str] = ()
) -> Generator[Progress, None, Path]:
    """Returns the new result's folder, which gets a copy of the corrections."""
    finished, config = session.finished, session.finished.config
    if strays := [option for option in more if "=" not in option]:
        raise InputError(f"{strays[0]} is no option of the training. Give KEY=VALUE.")
    if config["classifier"] == "affinities" or config.get("segments"):
        raise InputError("This result comes from another tool, so there is no model of it to teach.")
    given = dict(option.lstrip("+").split("=", 1) for option in more)
    engine = {key: given.pop(key) for key in [*given] if key.partition(".")[0] == "engine"}
    output = Path(given.get("output") or _next_folder(session)).expanduser().absolute()
    if not _is_free(output, session):
        raise InputError(f"{output} is in use. Choose another output=.")
    is_map = finished.series.sections[0].stack.kind == "map"
    shutil.rmtree(output / LESSONS, ignore_errors=True)
    training: dict[str, Any] = {
        "classifier": "maps" if is_map else read_info(finished.model)["classifier"],
        "init": finished.model,
        "data": "folder",
        **write_training_data(session, output / LESSONS),
        "data.train_all": True,
        "logger": "csv",
        **given,
        "output": output / OWN_MODEL,
        "overwrite": True,
    }
    yield Progress("Training")
    yield from children.run("train", training, cancel)
    if not (output / FILE).exists():
        own = replace(session.file, path=output / FILE, content=None, lock=None)
        own.write(own.corrections, own.fingerprints.__getitem__)
    again = {key: value for key, value in config.items() if key not in OWN_KEYS} | {
        "truth": config["truth"] if config["truth"] and Path(config["truth"]).exists() else None,
        "method": config["method"]["name"],
        "method.continuity": config["method"].get("continuity"),
        **{f"solver.{key}": config["solver"][key] for key in ("gap", "time_limit")},
        **(engine or {"engine.workers": config["engine"].get("workers")}),
        "model": output / OWN_MODEL,
        "corrections": output / FILE,
        "output": output,
        "overwrite": True,
    }
    yield from children.run("infer", again, cancel)
    yield Progress(verdict(read_info(output / OWN_MODEL)), lasting=True)
    return output


def verdict(info: dict[str, Any]) -> str:
    """What a training has gained, from its model's record."""
    if not (voi := info.get("held_out_voi")):
        return "Whether the new model is better was not measured; that takes a CNN and a done section."
    if "cnn" in info["kept"]:
        return "Learning gained nothing, so the model stays as it was. Correct more sections, and mark them."
    return f"On held-out pixels, learning took VoI from {voi['before']:.3f} to {voi['after']:.3f}."


def _next_folder(session: Session) -> Path:
    result = session.finished.folder
    stem = (result.name.rpartition("-")[0] if (result / LESSONS).is_dir() else "") or result.name
    return next(
        path for n in itertools.count(2) if _is_free(path := result.with_name(f"{stem}-{n}"), session)
    )


def _is_free(folder: Path, session: Session) -> bool:
    """Empty, or left by a round that did not end and has no corrections of its own."""
    unfinished = (folder / LESSONS).is_dir() and not (folder / SUMMARY).exists()
    if unfinished:
        return (
            not (folder / FILE).exists()
            or CorrectionsFile.read(folder / FILE).corrections == session.file.corrections
        )
    return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
