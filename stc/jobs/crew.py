"""Which process takes a task. With a GPU, a few feeders run the CNN on it, and all others keep off it."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from stc.jobs import tasks
from stc.jobs.engines import FEEDERS, Workers
from stc.jobs.tasks import Item, Setup
from stc.pipeline.plan import Section

log = logging.getLogger(__name__)


class Crew:
    def __init__(self, workers: Workers, setup: Setup) -> None:
        self.setup = setup  # of the workers
        self._workers = workers
        self._on_gpu: Setup | None = None  # of the feeders, if they are in use
        self._feeds_tiles = False
        self._slots, self._feeder_slots = asyncio.Semaphore(workers.slots), asyncio.Semaphore(FEEDERS)
        self._maps_in_memory = asyncio.Semaphore(workers.slots + FEEDERS)

    async def start(self) -> None:
        """Settles the device, and has all workers load the model."""
        offered = await self._all(tasks.offered_device)
        uses_feeders = self._workers.feeders and offered[0] != "cpu"
        device, words, is_warning = await (self._feed if uses_feeders else self.call)(
            tasks.try_device, self.setup
        )
        log.log(logging.WARNING if is_warning else logging.INFO, "%s", words)
        if uses_feeders:
            self._on_gpu = None if device == "cpu" else replace(self.setup, device=device)
            self.setup = replace(self.setup, device="cpu")
        self._feeds_tiles = (await self._all(tasks.load_model))[0] == "cnn"

    async def choose(self, probes: list[Section]) -> str:
        if self._on_gpu:
            return await self._feed(tasks.choose, self._on_gpu, probes)
        return await self.call(tasks.choose, self.setup, probes)

    async def solve(self, item: Item, tile: int) -> None:
        if not (self._on_gpu and self._feeds_tiles and item.section.stack.kind == "image"):
            return await self.call(tasks.solve, self.setup, item, tile)
        async with self._maps_in_memory:
            views = await self._feed(tasks.classify, self._on_gpu, item, tile)
            await self.call(tasks.solve, self.setup, item, tile, views)

    async def call(self, task: Callable[..., Any], *arguments: Any) -> Any:
        async with self._slots:
            return await asyncio.wrap_future(self._workers.executor.submit(task, *arguments))

    async def _feed(self, task: Callable[..., Any], *arguments: Any) -> Any:
        assert self._workers.feeders
        async with self._feeder_slots:
            return await asyncio.wrap_future(self._workers.feeders.submit(task, *arguments))

    async def _all(self, task: Callable[[Setup], Any]) -> list[Any]:
        return await asyncio.gather(*(self.call(task, self.setup) for _ in range(self._workers.count)))
