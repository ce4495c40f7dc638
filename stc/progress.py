"""Reports how far a long task has come, to a program that listens."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass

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
    """A bar on the terminal for a task that takes a while, whose steps are also reported."""

    def __init__(self, text: str, total: int) -> None:
        super().__init__(desc=text, total=total, unit="step", delay=2, mininterval=1)
        report(text, 0, total)

    def update(self, n: float | None = 1) -> None:
        super().update(n)
        report(self.desc, self.n, self.total)
