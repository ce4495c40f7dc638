"""Output folders of the releases up to abee032: their record of the job, and their description."""

from contextlib import suppress
from itertools import groupby
from pathlib import Path
from typing import Any

from stc.config import Config
from stc.errors import InputError
from stc.io.texts import read_json
from stc.io.writers import write_json
from stc.project.project import AFFINITIES, FOLDER, RECORD, RESULT, SCRATCH, SUMMARY
from stc.project.settings import settings_of
from stc.project.store import LARGEST_RECORD, digest

Record = dict[str, Any]


def record_in(folder: Path) -> Path:
    """Returns the path of job.json, which the first two releases kept with their unfinished work."""
    path = folder / FOLDER / RECORD
    return path if path.exists() else folder / SCRATCH / RECORD


def upgraded(settings: Record, files: Record, signatures: Record) -> tuple[Record, Record]:
    """Returns a job's settings and files in today's form, given the `signatures` of the files as they are."""
    if "version" not in settings:
        return settings, files
    options = {
        key: value for key, value in settings.items() if key not in ("version", "model", "corrections")
    }
    try:
        new = settings_of(Config(**options)) | {key: settings.get(key) for key in ("model", "corrections")}
    except (InputError, TypeError):
        return settings, files
    unchanged = (
        stem for stem in files if files[stem]["key"] == digest([settings, stem, signatures.get(stem)])
    )
    return new, files | {
        stem: files[stem] | {"key": digest([new, stem, signatures[stem]])} for stem in unchanged
    }


def earlier_stages(before: Record, files: Record) -> Record:
    """Returns those of a job's files whose stages go by an earlier release's hash, with that hash.

    `before` has the record of each file for which the last job was this one.
    """
    named = {stem: file.get("fragments") for stem, file in before.items()}
    return {
        stem: files[stem] | {"fragments": key}
        for stem, key in named.items()
        if key not in (None, files[stem]["fragments"])
    }


def described(folder: Path) -> Record:
    """Returns the description of a finished result that has only its summary.json, and stores it."""
    result = read_json(folder / SUMMARY, LARGEST_RECORD)
    try:
        if "input_kind" in result:  # it is only an export
            return {}
        thickness = {volume["file"]: volume.get("section_thickness") for volume in result.get("linking", ())}
        result["input_kind"] = _kind_of_input(folder, result["config"])
        result["projects"] = [
            {
                "name": rows[0]["stem"],
                "sections": [row["section"] for row in rows],
                "section_thickness": thickness.get(rows[0]["file"], next(iter(thickness.values()), None)),
            }
            for rows in _rows_by_project(result)
        ]
    except (LookupError, TypeError, AttributeError):
        return {}
    with suppress(OSError):  # a folder that is read-only is described anew each time
        (folder / FOLDER).mkdir(exist_ok=True)
        write_json(folder / FOLDER / RESULT, result)
    return result


def _kind_of_input(folder: Path, config: Record) -> str:
    if config["classifier"] == AFFINITIES:
        return AFFINITIES
    files = read_json(record_in(folder), LARGEST_RECORD).get("files", {}).values()
    has_maps = any("probabilities" in each["outputs"] for each in files) or any(
        folder.glob("probabilities/*")
    )
    return "image" if has_maps else "map"


def _rows_by_project(summary: Record) -> list[list[Record]]:
    """Linked, all files of single sections share one project."""
    groups = [[*rows] for _, rows in groupby(summary["sections"], lambda row: row["stem"])]
    if not summary["config"].get("link"):
        return groups
    stacks = {volume["file"] for volume in summary["linking"]}
    if len(stacks) == 1 and not any(row["file"] in stacks for row in summary["sections"]):
        return [summary["sections"]]  # the files were joined, under the name of their folder
    volumes: dict[str | None, list[Record]] = {}
    for rows in groups:
        is_single = len(rows) == 1 and rows[0]["file"] not in stacks
        volumes.setdefault(None if is_single else rows[0]["stem"], []).extend(rows)
    return [*volumes.values()]


def corrections_beside(folder: Path, config: Config) -> Path | None:
    """Returns the file that a job of 5afb5b5 has applied. It kept no copy in its folder."""
    if not config.corrections or (folder / FOLDER / RECORD).exists():
        return None
    named = Path(config.corrections)  # if it lay in the folder, it has moved with that
    return folder / named.name if str(named.parent) == config.output else named
