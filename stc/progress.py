"""Reports how far a long task has come: on the terminal, and to a program that listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any

from tqdm import tqdm


@dataclass(frozen=True)
class Progress:
    """One step of a task, or with a `total` of 0 only a word on what it does."""

    text: str
    done: int = 0
    total: int = 0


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


class Bar(tqdm):
    """A progress bar whose steps also reach the listener."""

    def __init__(self, text: str, total: int = 0, **options: Any) -> None:
        super().__init__(desc=text, total=total, **options)
        self.text, self.done, self.total = text, 0, total

    def step(self) -> None:
        self.done += 1
        self.update()
        report(self.text, self.done, self.total)
