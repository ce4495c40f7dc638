"""This module gives a linked project's synapses under the user's corrections."""

import functools
from collections.abc import Mapping, Sequence

from stc.arrays.channels import CLEFT
from stc.errors import InputError
from stc.fragments.organelles import PATCH_COLUMNS
from stc.project.project import Project
from stc.proofreading.corrections import LEARN_SYNAPSES, NO_SYNAPSE, SYNAPSE, Correction, of_kind
from stc.wiring.pieces import Table, Volume, read_table
from stc.wiring.synapses import Answer, Synapses, synapses_of

NO_CHANNEL = (
    "The model of this result predicts no synapses, so it has only those that you mark. To get them, "
    "segment the raw images again with the default model, link=true and corrections=."
)


def corrected_synapses(
    volume: Volume, corrections: Sequence[Correction], sections: Mapping[int, int]
) -> Synapses:
    """Returns all candidates with the answers. `sections` has the project's index of each z of the input."""
    said = (each.moved(sections) for each in of_kind(corrections, SYNAPSE, NO_SYNAPSE))
    answers = [Answer(each.a[0], each.b[0], each.kind == SYNAPSE) for each in said if each.a and each.b]
    lessons = [e.lesson for e in of_kind(corrections, LEARN_SYNAPSES) if e.model == volume.project.model]
    return synapses_of(volume, _patches(volume.project), answers, lessons[-1] if lessons else None)


def check_linked(project: Project) -> None:
    if not project.linked:
        raise InputError("Synapses join 3D neurons. Segment the stack with link=true.")


def predicts_synapses(project: Project) -> bool:
    return project.linked and CLEFT in project.channels


@functools.lru_cache(1)
def _patches(project: Project) -> Table:
    return read_table(project, "clefts", PATCH_COLUMNS, predicts_synapses(project))
