"""Work on another thread, whose progress and outcome reach the window's."""

from collections.abc import Callable, Generator
from typing import Any

from napari.qt.threading import thread_worker

from stc.progress import Progress

Task = Generator[Progress, None, Any]


def start(
    task: Task, progressed: Callable[[Progress], None], ended: Callable[[Callable[[], Any]], None]
) -> None:
    """`ended` gets a function that returns the task's result, or raises its error."""

    def work() -> Task:
        try:
            result = yield from task
        except Exception as error:  # left to the worker, a RuntimeError would end it without any signal
            return _raising(error)
        return lambda: result

    thread_worker(work, connect={"yielded": progressed, "returned": ended}, start_thread=True)()


def step(text: str, work: Callable[[], Any]) -> Task:
    yield Progress(text)
    return work()


def _raising(error: Exception) -> Callable[[], None]:
    def outcome() -> None:
        raise error

    return outcome
