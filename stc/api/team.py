"""Several people at one result: each has their own steps and questions, and none overrules another unseen."""

import copy
import threading
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

from stc.api.history import described, gains_of
from stc.api.session import NEAR, Session
from stc.errors import InputError
from stc.proofreading.asking import next_question
from stc.proofreading.corrections import NOTES, Point
from stc.proofreading.proofreader import Proofreader
from stc.proofreading.synapse_steps import points_of

Pair = tuple[Point, Point]


class Outdated(InputError):
    """Someone else has changed what a step is about, since its author last saw it."""


@dataclass(frozen=True, eq=False)
class View:
    """The result at one moment. Any thread may read it, whatever is corrected meanwhile."""

    revision: int
    proofreader: Proofreader


@dataclass
class Questions:
    """The open question of one person, and those that they have passed over."""

    open: Pair | None = None
    skipped: set[Pair] = field(default_factory=set)


class Team:
    """The people at one result. Steps are taken one at a time, and each names the revision its author saw."""

    def __init__(self, session: Session) -> None:
        self.session, self._turn, self._asking = session, threading.Lock(), threading.Lock()
        # It counts on from the clock, so that no revision of an earlier server passes for one of this.
        self._first = time.time_ns() // 10**6
        self.view = View(self._first, copy.copy(session.proofreader))
        self._changes: dict[
            int, dict[str, int]
        ] = {}  # for a label, the last revision in which each changed it
        self._questions: dict[str, Questions] = {}

    def step(
        self, author: str, seen: int, points: Sequence[Point], action: Callable[[Proofreader], str | None]
    ) -> str:
        """Runs an action on the neurons at these points, and returns what to tell its author."""
        with self._turn:
            proofreader = self.session.proofreader
            self._check(author, seen, points)
            proofreader.author, before = author, proofreader.standing
            remark = action(proofreader)
            old, new = ({id(each): each for each in part} for part in (before, proofreader.standing))
            revision = self.view.revision + 1
            for each in ((old | new)[key] for key in old.keys() ^ new.keys()):
                if each.kind in NOTES or any(found.changes_labels for found in each.outcomes.values()):
                    for label in gains_of(each, proofreader):
                        self._changes.setdefault(label, {})[author] = revision
            self.view = View(revision, copy.copy(proofreader))
            added = proofreader.standing[len(before) :]
            lines = [f"Saved: {described(each, proofreader, self.session.frame)}." for each in added]
            return " ".join(filter(None, [*lines, remark]))

    def take_back(self, author: str, seen: int, index: int | None = None, is_owner: bool = False) -> str:
        """Takes back the correction at a place in the history, or else the author's own last step."""

        def remove(proofreader: Proofreader) -> str:
            standing = proofreader.standing
            own = [number for number, each in enumerate(standing) if each.author == author]
            if index is None and not own:
                raise InputError("You have no step to undo.")
            if index is not None and seen != self.view.revision:
                raise Outdated("The history has just changed. Look at it again.")
            if index is not None and index not in (range(len(standing)) if is_owner else own):
                raise InputError("That is someone else's step. Ask them, or the owner, to take it back.")
            indices = [own[-1] if index is None else index]
            last = standing[indices[0]]
            if (
                last.lesson
                and indices[0]
                and (other := standing[indices[0] - 1]).lesson
                and other.time == last.time
            ):
                indices.append(indices[0] - 1)  # learning about neurons and about synapses was one step
            text = described(last, proofreader, self.session.frame)
            proofreader.remove(*indices)
            return f"Taken back: {text}."

        return self.step(author, seen, (), remove)

    def question(
        self, author: str, page: int, about: Point | None, of_synapses: bool
    ) -> tuple[Pair | None, str]:
        """Returns the best question that no one has open and this person has not passed, and a word on it."""
        with self._asking:
            own, proofreader = self._questions.setdefault(author, Questions()), self.view.proofreader
            taken = own.skipped | {each.open for each in self._questions.values() if each.open}
            own.skipped |= {own.open} if own.open else set()
            if of_synapses:
                found, own.open = proofreader.synapses(), None
                while (row := found.most_doubtful()) is not None and not own.open:
                    found.checked[row], pair = True, points_of(proofreader, found, row)
                    own.open = None if pair in taken else pair
            elif not about and (change := self.session.next_change()):
                own.open = change.a, change.b
                return own.open, change.text
            else:
                reach = NEAR if proofreader.linked else 0
                question = next_question(
                    proofreader, self.session.sections[max(page - reach, 0) : page + reach + 1], taken, about
                )
                own.open = (question.a, question.b) if question else None
            return own.open, ""

    def _check(self, author: str, seen: int, points: Sequence[Point]) -> None:
        if not self._first <= seen <= self.view.revision:
            raise Outdated("The server was started again. Look at the result, and repeat your step.")
        for label in map(self.session.proofreader.id_near, points):
            for other, revision in self._changes.get(label, {}).items():
                if other != author and revision > seen:
                    raise Outdated(
                        f"{other} has just changed neuron {label}. Look again, and repeat your step."
                    )
