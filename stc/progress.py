"""Reports how far a long task has come, to a program that listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Progress:
    """One step of a task, or with a `total` of 0 only a word on what it does."""

    text: str
    done: int = 0
    total: int = 0
    lasting: bool = False  # whether it is worth showing when the task is over


Listener = Callable[[Progress], None]

_listener: ContextVar[Listener | None] = ContextVar("listener", default=None)


@contextmanager
def reported_to(listener: Listener | None) -> Iterator[None]:
    """Tells `listener` of each step that this thread takes meanwhile. It may raise, to cancel the task."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def report(text: str, done: int = 0, total: int = 0) -> None:
    if listener := _listener.get():
        listener(Progress(text, done, total))
