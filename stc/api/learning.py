"""Fine-tunes a result's model on what the user has marked, and segments the input again."""

import itertools
import logging
import shutil
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

from stc.api.session import Session
from stc.api.stored_result import OWN_MODEL, StoredResult, keeper
from stc.api.training_data import write_training_data
from stc.config import Config
from stc.errors import InputError
from stc.jobs.job import infer
from stc.models.folder import load_parts, read_info, save_parts
from stc.pipeline.context import LENDERS
from stc.progress import report
from stc.proofreading.carrying import carry_over
from stc.proofreading.corrections import MERGE, SPLIT, done_sections, of_kind
from stc.proofreading.file import FILE, CorrectionsFile
from stc.proofreading.learning import NOTHING
from stc.proofreading.strokes import BRUSHES

LESSONS = "lessons"  # the folder of the training data, in that of the new result
OF_A_TRAINING = ("held_out_voi", "held_out_strokes", "kept", "settings", "adapted_to")

log = logging.getLogger(__name__)


class Learnt(NamedTuple):
    folder: Path  # of the new result, which has a copy of the corrections
    verdict: str  # what the training has gained


def learn(
    session: Session,
    train: Callable[[dict[str, Any]], None],
    output: Path | None = None,
    engine: Mapping[str, Any] | None = None,
) -> Learnt:
    """Fine-tunes the model on the corrections, and segments the input again into a new folder.

    `train` runs a training, given options of `stc-train`. The default engine is the local one.
    """
    finished, config = session.finished, session.finished.config
    if config.classifier == "affinities" or config.segments:
        raise InputError("This result comes from another tool, so there is no model of it to teach.")
    output = (output or _next_folder(session)).expanduser().absolute()
    if not _is_free(output):
        raise InputError(f"{output} is in use. Choose another output=.")
    is_map = finished.series.sections[0].stack.kind == "map"
    shutil.rmtree(output / LESSONS, ignore_errors=True)
    said = session.proofreader.standing
    has_labels = done_sections(said) or (of_kind(said, *BRUSHES) and not is_map)
    report("Training")
    if of_kind(said, MERGE, SPLIT) and not has_labels:
        _learn_from_answers(session, output)
    else:
        classifier = "maps" if is_map else read_info(finished.model)["classifier"]
        data = {"data": "folder", **write_training_data(session, output / LESSONS), "data.train_all": True}
        place = {"output": output / OWN_MODEL, "overwrite": True, "logger": "csv"}
        train({"classifier": classifier, "init": finished.model, **data, **place})
    again = replace(
        config,
        truth=config.truth if config.truth and Path(config.truth).exists() else None,
        corrections=None,
        model=str(output / OWN_MODEL),
        output=str(output),
        engine=engine or {**Config().engine, "workers": config.engine.get("workers")},
    )
    infer(replace(again, overwrite=True))
    report("Carrying your work over")
    changed = _carry_over(session, output)
    infer(replace(again, overwrite=False))  # it only brings the labels and tables up to date
    log.info("The new result is in %s.", output)
    if changed:
        log.warning("These named or corrected neurons have changed: %s.", ", ".join(changed))
    return Learnt(output, verdict(read_info(output / OWN_MODEL)))


def _carry_over(session: Session, output: Path) -> list[str]:
    """Gives a new result the corrections, ids and finished neurons. Returns the neurons that have changed."""
    places = StoredResult.open(output, session.finished.file).places
    proofreader, changed = carry_over(session.proofreader, places)
    file = CorrectionsFile(output / FILE, fingerprints=session.file.fingerprints, extras=session.file.extras)
    keeper(file, places)(proofreader.corrections, proofreader.largest_ids)
    return changed


def _learn_from_answers(session: Session, output: Path) -> None:
    """Saves the result's model with a residual classifier that is fitted on the merges and splits."""
    model, lesson = session.finished.model, session.proofreader.lesson()
    if session.finished.config.method != "stc":
        raise InputError("Merges and splits teach only method=stc. Mark a section as done, or paint strokes.")
    if not lesson:
        raise InputError(NOTHING)
    parts = load_parts(model, "cpu")
    if model in LENDERS:  # which of their linkers serves a stack goes by its sections' thickness
        parts = replace(parts, linker=None, volumetric=None)
    count = len(of_kind(session.proofreader.standing, MERGE, SPLIT))
    info = {key: value for key, value in parts.info.items() if key not in OF_A_TRAINING}
    (output / LESSONS).mkdir(parents=True)
    (output / LESSONS / FILE).write_bytes(session.file.text())
    save_parts(
        replace(parts, lessons=(*parts.lessons, lesson), info=info | {"answers": count}), output / OWN_MODEL
    )


def verdict(info: dict[str, Any]) -> str:
    """Says what a training has gained, from its model's record."""
    voi, strokes = info.get("held_out_voi"), info.get("held_out_strokes")
    if count := info.get("answers"):
        return f"The edge classifier has learnt from {count} merges and splits. The map is as it was."
    if not (voi or strokes or info.get("kept")):
        return "Whether the new model is better was not measured; that takes a CNN, and more labels."
    if "cnn" in info["kept"]:
        return "Learning gained nothing, so the model stays as it was. Check the strokes, or correct more."
    if strokes:
        return "On held-out strokes, learning took the wrong pixels from {before:.1%} to {after:.1%}.".format(
            **strokes
        )
    assert voi
    return f"On held-out pixels, learning took VoI from {voi['before']:.3f} to {voi['after']:.3f}."


def _next_folder(session: Session) -> Path:
    result = session.finished.folder
    stem = (result.name.rpartition("-")[0] if (result / LESSONS).is_dir() else "") or result.name
    return next(path for n in itertools.count(2) if _is_free(path := result.with_name(f"{stem}-{n}")))


def _is_free(folder: Path) -> bool:
    """Tells whether a folder is empty, or was left by a round that ended before it got the corrections."""
    if (folder / LESSONS).is_dir():
        return not (folder / FILE).exists()
    return not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
