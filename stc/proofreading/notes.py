"""Notes are what the user has said of neurons: their names, their types, and which are finished."""

from collections.abc import Sequence
from dataclasses import dataclass

from stc.proofreading.corrections import FINISHED, NAME, NOT_FINISHED, TYPE, Correction, Point


@dataclass(frozen=True)
class Notes:
    """This is all that the user has said of a neuron. After a merge it has both names, joined by a plus."""

    name: str = ""
    type: str = ""
    finished: bool = False


@dataclass(frozen=True)
class Note:
    """A note is one such word, with the place where it was said, which tells its piece in a split."""

    kind: str
    text: str
    point: Point
    fragment: int


def noted(earlier: Sequence[Note], new: Correction, fragment: int) -> tuple[Note, ...]:
    """Returns a neuron's notes with a further one, which replaces all of its kind."""
    kind = FINISHED if new.kind == NOT_FINISHED else new.kind
    kept = tuple(note for note in earlier if note.kind != kind)
    return kept if new.kind == NOT_FINISHED else (*kept, Note(kind, new.value or "", new.a[0], fragment))


def summed_up(notes: Sequence[Note]) -> Notes:
    name, type = (
        " + ".join(dict.fromkeys(note.text for note in notes if note.kind == kind and note.text))
        for kind in (NAME, TYPE)
    )
    return Notes(name, type, any(note.kind == FINISHED for note in notes))
