"""An output folder, opened again. No pixel is read before it is asked for, and no input before it is needed."""

import functools
import json
import logging
import os
from collections.abc import Callable
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from stc.errors import InputError
from stc.export.summary import SUMMARY
from stc.jobs.opening import open_inputs
from stc.models.folder import is_shipped, members
from stc.pipeline.importing import Row, blank_project, imported, written_page
from stc.project.inputs import Input, Series, in_series
from stc.project.plan import Section
from stc.project.project import DESCRIPTION, FOLDER, RECORD, SCRATCH, Project
from stc.project.store import Store
from stc.proofreading.corrections import Correction
from stc.proofreading.file import CACHE, FILE, CorrectionsFile, Fingerprint, lock_of
from stc.proofreading.proofreader import Places, Proofreader
from stc.volume.boxes import Window, shape_of

PATHS = ("input", "raw", "mask", "truth", "corrections", "output")
OWN_MODEL = "model"  # the folder, in a result of stc-learn

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class Finished:
    """One stack of a job. All its files of single sections count as one, if they have one size."""

    folder: Path
    summary: dict[str, Any]
    config: dict[str, Any]  # with absolute paths
    model: str
    file: str | None  # which stack; None for the first

    @classmethod
    def open(cls, folder: Path, file: str | None = None, **moved: str | None) -> "Finished":
        """`moved` may give the `input`, `raw`, `mask` or `model` where they are now."""
        folder = folder.expanduser().absolute()
        try:
            summary = json.loads((folder / SUMMARY).read_bytes())
            config, rows = (
                dict(summary["config"]),
                [row for row in summary["sections"] if row["status"] != "failed"],
            )
            start, named = _start(folder, summary), config["model"] or config["classifier"] or "cnn"
            model = moved.get("model") or rows[0].get("model") or members(named)[0]
        except (OSError, ValueError, LookupError, TypeError, RecursionError):
            raise InputError(
                f"{folder} holds no finished result. Give a folder that stc-infer has written."
            ) from None
        for key in PATHS:
            if path := moved.get(key):
                config[key] = str(Path(path).absolute())
            elif config.get(key) is not None and (key, config[key]) != ("input", "sample"):
                config[key] = str(start / config[key])
        if not is_shipped(model):
            places = Path(model) if moved.get("model") else start / model, folder / OWN_MODEL
            model = str(next(filter(Path.is_dir, places), places[0]).absolute())
        return cls(folder, summary, config, model, file)

    @functools.cached_property
    def places(self) -> Places:
        """By z along the input. A file whose only section failed has no project, and borrows a blank one."""
        groups = self._groups()
        named = [
            rows for rows in groups if not self.file or any(self.file in (r["file"], r["stem"]) for r in rows)
        ]
        if not (first := next((rows for rows in named if _has_result(rows)), None)):
            raise InputError(
                f"There is no result for {self.file} in {self.folder}. Give the name of one of its files."
            )
        project = self._project(first)
        if len(first) > 1 or project.linked:
            return {row["section"] - 1: (project, z) for z, row in enumerate(first)}
        singles = {
            rows[0]["section"] - 1: self._project(rows) if _has_result(rows) else blank_project(project.shape)
            for rows in groups
            if len(rows) == 1
        }
        return {z: (each, 0) for z, each in singles.items() if [*each.shape] == [*project.shape]}

    @functools.cached_property
    def rows(self) -> dict[int, Row]:
        return {
            row["section"] - 1: row for row in self.summary["sections"] if row["section"] - 1 in self.places
        }

    @property
    def is_2d(self) -> bool:
        return len(self.places) == 1 and next(iter(self.places.values()))[0].is_2d

    @property
    def series(self) -> Series:
        """Its input, of which each file keeps the number that it had in the job."""
        return self._series([*self.rows.values()])

    @functools.cached_property
    def sections(self) -> dict[int, Section]:
        return dict(zip(self.places, self.series.sections, strict=True))

    def image(self, z: int) -> Section | None:
        return None if self.rows[z]["status"] == "failed" else self.sections[z].image

    def probabilities(self, z: int, window: Window) -> np.ndarray:
        """The classifier's map, or the one that was the input."""
        if self.rows[z]["status"] == "failed":
            return np.zeros(shape_of(window), np.float32)
        if self._is_map:
            return self.sections[z].stack.read(self.sections[z].z, window)
        page = written_page(self.folder, "probabilities", [*self.rows.values()], [*self.rows].index(z))
        return page.stack.read(page.z, window)

    def corrections(self, strict: bool = True) -> CorrectionsFile:
        """The result's own. One of an earlier release may name a file elsewhere, which it then takes over."""
        file, named = CorrectionsFile.at(self.folder / FILE), self.config.get("corrections")
        is_old = not (self.folder / FOLDER / RECORD).exists()
        if named and is_old and file.content is None:
            beside = self.folder / Path(named).name  # if it lay in the folder, it has moved with that
            if (path := beside if str(Path(named).parent) == self.config["output"] else Path(named)).exists():
                given = CorrectionsFile.read(path)
                file = CorrectionsFile(file.path, given.corrections, given.fingerprints, None, given.notes)
            else:
                log.warning("%s is gone. The labels keep its corrections, but the history lacks them.", named)
        try:
            file.check(
                self.places, functools.partial(fingerprint_at, self.places), False, self.config["input"]
            )
        except InputError as error:
            if strict:
                raise
            log.warning("%s Until then, none of its corrections is applied.", error)
            file.corrections = []
        return file

    def proofreader(self, file: CorrectionsFile) -> Proofreader:
        return Proofreader(
            self.places, file.corrections, keeper(file, self.places), self.folder / SCRATCH / CACHE
        )

    def claimed(self) -> tuple[CorrectionsFile, str]:
        """The corrections, for an editor; and why they are read-only, if they are."""
        file = self.corrections()
        file.lock = lock_of(self.folder)
        try:
            file.claim()
            if file.corrections and file.content is None:
                keeper(file, self.places)(file.corrections)
        except InputError as error:
            return file, str(error)
        return file, ""

    @property
    def _is_map(self) -> bool:
        return not (self.folder / "probabilities").is_dir()

    def _groups(self) -> list[list[Row]]:
        """The rows of each project. Linked, all files of single sections share one."""
        groups = [[*rows] for _, rows in groupby(self.summary["sections"], lambda row: row["stem"])]
        own = {volume["file"] for volume in self.summary.get("linking", ())}
        singles = [
            rows[0]
            for rows in groups
            if self.config.get("link") and len(rows) == 1 and rows[0]["file"] not in own
        ]
        return [singles if rows[0] in singles[:1] else rows for rows in groups if rows[0] not in singles[1:]]

    def _project(self, rows: list[Row]) -> Project:
        store = Store(self.folder / FOLDER / Path(rows[0]["stem"]).name)
        if store.has(DESCRIPTION):
            return Project.open(store)
        try:
            inputs = self._series(rows).sections
        except InputError as error:
            log.warning("%s", error)
            inputs = None
        is_lasting = inputs and os.access(self.folder, os.W_OK)
        return imported(self.folder, store if is_lasting else Store.in_memory(), rows, self.summary, inputs)

    @functools.cached_property
    def _inputs(self) -> dict[str, Input]:
        try:
            inputs = open_inputs(
                self.config | {"truth": None, "engine": {}}, "map" if self._is_map else "image"
            )[0]
        except InputError as error:
            raise InputError(
                f"{error}\nIf the input of {self.folder} has moved, give stc-view --input or --raw."
            ) from None
        return {each.stem: each for each in inputs}

    def _series(self, rows: list[Row]) -> Series:
        by_name, found = {each.stack.path.name: each for each in self._inputs.values()}, []
        for (stem, name), own in groupby(rows, lambda row: (row["stem"], row["file"])):
            each, numbers = self._inputs.get(stem) or by_name.get(name), [row["section"] for row in own]
            each = each or (next(iter(by_name.values())) if len(by_name) == 1 else None)
            if not each or len(each.numbers) != len(numbers):
                raise InputError(
                    f"{self.config['input']} no longer holds the sections of {self.folder}. Give --input."
                )
            found.append(Input(each.sections, numbers, each.truths))
        linked = in_series(found, bool(self.config.get("link")), self.config.get("format"))
        return Series([each for series in linked for each in series.inputs])


def fingerprint_at(places: Places, z: int) -> Fingerprint:
    project, index = places[z]
    if index in project.failed:
        return {"size": [*project.shape[1:]]}
    return project.load("fragments", f"{index}.json")["fingerprint"]


def keeper(file: CorrectionsFile, places: Places) -> Callable[[list[Correction]], None]:
    return functools.partial(file.write, fingerprint=functools.partial(fingerprint_at, places))


def _has_result(rows: list[Row]) -> bool:
    return any(row["status"] != "failed" for row in rows)


def _start(folder: Path, summary: dict[str, Any]) -> Path:
    """The folder from which the job's paths count: as recorded, or beside the result if all has moved together."""
    config, recorded = summary["config"], Path(summary.get("directory", ".")).absolute()
    beside = folder.parents[
        min(max(len(Path(config["output"] or "outputs/NAME").parts), 1), len(folder.parents)) - 1
    ]
    return (
        beside
        if not (recorded / config["input"]).exists() and (beside / config["input"]).exists()
        else recorded
    )
