"""An output folder, opened again. Neither its pixels nor its input are read before they are needed."""

import functools
import logging
import operator
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np

from stc.config import Config
from stc.errors import InputError
from stc.export.folder import ResultFolder
from stc.io.remote import is_url
from stc.jobs.opening import named_model, open_inputs
from stc.migrations.importing import Row, blank_project, imported
from stc.migrations.results import corrections_beside
from stc.models.folder import is_shipped, members
from stc.pipeline.choice import spread
from stc.pipeline.results import STATUSES
from stc.project.inputs import Input, Series, in_series
from stc.project.plan import Section
from stc.project.project import DESCRIPTION, FOLDER, RESULT, Project
from stc.project.store import Store
from stc.proofreading.file import FILE, CorrectionsFile, Fingerprint, difference, fingerprint_of, lock_of
from stc.proofreading.proofreader import Keeper, Places, Proofreader
from stc.volume.boxes import Window, shape_of

PATHS = ("input", "raw", "mask", "segments", "truth", "corrections", "output")
OWN_MODEL = "model"  # the folder, in a result of stc-learn

log = logging.getLogger(__name__)


@dataclass(frozen=True, eq=False)
class StoredResult:
    """One stack of a job. All its files of single sections count as one, if they have one size."""

    folder: Path
    summary: dict[str, Any]  # the description in its project/result.json
    config: Config  # with absolute paths
    model: str
    file: str | None  # which stack; None for the first

    @classmethod
    def open(cls, folder: Path, file: str | None = None, **moved: str | None) -> "StoredResult":
        """Opens a result. `moved` may give the `input`, `raw`, `mask` or `model` where they are now."""
        folder = folder.expanduser().absolute()
        try:
            _check(summary := ResultFolder(folder).result())
            config = Config.from_options(summary["config"])
            rows = [row for row in summary["sections"] if row["status"] != "failed"]
            start, named = _start(folder, summary), named_model(config)
            model = moved.get("model") or rows[0].get("model") or members(named)[0]
        except (OSError, ValueError, LookupError, TypeError, AttributeError):
            raise InputError(
                f"{folder} holds no finished result, or its description is damaged. "
                "Give a folder that stc-infer has written."
            ) from None
        paths: dict[str, Any] = {}
        for key in PATHS:
            if is_url(path := moved.get(key) or getattr(config, key)):
                paths[key] = path
            elif given := moved.get(key):
                paths[key] = str(Path(given).absolute())
            elif path is not None and (key, path) != ("input", "sample"):
                paths[key] = str(start / path)
        if not is_shipped(model):
            places = [Path(model) if moved.get("model") else start / model, folder / OWN_MODEL]
            if is_shipped(named) and not moved.get("model"):  # it was adapted, and moves with the result
                places.insert(0, folder / Path(model).name)
            model = str(next(filter(Path.is_dir, places), places[0]).absolute())
        return cls(folder, summary, replace(config, **paths), model, file and Path(file).name)

    @functools.cached_property
    def places(self) -> Places:
        """The project of each section, and its index there, by z along the input.

        A file whose only section failed has no project, and gets a blank one.
        """
        groups = self._groups()
        named = (g for g in groups if any(self.file in (None, row["file"], row["stem"]) for row in g))
        if not (first := next(filter(_has_result, named), None)):
            raise InputError(f"{self.folder} has no result for {self.file}. Give the name of an input file.")
        project = self._project(first)
        if len(first) > 1 or project.linked:
            return {row["section"] - 1: (project, z) for z, row in enumerate(first)}
        places = {}
        for rows in (group for group in groups if len(group) == 1):
            own = self._project(rows) if _has_result(rows) else blank_project(project.shape)
            if own.shape == project.shape:
                places[rows[0]["section"] - 1] = own, 0
        return places

    @functools.cached_property
    def rows(self) -> dict[int, Row]:
        return {z: row for row in self.summary["sections"] if (z := row["section"] - 1) in self.places}

    @property
    def is_2d(self) -> bool:
        return len(self.places) == 1 and next(iter(self.places.values()))[0].is_2d

    @property
    def series(self) -> Series:
        """The input volume, of which each file keeps the number that it had in the job."""
        return self._series([*self.rows.values()])

    @functools.cached_property
    def sections(self) -> dict[int, Section]:
        sections = dict(zip(self.places, self.series.sections, strict=True))
        for z, each in sections.items():
            if each.stack.shape[1:] != tuple(self.places[z][0].shape[1:]):
                raise InputError(f"{self.folder} does not fit {each.stack.path}. Give its own input.")
        self._check_content([(*self.places[z], section) for z, section in sections.items()])
        return sections

    def _check_content(self, places: list[tuple[Project, int, Section]]) -> None:
        """Refuses an input that shows something else, by the fingerprints of a few of its sections."""
        sound = [place for place in places if place[1] not in place[0].failed]
        for project, index, section in (sound[n] for n in spread(len(sound)) if sound):
            if cause := difference(_fingerprint_at({0: (project, index)}, 0), fingerprint_of(section)):
                raise InputError(
                    f"{self.folder} does not fit {section.stack.path}, which {cause}. Give its own input."
                )

    def every_series(self) -> Iterator[tuple[Series, Project, list[Row]]]:
        """Yields all stacks of the job, with their truth if that is still there."""
        inputs = self._inputs
        if self.config.truth:
            try:
                inputs = self._opened(self.config.truth)
            except InputError as error:
                log.warning("%s\nThe scores are left out.", error)
        for rows in self._groups():
            series = self._series(rows, inputs)
            shape, failed = (len(rows), *series.sections[0].stack.shape[1:]), range(len(rows))
            blank = replace(blank_project(shape), failed=failed)
            project = self._project(rows) if _has_result(rows) else blank
            if shape != tuple(project.shape):
                raise InputError(f"{self.folder} does not fit {series.name}. Give its own input.")
            self._check_content([(project, z, section) for z, section in enumerate(series.sections)])
            yield series, project, rows

    def image(self, z: int) -> Section | None:
        return None if self.rows[z]["status"] == "failed" else self.sections[z].image

    def probabilities(self, z: int, window: Window) -> np.ndarray:
        """Reads a window of the classifier's map, or of the map that was the input."""
        if self.rows[z]["status"] == "failed":
            return np.zeros(shape_of(window), np.float32)
        if self.summary["input_kind"] != "image":
            return self.sections[z].stack.read(self.sections[z].z, window)
        project, index = self.places[z]
        return project.probabilities(index, window)

    def corrections(self, strict: bool = True) -> CorrectionsFile:
        """Reads the corrections. Unless `strict`, those for another image are left out with a warning."""
        file = CorrectionsFile.at(self.folder / FILE)
        if file.content is None and (path := corrections_beside(self.folder, self.config)):
            if path.exists():
                given = CorrectionsFile.read(path)
                file = CorrectionsFile(file.path, given.corrections, given.fingerprints, None, given.extras)
            else:
                log.warning("%s is gone. The labels keep its corrections, but the history lacks them.", path)
        try:
            check_image(file, self.places, False, self.config.input)
        except InputError as error:
            if strict:
                raise
            log.warning("%s Until then, none of its corrections is applied.", error)
            file.corrections = []
        return file

    def proofreader(self, file: CorrectionsFile) -> Proofreader:
        return Proofreader(
            self.places, file.corrections, keeper(file, self.places), file.largest_ids, self._thickness
        )

    @property
    def _thickness(self) -> float | None:
        """The nm between its sections, as the job has linked them."""
        first = min(self.places) + 1
        return next(
            each["section_thickness"] for each in self.summary["projects"] if first in each["sections"]
        )

    def claimed(self, read: CorrectionsFile | None = None) -> tuple[CorrectionsFile, str]:
        """Returns the corrections, for an editor; and why they are read-only, if they are.

        Those that were `read` before are not parsed again if the file is still the same.
        """
        is_same = read and read.corrections and read.path.is_file() and read.path.read_bytes() == read.content
        file = replace(read) if read and is_same else self.corrections()
        file.lock = lock_of(self.folder)
        try:
            file.claim()
        except InputError as error:
            return file, str(error)
        return file, ""

    def _groups(self) -> list[list[Row]]:
        """Returns the rows of each project."""
        rows = {row["section"]: row for row in self.summary["sections"]}
        return [[rows[number] for number in each["sections"]] for each in self.summary["projects"]]

    def _project(self, rows: list[Row]) -> Project:
        store = Store(self.folder / FOLDER / Path(rows[0]["stem"]).name)
        if store.has(DESCRIPTION):
            if (project := Project.open(store)).shape[0] != len(rows):
                raise InputError(
                    f"{self.folder / FOLDER / RESULT} does not fit {store.path}. Copy the result again."
                )
            return project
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
            return self._opened(None)
        except InputError as error:
            raise InputError(f"{error}\nIf the input has moved, give --input or --raw.") from None

    def _opened(self, truth: str | None) -> dict[str, Input]:
        config = replace(self.config, truth=truth, segments=None, engine={})
        return {each.stem: each for each in open_inputs(config, self.summary["input_kind"])[0]}

    def _series(self, rows: list[Row], inputs: dict[str, Input] | None = None) -> Series:
        """Finds the input volume of these rows. A file goes by its name; a lone one may have a new name."""
        inputs = inputs or self._inputs
        by_name, found = {each.stack.path.name: each for each in inputs.values()}, []
        lone = next(iter(inputs.values())) if len(inputs) == 1 else None
        for (stem, name), own in groupby(rows, lambda row: (row["stem"], row["file"])):
            each, numbers = inputs.get(stem) or by_name.get(name, lone), [r["section"] for r in own]
            if not each or len(each.numbers) != len(numbers):
                raise InputError(f"{self.config.input} lacks sections of {self.folder}. Give --input.")
            found.append(Input(each.sections, numbers, each.truths))
        linked = in_series(found, self.config.link, self.config.format, join=True)
        stems = dict.fromkeys(row["stem"] for row in rows)
        renamed = zip((each for series in linked for each in series.inputs), stems, strict=False)
        return Series([replace(each, named=Path(stem).name) for each, stem in renamed])


def _fingerprint_at(places: Places, z: int) -> Fingerprint:
    project, index = places[z]
    if index in project.failed:
        return _extent_of(places)
    return project.load("fragments", f"{index}.json")["fingerprint"]


def _extent_of(places: Places) -> Fingerprint:
    """Returns the size of the input's sections, and the region of them that the projects hold."""
    for z, (project, index) in places.items():
        if index not in project.failed:
            return {
                key: value for key, value in _fingerprint_at(places, z).items() if key in ("size", "region")
            }
    return {"size": [*project.shape[1:]]}


def check_image(file: CorrectionsFile, places: Places, is_whole: bool, name: object) -> None:
    """Refuses corrections for another image, and makes the others count from the corner of these places."""
    file.count_from(_extent_of(places))
    file.check(places, functools.partial(_fingerprint_at, places), is_whole, name)


def keeper(file: CorrectionsFile, places: Places) -> Keeper:
    file.count_from(_extent_of(places))
    return functools.partial(file.write, fingerprint=functools.partial(_fingerprint_at, places))


def settle(file: CorrectionsFile, proofreader: Proofreader) -> None:
    """Stores the outcomes that a claimed file lacks, so that no later release works them out otherwise."""
    is_new = file.content is None or any(map(operator.is_not, file.corrections, proofreader.corrections))
    if file.corrections and is_new and file.lock and file.lock.is_locked:
        keeper(file, proofreader.places)(proofreader.corrections, proofreader.largest_ids)


def _check(summary: dict[str, Any]) -> None:
    """Raises `TypeError` or `LookupError` unless the summary has all that is read of it."""
    config, rows, number = summary["config"], summary["sections"], int | float
    kinds: list[tuple[Any, Any]] = [(config.get(key), str | None) for key in (*PATHS, "model", "classifier")]
    kinds += [(config["input"], str), (summary.get("directory", ""), str), (config["method"]["name"], str)]
    kinds += [(summary["input_kind"], str)]
    for row in rows:
        kinds += [(row["file"], str), (row["stem"], str), (row["section"], int), (row["gap"], number | None)]
        kinds += [(each, number) for each in (*row["seconds"].values(), row.get("confidence", 0))]
        kinds += [(row.get("model", ""), str), ((*STATUSES, "failed").index(row["status"]), int)]
    numbers = [row["section"] for row in rows]
    if (
        not all(isinstance(value, kind) for value, kind in kinds)
        or numbers != sorted({*numbers})
        or numbers[0] < 1
        or numbers != sorted(number for each in summary["projects"] for number in each["sections"])
    ):
        raise TypeError


def _has_result(rows: list[Row]) -> bool:
    return any(row["status"] != "failed" for row in rows)


def _start(folder: Path, summary: dict[str, Any]) -> Path:
    """Returns the folder from which the job's paths count. It may have moved together with the result."""
    config, recorded = summary["config"], Path(summary.get("directory", ".")).absolute()
    depth = len(Path(config["output"] or "outputs/NAME").parts)
    starts = recorded, *folder.parents[depth - 1 : depth]
    return next((start for start in starts if (start / config["input"]).exists()), recorded)
