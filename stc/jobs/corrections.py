"""Which corrections a job applies. A result holds its own in corrections.json, and no job drops any."""

import logging
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

from stc.errors import InputError
from stc.io.writers import atomic
from stc.jobs.folder import OutputFolder
from stc.project.inputs import Series
from stc.project.project import DESCRIPTION, Project
from stc.proofreading.corrections import MERGE, SPLIT, Correction, effective, of_kind
from stc.proofreading.file import FILE, CorrectionsFile, Fingerprint, extent_of, fingerprint_like
from stc.proofreading.hashes import share_of, state_of
from stc.proofreading.proofreader import check_reach

log = logging.getLogger(__name__)


def counted(file: CorrectionsFile, series: list[Series]) -> CorrectionsFile:
    """Returns the file, whose points now count from the corner of the job's region."""
    return file.count_from(extent_of(series[0].sections[0]))


def within(file: CorrectionsFile, series: list[Series]) -> list[Correction]:
    """Returns the corrections that the labels of these sections depend on."""
    shapes = {
        n - 1: s.stack.shape for each in series for n, s in zip(each.numbers, each.sections, strict=True)
    }
    return [
        each
        for each in effective(file.corrections)
        if each.lesson or (each.sections <= shapes.keys() and each.lies_within(shapes[each.a[0][0]]))
    ]


def are_applied(folder: OutputFolder, series: list[Series]) -> bool:
    """Tells whether the labels of a finished job have all the corrections in its folder."""
    said = effective(counted(CorrectionsFile.at(folder.shown / FILE), series).corrections)
    for each, store in ((each, folder.project(each)) for each in series):
        if store.has(DESCRIPTION):
            own, project = share_of(said, each), Project.open(store)
            if store.load(DESCRIPTION).get("corrections") != (
                state_of(own, project) if own or project.renaming else None
            ):
                return False
        elif said:
            return False
    return True


def check(file: CorrectionsFile, series: list[Series], link: bool, is_whole: bool) -> None:
    """Refuses now the corrections that could not hold. `is_whole` says that no section is left out."""
    sections = {
        n - 1: section for each in series for n, section in zip(each.numbers, each.sections, strict=True)
    }

    def of_section(z: int) -> Fingerprint:
        try:
            return fingerprint_like(sections[z], file.fingerprints[z])
        except InputError:  # a damaged section fails in its own turn
            return extent_of(sections[z])

    file.check(sections, of_section, is_whole, series[0].inputs[0].stack.path)
    volumes = {number - 1: each.stem for each in series for number in each.numbers}
    obstacles = []
    for correction in within(file, series):
        try:
            check_reach(correction, volumes, link)
        except InputError as error:
            obstacles.append(f"{file.path}: {error}")
    if obstacles:
        raise InputError("\n".join(obstacles))


def to_apply(
    given: CorrectionsFile | None, folder: OutputFolder, series: list[Series], link: bool
) -> CorrectionsFile:
    """Returns the file of `corrections=`, or the result's own if that says all the same and more."""
    own = counted(CorrectionsFile.at(folder.shown / FILE), series)
    if given and own.corrections != given.corrections and {*own.corrections} <= {*given.corrections}:
        return given
    if given and not {*given.corrections} <= {*own.corrections}:
        raise InputError(
            f"{own.path} holds corrections that {given.path} lacks, and they would be lost.\n"
            "Choose another output=, or leave out corrections= to apply the folder's own."
        )
    earlier = folder.result()
    if own.content is None and (named := earlier.get("config", {}).get("corrections")):
        log.warning("The last job here had corrections=%s. Give that again to apply them.", named)
    for file in (own, _renumbered(own, earlier.get("sections", []), series)):
        try:
            check(file, series, link, is_whole=False)
        except InputError as error:
            obstacle = error
            continue
        if count := len(of_kind(within(file, series), MERGE, SPLIT)):
            log.info("%s: %d of its merges and splits are applied. Move it to do without.", own.path, count)
        return file
    raise obstacle


def _renumbered(file: CorrectionsFile, rows: list[dict[str, Any]], series: list[Series]) -> CorrectionsFile:
    """Moves the corrections with their sections, as a file that is added to the input shifts later ones."""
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


def keep_outcomes(
    folder: OutputFolder, series: list[Series], settled: Iterable[Sequence[Correction]]
) -> None:
    """Stores in the result's file what its corrections have done to each project."""
    file = counted(CorrectionsFile.at(folder.path / FILE), series)
    corrections = [*file.corrections]
    for own in settled:  # each is a part of the file, in its order
        places = iter(range(len(corrections)))
        for each in own:
            place = next(n for n in places if corrections[n] == each)
            corrections[place] = replace(each, outcomes={**corrections[place].outcomes, **each.outcomes})
    keys = (
        [[found.key for found in e.outcomes.values()] for e in part]
        for part in (corrections, file.corrections)
    )
    if operator.ne(*keys):
        file.write(corrections, {}, file.fingerprints.__getitem__)
