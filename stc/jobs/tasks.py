"""What a worker does. Each task reads its own input, writes its own files, and may safely run twice."""

import functools
import threading
import time
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from stc.arrays.allocation import keep_freed_memory
from stc.arrays.scale import Scale
from stc.errors import InputError
from stc.export.truth import truth_for
from stc.jobs import pages
from stc.jobs.store import NEURONS, Store
from stc.methods.protocol import Options
from stc.models.folder import TISSUES, fingerprint, load_parts
from stc.pipeline import choice, seams
from stc.pipeline.plan import Section, Tiling, plan_section
from stc.pipeline.results import SectionResult, conclude
from stc.pipeline.solving import classify_tile, solve_tile
from stc.project.inputs import Input, Series
from stc.volume.boxes import whole

if TYPE_CHECKING:
    from stc.models.parts import ModelParts

_loading = threading.Lock()  # a Dask worker may run tasks on several threads


@dataclass(frozen=True)
class Setup:
    """How a job segments."""

    model: str  # a shipped model's name, or a folder
    fingerprint: str
    scales: dict[str, Scale]  # of each model that the name stands for
    device: str
    options: Options
    tiling: Tiling


@dataclass(frozen=True)
class Item:
    """One section of a job."""

    section: Section
    truth: Section | None
    store: Store
    in_report: bool


@dataclass(frozen=True)
class Part:
    """A series in a job."""

    series: Series
    by_input: list[list[Item]]

    @property
    def files(self) -> list[tuple[Input, list[Item]]]:
        return list(zip(self.series.inputs, self.by_input, strict=True))

    @property
    def items(self) -> list[Item]:
        return [item for items in self.by_input for item in items]


def offered_device(setup: Setup) -> str:
    from stc.nets.devices import offered

    return offered(setup.device)


def try_device(setup: Setup) -> tuple[str, str, bool]:
    """The device, a sentence on it, and whether that deserves a warning. Plain types need no torch."""
    from stc.nets.devices import choose_device

    choice = choose_device(setup.device)
    return choice.device, str(choice), bool(choice.obstacle)


def load_model(setup: Setup) -> str:
    return parts_of(setup, "").classifier


def choose(setup: Setup, sections: list[Section]) -> str:
    return choice.choose([*setup.scales], functools.partial(parts_of, setup), sections)


def plan(setup: Setup, item: Item, model: str) -> None:
    item.store.save_plan(plan_section(item.section, model, setup.scales[model], setup.tiling))


def classify(setup: Setup, item: Item, tile: int) -> np.ndarray:
    plan = item.store.plan()
    return classify_tile(parts_of(setup, plan.model), item.section, plan, tile)


def solve(setup: Setup, item: Item, tile: int, views: np.ndarray | None = None) -> None:
    plan = item.store.plan()
    shown = item.in_report and tile in pages.shown_tiles(plan)
    solved = solve_tile(parts_of(setup, plan.model), setup.options, item.section, plan, tile, shown, views)
    item.store.save_tile(tile, solved, with_probabilities=item.section.stack.kind == "image")


def join(item: Item) -> None:
    grid = item.store.plan().grid
    item.store.save(NEURONS, vars(seams.join(grid, item.store.masks(grid))))


def finish(item: Item) -> None:
    """Of a section that is not linked."""
    store, started = item.store, time.perf_counter()
    join(item)
    areas = (store.slices() if store.has_ids else store.neurons()).areas
    publish(item, conclude(store.plan(), store.outcomes(), areas, time.perf_counter() - started))


def publish(item: Item, result: SectionResult) -> np.ndarray | None:
    """Scores a section, and keeps what the report shows of it. Returns its truth."""
    store, plan = item.store, item.store.plan()
    try:
        truth, warnings = truth_for(item.section, item.truth, plan) if item.truth else (None, [])
    except InputError as error:  # no reason to lose the labels
        truth, warnings = None, [f"not scored: {str(error).rstrip('.')}"]
    result = replace(result, warnings=result.warnings + warnings)
    if truth is not None:
        from stc.metrics.scoring import score_section

        result = replace(result, scores=score_section(truth, store.reader("labels")(whole(truth.shape))))
    if item.in_report and len(plan.grid):
        pages.save(store, item.section, truth)
    store.save_result(result)
    return truth


def parts_of(setup: Setup, chosen: str) -> "ModelParts":
    """A folder may have another path now than in the plan of a resumed job."""
    with _loading:
        _check(setup.model, setup.fingerprint)
        return _load(
            chosen if chosen in setup.scales else next(iter(setup.scales)), setup.fingerprint, setup.device
        )


@functools.lru_cache(1)
def _check(model: str, expected: str) -> None:
    if fingerprint(model) != expected:
        raise InputError(f"{model} is not the same model on a worker. Give all machines the same files.")
    keep_freed_memory()


@functools.lru_cache(len(TISSUES))
def _load(model: str, fingerprint: str, device: str) -> "ModelParts":
    return load_parts(model, device)
