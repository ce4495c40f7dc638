"""A correction is what a user says about an image. It names points, so it holds for any segmentation."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from scipy.cluster.hierarchy import DisjointSet

from stc.errors import InputError
from stc.graph.lessons import Lesson
from stc.proofreading.outcomes import Outcome

Point = tuple[int, int, int]  # (z, y, x); z counts from 0 along the whole input

MERGE, SPLIT = "merge", "split"
MEMBRANE, INTERIOR = "membrane", "interior"
MITOCHONDRION, CLEFT, NO_ORGANELLE = OF_ORGANELLES = "mitochondrion", "cleft", "no organelle"
DONE, NOT_DONE = "done", "not done"
FINISHED, NOT_FINISHED = "finished", "not finished"
NAME, TYPE = "name", "type"
LEARN, REDRAW = "learn", "redraw"
SYNAPSE, NO_SYNAPSE, LEARN_SYNAPSES = OF_SYNAPSES = "synapse", "no synapse", "learn synapses"
KEEP = "keep"  # the finished neurons of an earlier segmentation, which only its outcome holds
MARKS = (DONE, NOT_DONE, FINISHED, NOT_FINISHED)
NOTES = (NAME, TYPE, FINISHED, NOT_FINISHED)  # on the neuron at a point
CHANGES = (MERGE, SPLIT, REDRAW)
KINDS = (*CHANGES, MEMBRANE, INTERIOR, *OF_ORGANELLES, *MARKS, NAME, TYPE, LEARN, *OF_SYNAPSES, KEEP)
TWO_SIDED = (MERGE, SPLIT, SYNAPSE, NO_SYNAPSE)
LONGEST_TEXT, WIDEST_BRUSH = 500, 64  # characters; px of radius


@dataclass(frozen=True)
class Correction:
    """A correction is one thing that a user has said, of some points.

    In a merge, all points lie in one neuron. In a split, no point of `a` shares one with a point of `b`.
    "learn" solves the sections from its first point to its last again, with a `lesson` for one `model`.
    "redraw" gives all within `value` px of the line along `a` to the neuron in which that starts. The other
    kinds change no label: a stroke along the points of `a`; or a mark on the section or the neuron of its one
    point, such as a "name" or a "type" with its text as the `value`; a "synapse" from the neuron at `a` to
    that at `b`; "no synapse" between those; or "learn synapses", with a `lesson` for their scores.
    """

    kind: str
    a: tuple[Point, ...]
    b: tuple[Point, ...] = ()
    lesson: Lesson | None = field(default=None, repr=False)
    model: str = field(default="", repr=False)
    value: Any = None
    author: str = field(default="", compare=False, repr=False)
    time: str = field(default="", compare=False, repr=False)  # in UTC, as ISO 8601
    outcomes: Mapping[str, Outcome] = field(default_factory=dict, compare=False, repr=False)  # by project
    # One that was stored without its outcome must be worked out as it was then, or voxels would change.
    by_old_rules: bool = field(default=False, compare=False, repr=False)
    extras: Mapping[str, Any] = field(default_factory=dict, compare=False, repr=False)  # added by hand

    def __post_init__(self) -> None:
        is_text = isinstance(self.value, str) and len(self.value) <= LONGEST_TEXT and "\0" not in self.value
        if self.kind in (NAME, TYPE) and not is_text:
            raise InputError(
                f"A {self.kind} is a text of up to {LONGEST_TEXT} characters, not {self.value!r:.40}."
            )
        if self.kind == REDRAW and not (type(self.value) is int and 0 <= self.value <= WIDEST_BRUSH):
            raise InputError(
                f"A brush has a radius of 0 to {WIDEST_BRUSH} whole pixels, not {self.value!r:.40}."
            )
        if self.kind == REDRAW and len(self.sections) > 1:
            raise InputError("A stroke of the brush lies in one section. Redraw each on its own.")

    @property
    def points(self) -> tuple[Point, ...]:
        return self.a + self.b

    @functools.cached_property
    def sections(self) -> set[int]:
        return {z for z, _, _ in self.points}

    def moved(self, sections: Mapping[int, int]) -> "Correction":
        """Returns it under another numbering of the sections, without its points in those that this lacks."""
        a, b = (tuple((sections[z], y, x) for z, y, x in side if z in sections) for side in (self.a, self.b))
        return self if (a, b) == (self.a, self.b) else replace(self, a=a, b=b)

    def shifted(self, down: int, across: int) -> "Correction":
        a, b = (tuple((z, y + down, x + across) for z, y, x in side) for side in (self.a, self.b))
        return replace(self, a=a, b=b) if down or across else self

    def lies_within(self, shape: Sequence[int]) -> bool:
        """Tells whether sections of that shape hold all its points. A region may not."""
        return all(0 <= y < shape[-2] and 0 <= x < shape[-1] for _, y, x in self.points)

    def __str__(self) -> str:
        return f"the {self.kind} of {self.a[0]} and {self.b[0]}" if self.b else self.kind


class Conflict(InputError):
    def __init__(self, new: Correction, earlier: Correction, corrections: Sequence[Correction]) -> None:
        super().__init__(
            f"This {new.kind} contradicts correction {corrections.index(earlier) + 1}, {earlier}. "
            "Take that one back first."
        )


def of_kind(corrections: Sequence[Correction], *kinds: str) -> list[Correction]:
    return [each for each in corrections if each.kind in kinds]


def effective(corrections: Sequence[Correction]) -> list[Correction]:
    """Returns those that the labels and synapses depend on. A mark matters only to later learning."""
    last = max((index for index, each in enumerate(corrections) if each.kind == LEARN), default=-1)
    early, late = corrections[: last + 1], corrections[last + 1 :]
    return of_kind(early, *CHANGES, LEARN, KEEP, *MARKS, *OF_SYNAPSES) + of_kind(
        late, *CHANGES, KEEP, *OF_SYNAPSES
    )


def tied_points(corrections: Sequence[Correction]) -> DisjointSet:
    """Returns all their points, in the sets that merges make of them."""
    tied = DisjointSet(point for each in corrections for point in each.points)
    for each in of_kind(corrections, MERGE):
        for point in each.points:
            tied.merge(each.a[0], point)
    return tied


def check_logic(corrections: Sequence[Correction], history: Sequence[Correction] = ()) -> None:
    """Raises if no labelling at all can meet them: a chain of merges leads across a split.

    The message counts in the `history`, if they are only some of that.
    """
    tied = tied_points(of_kind(corrections, MERGE, SPLIT))

    def is_crossed(split: Correction) -> bool:
        return not {tied[point] for point in split.a}.isdisjoint(tied[point] for point in split.b)

    if not (split := next(filter(is_crossed, of_kind(corrections, SPLIT)), None)):
        return
    if shared := set(split.a) & set(split.b):
        raise InputError(f"A split needs two places, but has {min(shared)} on both sides.")
    ours = {tied[point] for point in split.a} & {tied[point] for point in split.b}
    merge = next(each for each in reversed(of_kind(corrections, MERGE)) if tied[each.a[0]] in ours)
    earlier, later = sorted((split, merge), key=corrections.index)
    raise Conflict(later, earlier, history or corrections)


def done_sections(corrections: Sequence[Correction]) -> list[int]:
    last = {each.a[0][0]: each.kind for each in of_kind(corrections, DONE, NOT_DONE)}
    return sorted(z for z, kind in last.items() if kind == DONE)
