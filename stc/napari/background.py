"""Work on another thread, whose progress, warnings and outcome reach the window's."""

import logging
import threading
from collections.abc import Callable
from typing import Any

from napari.qt.threading import thread_worker
from qtpy.QtCore import QObject, Signal

from stc.errors import InputError
from stc.progress import Progress, reported_to

Ending = Callable[[], Any]  # returns a task's result, or raises its error


class Background(QObject):
    """A runner of one task at a time, on another thread."""

    progressed, warned = Signal(Progress), Signal(str)

    def __init__(self) -> None:
        super().__init__()
        self._cancel = threading.Event()

    def cancel(self) -> None:
        """Ends the task at its next step."""
        self._cancel.set()

    def start(self, task: Callable[[], Any], ended: Callable[[Ending], None]) -> None:
        self._cancel.clear()
        thread_worker(self._run, connect={"returned": ended}, start_thread=True)(task)

    def _run(self, task: Callable[[], Any]) -> Ending:
        logger, handler = logging.getLogger("stc"), _Warnings(self.warned.emit)
        logger.addHandler(handler)
        try:
            with reported_to(self._tell):
                result = task()
        except Exception as error:  # left to the worker, a RuntimeError would end it without any signal
            return _raising(error)
        finally:
            logger.removeHandler(handler)
        return lambda: result

    def _tell(self, now: Progress) -> None:
        if self._cancel.is_set():
            raise InputError("Cancelled. Start it again to go on from there.")
        self.progressed.emit(now)


class _Warnings(logging.Handler):
    def __init__(self, show: Callable[[str], None]) -> None:
        super().__init__(logging.WARNING)
        self._show = show

    def emit(self, record: logging.LogRecord) -> None:
        self._show(f"Warning: {record.getMessage()}")


def _raising(error: Exception) -> Ending:
    def outcome() -> None:
        raise error

    return outcome
