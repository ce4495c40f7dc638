"""Which corrections concern a series, and hashes by which an export tells whether it has them."""

from collections.abc import Sequence

from stc.project.inputs import Series
from stc.project.project import Project
from stc.project.store import digest
from stc.proofreading.corrections import Correction
from stc.proofreading.stored import key_of


def share_of(said: Sequence[Correction], series: Series) -> list[Correction]:
    places = {number - 1 for number in series.numbers}
    return [each for each in said if each.sections & places or each.lesson]


def state_of(corrections: Sequence[Correction], project: Project) -> str:
    """Returns a hash of all that the corrections say and have done, and of the ids that neurons go by."""
    if not corrections and not project.renaming:
        return fingerprint([])
    key = key_of(project)
    keys = [each.outcomes[key].key for each in corrections if key in each.outcomes]
    return digest([fingerprint(corrections), keys, project.renaming])


def fingerprint(corrections: Sequence[Correction]) -> str:
    """Returns a hash of all that the corrections say."""
    return digest(
        [
            {"kind": e.kind, "a": e.a, "b": e.b}
            | ({"lesson": (e.model, e.lesson.weights)} if e.lesson else {})
            | ({} if e.value is None else {"value": e.value})
            for e in corrections
        ]
    )
