"""Which corrections a job applies. A result holds its own in corrections.json, and no job drops any."""

import itertools
import logging
from dataclasses import replace

from stc.errors import InputError
from stc.io.writers import atomic
from stc.jobs.folder import OutputFolder
from stc.project.inputs import Series
from stc.proofreading.corrections import MERGE, SPLIT, Correction, of_kind
from stc.proofreading.file import FILE, CorrectionsFile, Fingerprint, fingerprint_of
from stc.proofreading.proofreader import check_reach

log = logging.getLogger(__name__)


def within(file: CorrectionsFile, series: list[Series]) -> list[Correction]:
    """Its merges and splits that lie in these sections."""
    places = {number - 1 for each in series for number in each.numbers}
    return [each for each in of_kind(file.corrections, MERGE, SPLIT) if each.sections <= places]


def check(file: CorrectionsFile, series: list[Series], link: bool, is_whole: bool) -> None:
    """Refuses now what could not hold. `is_whole`: no section is left out."""
    sections = {
        n - 1: section for each in series for n, section in zip(each.numbers, each.sections, strict=True)
    }

    def fingerprint(z: int) -> Fingerprint:
        try:
            return fingerprint_of(sections[z])
        except InputError:  # a damaged section fails in its own turn
            return {"size": [*sections[z].stack.shape[1:]]}

    file.check(sections, fingerprint, is_whole, series[0].inputs[0].stack.path)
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
    try:
        check(own, series, True, is_whole=False)
    except InputError as error:
        log.warning("%s Until then, none of its corrections is applied.", error)
        return replace(own, corrections=[])
    said = within(own, series)
    if own.corrections:
        count = sum(link or each.kind == SPLIT or len(each.sections) == 1 for each in said)
        log.info("%s: %d of its merges and splits are applied. To do without, move it away.", own.path, count)
    return own


def keep(file: CorrectionsFile, folder: OutputFolder) -> None:
    """Copies a file into the result. One that lies there may have notes, so it is set aside."""
    target = folder.path / FILE
    before = target.read_bytes() if target.exists() else None
    if file.content is not None and file.content != before:
        if before is not None:
            names = (target.with_name(f"{FILE}.{number}.bak") for number in itertools.count(1))
            target.rename(next(name for name in names if not name.exists()))
        with atomic(target, folder.scratch) as copy:
            copy.write(file.content)
