"""The order of a job's tasks: plan all sections, then solve, join and write each file in turn.

Every step is left out if its file exists, which is all there is to resuming. The engine's executor does
the scheduling; the coroutines here only say what waits for what.
"""

import asyncio
import itertools
import json
import logging
import shutil
from collections import Counter, defaultdict
from collections.abc import Callable
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from stc.errors import InputError
from stc.inference.choice import spread
from stc.inference.ids import id_ranges, id_type
from stc.inference.plan import announce
from stc.inference.results import LOW_CONFIDENCE
from stc.io import writers
from stc.io.rulers import Ruler
from stc.io.stack import Stack
from stc.jobs import tasks, writing
from stc.jobs.engines import Workers
from stc.jobs.folder import OutputFolder, remove
from stc.jobs.inputs import Input
from stc.jobs.placement import output_rulers
from stc.jobs.store import RESULT
from stc.jobs.tasks import Item, Setup
from stc.jobs.writing import Layer

File = tuple[Input, list[Item]]

COUNTS = "counts.json"  # neurons per section, null where one failed: what the file's outputs were made from
SAME_WARNINGS = 3

log = logging.getLogger(__name__)


def is_done(folder: OutputFolder, each: Input) -> bool:
    counts = _written_counts(folder.work(each))
    return (
        counts is not None and None not in counts and all(t.exists() for t in folder.targets(each).values())
    )


def place(item: Item) -> str:
    stack = item.section.stack
    return str(stack.path) if stack.is_2d else f"{stack.path}, section {item.section.z + 1}"


class Flow:
    def __init__(self, workers: Workers, setup: Setup, folder: OutputFolder) -> None:
        self.failures: dict[Path, str] = {}  # by the section's store
        self._workers, self._setup, self._folder = workers, setup, folder
        self._slots = asyncio.Semaphore(workers.slots)
        # With few sections under way, files are finished one after the other and little work lies about.
        self._under_way = asyncio.Semaphore(workers.slots + 1)
        self._warned: Counter[str] = Counter()

    async def run(self, files: list[File], finished: list[File]) -> None:
        # A broken model must show before old results are removed. All workers load it meanwhile.
        loads = (self._call(tasks.load_model, self._setup) for _ in range(self._workers.count))
        await asyncio.gather(*loads)
        self._folder.begin()
        for each, its_items in files:
            if its_items[0].store.model() == "":  # its tiles would not fit ours
                remove(self._folder.work(each), self._folder.own)
                self._folder.work(each).mkdir()
        models = await self._choose(files + finished)
        items = [(item, models[each.stack]) for each, its_items in files for item in its_items]
        with tqdm(total=len(items), desc="Planning", unit="section", disable=None, leave=False) as self._bar:
            missing = await asyncio.gather(*itertools.starmap(self._plan, items))
        with tqdm(total=sum(missing), desc="Segmenting", unit="tile", delay=2, mininterval=1) as self._bar:
            try:
                await asyncio.gather(*(self._file(*file) for file in files))
            except BaseException:
                # What ends the job, such as a dead worker, fails the other tasks too. One message is enough.
                asyncio.get_running_loop().set_exception_handler(lambda *_: None)
                raise

    async def _choose(self, files: list[File]) -> dict[Stack, str]:
        """Files of one pixel size and type count as one stack, and get one model: also those added later."""
        alike, scales = defaultdict(list), self._setup.scales
        for each, items in files:
            alike[each.sections[0].pixel_size, each.stack.source.dtype] += items
        models: dict[Stack, str] = {}
        for items in alike.values():
            model = next((known for item in items if (known := item.store.model()) in scales), None)
            probes = [items[index].section for index in spread(len(items))]
            model = model or await self._call(tasks.choose, self._setup, probes)
            of_files = {item.section.stack: item.section for item in items}
            announce(model, scales[model], [*of_files.values()], is_choice=len(scales) > 1)
            models |= dict.fromkeys(of_files, model)
        return models

    async def _plan(self, item: Item, model: str) -> int:
        """Returns how many tiles are left to solve."""
        if not item.store.has("plan.json"):
            await self._attempt(item, tasks.plan, self._setup, item, model)
        self._bar.update()
        if item.store.path in self.failures:
            return 0
        plan = item.store.plan()
        self._warn(item, plan.levels.warnings)
        return len(item.store.missing_tiles(plan.grid))

    async def _file(self, each: Input, items: list[Item]) -> None:
        counts = await asyncio.gather(*map(self._section, items))
        if all(count is None for count in counts):
            return
        work, targets = self._folder.work(each), self._folder.targets(each)
        if counts != _written_counts(work):
            for stale in (*targets.values(), work / "staged"):
                remove(stale, work)
            writers.write_json(work / COUNTS, counts)
        ranges = id_ranges(count or 0 for count in counts)
        layers = [
            Layer(None if count is None else item.store, ids)
            for item, count, ids in zip(items, counts, ranges, strict=True)
        ]
        dtypes = {
            "labels": id_type(ranges),
            "membranes": np.dtype(np.uint8),
            "probabilities": np.dtype(np.float32),
        }
        missing = [kind for kind, target in targets.items() if not target.exists()]
        rulers = output_rulers(each)
        await asyncio.gather(*(self._write(each, kind, dtypes[kind], layers, rulers) for kind in missing))
        if None not in counts:
            for item in items:
                shutil.rmtree(item.store.path / "tiles", ignore_errors=True)

    async def _section(self, item: Item) -> int | None:
        """Returns the number of neurons, or None if the section failed."""

        async def solve(tile: int) -> None:
            await self._attempt(item, tasks.solve, self._setup, item, tile)
            self._bar.update()

        if item.store.path in self.failures:
            return None
        async with self._under_way:
            plan = item.store.plan()
            await asyncio.gather(*map(solve, item.store.missing_tiles(plan.grid)))
            if not item.store.has(RESULT):
                await self._attempt(item, tasks.finish, self._setup, item)
        if item.store.path in self.failures:
            return None
        row = item.store.row()
        said_elsewhere = [*plan.levels.warnings, LOW_CONFIDENCE]
        self._warn(item, [warning for warning in row["warnings"] if warning not in said_elsewhere])
        return row["neurons"]

    async def _write(
        self, each: Input, kind: str, dtype: np.dtype, layers: list[Layer], rulers: list[Ruler]
    ) -> None:
        target, work = self._folder.targets(each)[kind], self._folder.work(each)
        if not each.stack.is_zarr:
            await self._call(writing.write_tiff, kind, dtype, layers, each.shape, rulers, target, work)
            return
        staged = work / "staged" / kind
        image, (height, width) = staged / "image", each.shape[-2:]
        if not image.exists():
            remove(staged, work)
            writers.create_ome_zarr(
                staged / "new", each.shape, dtype, rulers, each.stack.stem, kind == "labels"
            )
            (staged / "new").rename(image)
        calls = []
        for page, layer in enumerate(layers):
            for top in range(0, height, writers.CHUNK):
                band = slice(top, min(top + writers.CHUNK, height)), slice(0, width)
                if not (mark := staged / f"{page}-{top}").exists():
                    calls.append(self._call(writing.write_band, kind, dtype, layer, page, band, image, mark))
        await asyncio.gather(*calls)
        for litter in image.rglob("*.partial"):  # Zarr's own, from a writer that was killed
            litter.unlink()
        image.rename(target)
        shutil.rmtree(staged)

    async def _call(self, task: Callable[..., Any], *arguments: Any) -> Any:
        async with self._slots:
            return await asyncio.wrap_future(self._workers.executor.submit(task, *arguments))

    async def _attempt(self, item: Item, task: Callable[..., None], *arguments: Any) -> None:
        """A fault of the section fails that section. A fault of the disk or the engine ends the job."""
        try:
            if item.store.path not in self.failures:
                await self._call(task, *arguments)
        except (OSError, BrokenExecutor):
            raise
        except Exception as error:
            cause = " ".join(str(error).split())[:300]
            message = (
                str(error)
                if isinstance(error, InputError)
                else f"{place(item)}: {type(error).__name__}: {cause}"
            )
            if item.store.path not in self.failures:
                self.failures[item.store.path] = message
                log.error("%s", message)

    def _warn(self, item: Item, warnings: list[str]) -> None:
        for warning in warnings:
            self._warned[warning] += 1
            if self._warned[warning] <= SAME_WARNINGS:
                more = " summary.json lists any more of these." * (self._warned[warning] == SAME_WARNINGS)
                log.warning("%s: %s.%s", place(item), warning, more)


def _written_counts(work: Path) -> list[int | None] | None:
    return json.loads((work / COUNTS).read_bytes()) if (work / COUNTS).exists() else None
