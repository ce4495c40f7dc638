"""Waiting for another thread or process."""

from concurrent.futures import Future, wait
from typing import TypeVar

Value = TypeVar("Value")


def result_of(future: "Future[Value]") -> Value:
    """Waits for it in steps, since on Windows a wait without an end cannot hear Ctrl-C."""
    while not wait([future], 1).done:
        pass
    return future.result()
