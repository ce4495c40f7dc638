"""The tasks of `link=true`, in their order, and the files that they leave for each other."""

import functools
import json
import time
from collections.abc import Iterator
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from stc.data.volumes import neuron_ids
from stc.fragments.downsampled import Sheet
from stc.fragments.links import Evidence
from stc.graph.blockwise import Block, Solved, Volume, join_blocks, solve_block
from stc.io.writers import atomic, write_json
from stc.jobs import pages, tasks
from stc.jobs.store import SLICES, Folder, Store
from stc.jobs.tasks import Item, Setup
from stc.pipeline.ids import linked_ids, with_ids
from stc.pipeline.results import Outcome, conclude
from stc.pipeline.volumes import Slices, evidence_of, linker_for
from stc.volume.boxes import Window, shape_of, whole

LINKS = "links"  # the folder, in the work of a volume's first file
IDS, VERDICT = "ids.npy", "verdict.json"


@dataclass(frozen=True)
class Frame:
    """What all sections of a volume share."""

    size: tuple[int, int]
    pixel_size: float | None  # nm
    thickness: float  # nm
    model: str

    def sheet(self, store: Store | None) -> Sheet:
        """A section that failed is blank, and so is bridged."""
        if store is None:
            return Sheet(self.size, self.pixel_size, np.zeros((0, 2)), _nothing)
        return replace(store.joined().sheet, pixel_size=self.pixel_size)


@dataclass(frozen=True)
class Links(Folder):
    """The work on one volume. It holds only for the pieces that it was begun with."""

    def evidence(self, z: int) -> Evidence:
        return Evidence(**self.load(f"evidence-{z}.npz"))

    def volume(self, counts: list[int], bias: float) -> Volume:
        return Volume(counts, functools.lru_cache(1)(self.evidence), bias)

    def verdict(self) -> dict[str, Any]:
        """The volume's entry in summary.json."""
        return json.loads((self.path / VERDICT).read_bytes())

    def count_neurons(self, neurons: int) -> None:
        write_json(self.path / VERDICT, self.verdict() | {"neurons": neurons})

    def of_section(self, z: int) -> dict[str, np.ndarray]:
        """A section's line of the side view, and its overlaps with the truth. Nothing if it failed."""
        return self.load(f"section-{z}.npz") if self.has(f"section-{z}.npz") else {}


def links_in(work: Path) -> Links:
    return Links(work / LINKS)


def gather(
    setup: Setup, links: Links, frame: Frame, z: int, stores: list[Store | None], depths: list[float]
) -> None:
    """Section `z` is the last of `stores`."""
    parts = tasks.parts_of(setup, frame.model)
    linker = linker_for(parts, frame.model, frame.thickness)
    evidence = evidence_of(len(stores) - 1, lambda index: frame.sheet(stores[index]), depths, linker)
    links.save(f"evidence-{z}.npz", vars(evidence))


def solve(setup: Setup, links: Links, counts: list[int], number: int, block: Block) -> None:
    solved = solve_block(links.volume(counts, setup.options.bias), block, setup.options.time_limit)
    links.save(f"block-{number}.npz", vars(solved))


def join(setup: Setup, links: Links, frame: Frame, counts: list[int], count: int) -> None:
    """Joins the volume's `count` blocks."""
    saved: Iterator[dict[str, Any]] = (links.load(f"block-{number}.npz") for number in range(count))
    blocks = [Solved(**{key: a if a.ndim else a.item() for key, a in each.items()}) for each in saved]
    partition = join_blocks(links.volume(counts, setup.options.bias), blocks, setup.options.time_limit)
    ids, outcome = (
        linked_ids(partition.segments),
        Outcome(partition.status, partition.objective, partition.bound),
    )
    with atomic(links.path / IDS) as file:
        np.save(file, ids)
    solved = {key: getattr(outcome, key) for key in ("status", "gap", "objective", "bound")}
    sizes = {"neurons": int(ids.max(initial=0)), "pieces": len(ids), "blocks": count}
    write_json(links.path / VERDICT, sizes | {"section_thickness": frame.thickness} | solved)


def finish(item: Item, links: Links, z: int, pieces: range) -> None:
    """Gives a section its ids; `pieces` are its own among those of the volume."""
    store, started, evidence = item.store, time.perf_counter(), links.evidence(z)
    neurons = np.array(np.load(links.path / IDS, mmap_mode="r")[pieces.start : pieces.stop])
    joined = store.joined()
    store.save(SLICES, asdict(Slices.of(joined, evidence, neurons)))
    slices = store.slices()  # with the corrections, once they are made
    outcomes, verdict = store.outcomes(), links.verdict()
    if any(outcome.tissue for outcome in outcomes):  # it is the volume's multicut that decides its labels
        outcomes.append(Outcome(verdict["status"], verdict["objective"], verdict["bound"]))
    result = conclude(joined.plan, outcomes, slices.areas, time.perf_counter() - started)
    truth = tasks.publish(item, replace(result, warnings=result.warnings + evidence.warnings.tolist()))
    kept = pages.side_line(store, slices.ids)
    if item.truth and truth is not None:
        from stc.metrics.overlap import overlap_table

        labels = with_ids(store.reader("labels")(whole(truth.shape)), slices.ids, np.int64)
        kept["overlaps"] = overlap_table(neuron_ids(item.truth.stack.read(item.truth.z), truth), labels)
    links.save(f"section-{z}.npz", kept)


def _nothing(name: str, window: Window) -> np.ndarray:
    return np.zeros(shape_of(window), np.uint8)
