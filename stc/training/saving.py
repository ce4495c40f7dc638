"""A training's model folder: when it may be replaced, and what is recorded in it."""

import logging
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

from stc.data.dataset import Dataset
from stc.errors import InputError
from stc.io.writers import write_json
from stc.models.folder import DESCRIPTION, read_info, save_parts
from stc.models.parts import ModelParts

log = logging.getLogger(__name__)


def protect(folder: Path, settings: dict[str, Any]) -> None:
    """Only the command that made a model may replace it unasked."""
    if (folder / DESCRIPTION).exists():
        try:
            same = read_info(folder).get("settings") == settings
        except InputError:
            same = False
        if not same:
            raise InputError(f"{folder} holds another model. Choose another output=, or add overwrite=true.")


def make_writable(folder: Path) -> None:
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"{folder} cannot be written: {error.strerror}. Choose another output=.") from None


def save(folder: Path, parts: ModelParts, dataset: Dataset, origin: dict[str, Any]) -> None:
    """Writes a trained model. `origin` holds the `command` and the `settings` that made it."""
    about = {
        "trained_on": {"data": dataset.name, "sections": list(dict.fromkeys(s.name for s in dataset.train))},
        "data_pixel_size": dataset.native_size,
        "credit": dataset.credit,
        "notice": dataset.notice,
    }
    save_parts(replace(parts, info=about | origin | parts.info), folder)
    if warning := parts.info.get("warning"):
        log.warning("%s: %s", folder, warning)
    write_json(folder / "metrics.json", {"test_sections": [], "scores": {}})


def save_linked(folder: Path, parts: ModelParts, dataset: Dataset, origin: dict[str, Any]) -> None:
    """Of a model that has only learnt linking, and is otherwise what its record says."""
    base_command = parts.info.get("base_command") or parts.info.get("command")
    about = {"base_command": base_command, "link_credit": dataset.credit}
    save_parts(replace(parts, info=parts.info | about | origin), folder)
    write_json(folder / "metrics.json", {"test_sections": [], "scores": {}})


def save_scores(folder: Path, dataset: Dataset, rows: list[dict[str, Any]]) -> None:
    scores = {row["method"]: {key: value for key, value in row.items() if "_diff" not in key} for row in rows}
    write_json(folder / "metrics.json", {"test_sections": [s.name for s in dataset.test], "scores": scores})
