"""Which corrections a job applies. A result holds its own in corrections.json, and no job drops any."""

import logging
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from stc.errors import InputError
from stc.io.writers import atomic
from stc.jobs.folder import OutputFolder
from stc.project.inputs import Series
from stc.project.store import digest
from stc.proofreading.corrections import MERGE, SPLIT, Correction, effective, of_kind
from stc.proofreading.file import FILE, CorrectionsFile, Fingerprint, fingerprint_of
from stc.proofreading.proofreader import check_reach

log = logging.getLogger(__name__)


def within(file: CorrectionsFile, series: list[Series]) -> list[Correction]:
    """Those that the labels of these sections depend on."""
    places = {number - 1 for each in series for number in each.numbers}
    return [each for each in effective(file.corrections) if each.sections <= places or each.lesson]


def fingerprint(corrections: Sequence[Correction]) -> str:
    """Of all that they say. The names of the earlier releases' folders have it in them."""
    return digest(
        [
            {"kind": e.kind, "a": e.a, "b": e.b}
            | ({"lesson": (e.model, e.lesson.weights)} if e.lesson else {})
            | ({} if e.value is None else {"value": e.value})
            for e in corrections
        ]
    )


def check(file: CorrectionsFile, series: list[Series], link: bool, is_whole: bool) -> None:
    """Refuses now what could not hold. `is_whole`: no section is left out."""
    sections = {
        n - 1: section for each in series for n, section in zip(each.numbers, each.sections, strict=True)
    }

    def of_section(z: int) -> Fingerprint:
        try:
            return fingerprint_of(sections[z])
        except InputError:  # a damaged section fails in its own turn
            return {"size": [*sections[z].stack.shape[1:]]}

    file.check(sections, of_section, is_whole, series[0].inputs[0].stack.path)
    volumes = {number - 1: each.stem for each in series for number in each.numbers}
    for correction in within(file, series):
        try:
            check_reach(correction, volumes, link)
        except InputError as error:
            raise InputError(f"{file.path}: {error}") from None


def to_apply(
    given: CorrectionsFile | None, folder: OutputFolder, series: list[Series], link: bool
) -> CorrectionsFile:
    """That of `corrections=`, or the result's own if that says all the same and more."""
    own = CorrectionsFile.at(folder.shown / FILE)
    if given and {*own.corrections} <= {*given.corrections}:
        return given
    if given and not {*given.corrections} <= {*own.corrections}:
        raise InputError(
            f"{own.path} holds corrections that {given.path} lacks, and they would be lost.\n"
            "Choose another output=, or leave out corrections= to apply the folder's own."
        )
    earlier = folder.summary()
    if own.content is None and (named := earlier.get("config", {}).get("corrections")):
        log.warning("The last job here had corrections=%s. Give that again to apply them.", named)
    for file in (own, _renumbered(own, earlier.get("sections", []), series)):
        try:
            check(file, series, True, is_whole=False)
        except InputError as error:
            obstacle = str(error)
            continue
        said = of_kind(within(file, series), MERGE, SPLIT)
        if count := sum(link or each.kind == SPLIT or len(each.sections) == 1 for each in said):
            log.info("%s: %d of its merges and splits are applied. Move it to do without.", own.path, count)
        return file
    log.warning("%s Until then, none of its corrections is applied.", obstacle)
    return replace(own, corrections=[])


def _renumbered(file: CorrectionsFile, rows: list[dict[str, Any]], series: list[Series]) -> CorrectionsFile:
    """A file that is added to the input shifts the later ones, and their corrections must follow."""
    now: dict[str, list[int]] = {}
    for each in series:
        for section, number in zip(each.sections, each.numbers, strict=True):
            now.setdefault(section.stack.path.name, []).append(number - 1)
    moves = {row["section"] - 1: now[row["file"]].pop(0) for row in rows if now.get(row["file"])}
    if not file.corrections or not file.fingerprints.keys() <= moves.keys():
        return file
    fingerprints = {moves[z]: each for z, each in file.fingerprints.items()}
    moved = replace(file, corrections=[e.moved(moves) for e in file.corrections], fingerprints=fingerprints)
    return replace(moved, content=moved.text())


def keep(file: CorrectionsFile, folder: OutputFolder) -> None:
    """Copies a file into the result. One that lies there may have notes, so it is set aside."""
    if file.content is not None:
        own = CorrectionsFile(folder.path / FILE, content=file.content)
        own.take_over()
        if own.content != file.content:
            with atomic(own.path.resolve(), None if own.path.is_symlink() else folder.scratch) as copy:
                copy.write(file.content)
