"""Gets the workers ready. With a GPU, a few GPU workers run the CNN on it, and all others keep off it."""

import logging
from collections.abc import Callable
from typing import Any

from stc.pipeline import choice
from stc.pipeline.context import Setup
from stc.pipeline.runner import Workers
from stc.project.plan import Section
from stc.waiting import result_of

log = logging.getLogger(__name__)


class Pool:
    """The workers of a job, once the device is settled and all have loaded the model."""

    def __init__(self, workers: Workers, setup: Setup) -> None:
        self.workers, self.setup = workers, setup  # the second is that of the workers
        feeders = workers.feeders if self._all(offered_device)[0] != "cpu" else None
        device, words, is_warning = result_of((feeders or workers.executor).submit(try_device, setup))
        log.log(logging.WARNING if is_warning else logging.INFO, "%s", words)
        self._on_gpu = setup.on(device) if feeders and device != "cpu" else None
        if feeders:
            self.setup = setup.on("cpu")
        self.feeding = (
            self._on_gpu if self._all(load_model)[0] == "cnn" else None
        )  # the GPU workers' for tiles

    def choose(self, probes: list[Section]) -> str:
        executor = self.workers.feeders if self._on_gpu and self.workers.feeders else self.workers.executor
        return result_of(executor.submit(choose, self._on_gpu or self.setup, probes))

    def _all(self, task: Callable[[Setup], Any]) -> list[Any]:
        futures = [self.workers.executor.submit(task, self.setup) for _ in range(self.workers.count)]
        return [*map(result_of, futures)]


def offered_device(setup: Setup) -> str:
    from stc.nets.devices import offered

    return offered(setup.config.device)


def try_device(setup: Setup) -> tuple[str, str, bool]:
    """Returns the device, a sentence on it, and whether to warn of it. Plain types need no torch."""
    from stc.nets.devices import choose_device

    found = choose_device(setup.config.device)
    return found.device, str(found), bool(found.obstacle)


def load_model(setup: Setup) -> str:
    return setup.parts("").classifier


def choose(setup: Setup, sections: list[Section]) -> str:
    return choice.choose([*setup.scales], setup.parts, sections)
