"""Runs tasks on any executor, with a bounded number under way."""

from collections import Counter, deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, wait
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

FEEDERS = 2  # one reads a tile while the other predicts; each costs about 550 MB of the GPU


@dataclass(frozen=True)
class Task:
    """A call that reads its own input, writes its own files, and may safely run twice."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    done: Callable[[Future], Any] = (
        Future.result
    )  # runs in this process; an error that it raises ends the run
    on_gpu: "Task | None" = None  # runs first, on a GPU worker, and gives the last argument


Steps = Iterator[Iterable[Task]]  # the tasks of a step may run together, once the step before has ended


class ThisThread(Executor):
    """Runs a task at once. On another thread it would not hear Ctrl-C, and a solve may take a minute."""

    def submit(self, task: Callable[..., Any], /, *arguments: Any, **options: Any) -> Future:
        future: Future = Future()
        try:
            future.set_result(task(*arguments, **options))
        except Exception as error:
            future.set_exception(error)
        return future


@dataclass(frozen=True)
class Workers:
    executor: Executor
    count: int = 1
    slots: int = 1  # how many tasks to keep submitted
    feeders: Executor | None = None  # processes that alone use this machine's GPU, if it has one

    def run(self, flows: Iterable[Steps]) -> None:
        """Runs the tasks of all flows.

        A flow starts only when the earlier ones leave a worker idle, so little lies unfinished.
        """
        waiting = iter(flows)
        ready: deque[tuple[Steps, Task]] = deque()
        running: dict[Future, tuple[Steps, Task]] = {}
        left: Counter[Steps] = Counter()

        def advance(flow: Steps) -> None:
            tasks = next(filter(None, map(list, flow)), [])
            left[flow] = len(tasks)
            ready.extendleft((flow, task) for task in reversed(tasks))

        while True:
            feeding = sum(task.on_gpu is not None for _, task in running.values())
            if (
                ready
                and len(running) - feeding < self.slots
                and not (ready[0][1].on_gpu and feeding >= FEEDERS)
            ):
                _, task = entry = ready.popleft()
                executor, call = (self.feeders, task.on_gpu) if task.on_gpu else (self.executor, task)
                assert executor
                running[executor.submit(call.function, *call.arguments)] = entry
            elif not ready and len(running) < self.slots and (flow := next(waiting, None)):
                advance(flow)
            elif running:
                while not (done := wait(running, 1, FIRST_COMPLETED).done):
                    pass  # on Windows, a wait without an end cannot hear Ctrl-C
                future = done.pop()
                flow, task = running.pop(future)
                if task.on_gpu and not future.exception():
                    ready.appendleft(
                        (flow, replace(task, arguments=(*task.arguments, future.result()), on_gpu=None))
                    )
                    continue
                task.done(future)
                left[flow] -= 1
                if not left[flow]:
                    advance(flow)
            else:
                return


Engine = Callable[[int], AbstractContextManager[Workers]]  # takes how many workers the job can keep busy
