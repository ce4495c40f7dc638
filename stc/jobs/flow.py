"""The order of a job's tasks: plan all sections, then solve, link and write each series in turn.

Every step is left out if its file exists, which is all there is to resuming. The engine's executor does
the scheduling; the coroutines here only say what waits for what.
"""

import asyncio
import itertools
import json
import logging
import re
import shutil
from collections import Counter, defaultdict
from collections.abc import Awaitable, Callable, Sequence
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any

from tqdm import tqdm

from stc.errors import InputError
from stc.fragments.links import MOST_BACK
from stc.graph.blockwise import lay_out
from stc.io import writers
from stc.io.stack import Stack
from stc.io.units import USUAL_THICKNESS
from stc.jobs import correcting, linking, outputs, tasks
from stc.jobs.crew import Crew
from stc.jobs.engines import Workers
from stc.jobs.folder import OutputFolder, digest, remove
from stc.jobs.store import EDITS, NEURONS, RESULT, Store
from stc.jobs.tasks import Item, Part, Setup
from stc.jobs.writing import Layer
from stc.pipeline.choice import spread
from stc.pipeline.ids import Ids, id_ranges, id_type
from stc.pipeline.plan import announce
from stc.pipeline.results import LOW_CONFIDENCE
from stc.project.inputs import Input
from stc.proofreading.corrections import Correction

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
    def __init__(
        self, workers: Workers, setup: Setup, folder: OutputFolder, corrections: list[Correction]
    ) -> None:
        self._corrections = corrections
        self.failures: dict[Path, str] = {}  # by the section's store
        self._setup, self._folder = setup, folder
        self._crew = Crew(workers, setup)
        self._call = self._crew.call
        # With few sections under way, files are finished one after the other and little work lies about.
        self._under_way = asyncio.Semaphore(workers.slots + 1)
        self._warned: Counter[str] = Counter()

    async def run(self, parts: list[Part], finished: list[Part]) -> None:
        files = [file for part in parts for file in part.files]
        await self._crew.start()  # a broken model must show before old results are removed
        self._setup = self._crew.setup
        self._folder.begin()
        for each, its_items in files:
            if its_items[0].store.model() == "":  # its tiles would not fit ours
                remove(self._folder.work(each), self._folder.own)
                self._folder.work(each).mkdir()
        models = await self._choose(parts + finished)
        items = [(item, models[part.items[0].section.stack]) for part in parts for item in part.items]
        with tqdm(total=len(items), desc="Planning", unit="section", disable=None, leave=False) as self._bar:
            missing = await asyncio.gather(*itertools.starmap(self._plan, items))
        with tqdm(total=sum(missing), desc="Segmenting", unit="tile", delay=2, mininterval=1) as self._bar:
            try:
                await asyncio.gather(*map(self._part, parts))
            except BaseException:
                # What ends the job, such as a dead worker, fails the other tasks too. One message is enough.
                asyncio.get_running_loop().set_exception_handler(lambda *_: None)
                raise

    async def _choose(self, parts: list[Part]) -> dict[Stack, str]:
        """Files of one pixel size and type count as one stack, and get one model: also those added later."""
        alike: dict[Any, list[Item]] = defaultdict(list)
        scales = self._setup.scales
        for part in parts:
            first = part.items[0].section
            alike[first.pixel_size, first.stack.source.dtype] += part.items
        models: dict[Stack, str] = {}
        for items in alike.values():
            model = next((known for item in items if (known := item.store.model()) in scales), None)
            probes = [items[index].section for index in spread(len(items))]
            model = model or await self._crew.choose(probes)
            of_files = {item.section.stack: item.section for item in items}
            announce(model, scales[model], [*of_files.values()], is_choice=len(scales) > 1)
            models |= dict.fromkeys(of_files, model)
        return models

    async def _plan(self, item: Item, model: str) -> int:
        """Returns how many tiles are left to solve."""
        if not item.store.has("plan.json"):
            await self._attempt(item, tasks.plan, self._setup, item, model)
        self._bar.update()
        if self._failed(item):
            return 0
        plan = item.store.plan()
        self._warn(item, plan.levels.warnings)
        return len(item.store.missing_tiles(plan.grid))

    async def _part(self, part: Part) -> None:
        for item in part.items:  # they are made anew, as other sections may have changed
            (item.store.path / EDITS).unlink(missing_ok=True)
        await asyncio.gather(*map(self._section, part.items))
        if all(map(self._failed, part.items)):
            return
        link = self._setup.options.link
        if link:
            await self._link(part)
        await self._correct(part)
        own = [item.store for item in part.items if not self._failed(item) and item.store.has_ids]
        largest = max((int(store.slices().ids.max(initial=0)) for store in own), default=0)
        for each, items in part.files:
            counts = [None if self._failed(item) else self._finished(item) for item in items]
            if all(count is None for count in counts):
                continue
            if counts != _written_counts(self._folder.work(each)):
                outputs.remove_written(self._folder, each)
                writers.write_json(self._folder.work(each) / COUNTS, counts)
            stores = [None if self._failed(item) else item.store for item in items]
            ids: Sequence[Ids]
            if own:
                ids = [store.slices().ids if store else range(0) for store in stores]
            else:
                ids = id_ranges(count or 0 for count in counts)
                largest = sum(map(len, ids))
            layers = [*map(Layer, stores, ids, each.images)]
            await outputs.write_missing(self._call, self._folder, each, layers, id_type(largest))
        if not any(map(self._failed, part.items)):
            for item in part.items:
                shutil.rmtree(item.store.path / "tiles", ignore_errors=True)

    async def _section(self, item: Item) -> None:
        async def solve(tile: int) -> None:
            await self._guarded(item, lambda: self._crew.solve(item, tile))
            self._bar.update()

        if self._failed(item):
            return
        last, its_file = (tasks.join, NEURONS) if self._setup.options.link else (tasks.finish, RESULT)
        async with self._under_way:
            await asyncio.gather(*map(solve, item.store.missing_tiles(item.store.plan().grid)))
            if not item.store.has(its_file):
                await self._attempt(item, last, item)

    async def _link(self, part: Part) -> None:
        series, items, links, setup = part.series, part.items, self._links(part), self._setup
        stores = [None if self._failed(item) else item.store for item in items]
        counts = self._begin_links(part, stores)
        plan = next(store for store in stores if store).plan()
        height, width = series.sections[0].stack.shape[1:]
        frame = linking.Frame(
            (height, width), plan.pixel_size, series.thickness or USUAL_THICKNESS, plan.model
        )
        depths = [number * frame.thickness for number in series.numbers]
        layout = lay_out(len(items), frame.sheet(None).shape, setup.tiling.block)
        steps = 2 * len(items) + len(layout) + 1
        with tqdm(total=steps, desc="Linking", unit="step", delay=2, mininterval=1) as bar:

            async def step(name: str, task: Callable[..., None], *arguments: Any) -> None:
                if not links.has(name):
                    await self._call(task, setup, links, *arguments)
                bar.update()

            async def gather(z: int) -> None:
                near = slice(max(z - MOST_BACK, 0), z + 1)
                await step(f"evidence-{z}.npz", linking.gather, frame, z, stores[near], depths[near])

            async def finish(z: int, item: Item, ids: range) -> None:
                if not (links.has(f"section-{z}.npz") and item.store.has(RESULT)):
                    await self._attempt(
                        item, linking.finish, item, links, z, range(ids.start - 1, ids.stop - 1)
                    )
                bar.update()

            await asyncio.gather(*map(gather, range(len(items))))
            await asyncio.gather(
                *(step(f"block-{n}.npz", linking.solve, counts, n, block) for n, block in enumerate(layout))
            )
            await step(linking.VERDICT, linking.join, frame, counts, len(layout))
            await asyncio.gather(*map(finish, itertools.count(), items, id_ranges(counts)))

    async def _correct(self, part: Part) -> None:
        """The sections that the corrections change are finished a second time."""
        every = dict(zip((number - 1 for number in part.series.numbers), part.items, strict=True))
        items = {z: item for z, item in every.items() if not self._failed(item)}
        if not (ours := [each for each in self._corrections if each.sections & items.keys()]):
            return
        link, links = self._setup.options.link, self._links(part)
        changed = await self._call(correcting.correct, items, ours, link)
        counts = [len(item.store.neurons().areas) if z in items else 0 for z, item in every.items()]
        again = [
            (item, linking.finish, item, links, index, range(ids.start - 1, ids.stop - 1))
            if link
            else (item, tasks.finish, item)
            for index, ((z, item), ids) in enumerate(zip(every.items(), id_ranges(counts), strict=True))
            if z in changed
        ]
        await asyncio.gather(*itertools.starmap(self._attempt, again))
        if link:
            links.count_neurons(len({n for item in items.values() for n in item.store.slices().ids.tolist()}))

    def _links(self, part: Part) -> linking.Links:
        return linking.links_in(self._folder.work(part.series.inputs[0]))

    def _begin_links(self, part: Part, stores: list[Store | None]) -> list[int]:
        """Returns the number of each section's pieces. What was linked from other pieces is removed."""
        links, counts, digests = self._links(part), [], []
        for store in stores:
            areas = store.neurons().areas.tolist() if store else None
            counts.append(len(areas or ()))
            digests.append(digest(areas))
        if not links.has(key := digest(digests)):
            for each in part.series.inputs:
                outputs.remove_written(self._folder, each)
            remove(links.path, links.path.parent)
            links.path.mkdir()
            (links.path / key).touch()
        return counts

    def _failed(self, item: Item) -> bool:
        return item.store.path in self.failures

    def _finished(self, item: Item) -> int:
        """Says what is left to say of a section, and returns the number of its neuron slices."""
        row, said_elsewhere = item.store.row(), [*item.store.plan().levels.warnings, LOW_CONFIDENCE]
        self._warn(item, [warning for warning in row["warnings"] if warning not in said_elsewhere])
        return row["neurons"]

    async def _attempt(self, item: Item, task: Callable[..., None], *arguments: Any) -> None:
        await self._guarded(item, lambda: self._call(task, *arguments))

    async def _guarded(self, item: Item, work: Callable[[], Awaitable[None]]) -> None:
        """A fault of the section fails that section. A fault of the disk or the engine ends the job."""
        try:
            if item.store.path not in self.failures:
                await work()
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
            kind = re.sub(r"[\d.]+", "", warning)
            self._warned[kind] += 1
            if self._warned[kind] <= SAME_WARNINGS:
                more = " summary.json lists any more of these." * (self._warned[kind] == SAME_WARNINGS)
                log.warning("%s: %s.%s", place(item), warning, more)


def _written_counts(work: Path) -> list[int | None] | None:
    return json.loads((work / COUNTS).read_bytes()) if (work / COUNTS).exists() else None
