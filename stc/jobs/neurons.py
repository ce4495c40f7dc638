"""What a linked job says of whole neurons: neurons.csv, the 3D scores and the report's side view."""

import logging
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from stc.data.pairing import Page
from stc.data.volumes import ids_hold
from stc.export.report.html import SideView
from stc.io.writers import inert
from stc.jobs.linking import Links
from stc.jobs.tasks import Item
from stc.project.inputs import Series

COLUMNS = (
    *("file", "id", "volume_um3", "voxels", "sections", "first_section", "last_section"),
    *("min_y", "max_y", "min_x", "max_x", "extent_z_um", "extent_y_um", "extent_x_um"),
)
MOST_LINES = 512  # sections in the side view

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Linked:
    """A volume whose linking is done."""

    series: Series
    items: list[Item | None]  # None where a section failed
    links: Links


def rows(volume: Linked) -> Iterator[tuple[Any, ...]]:
    """A size that was only assumed gives no figure in micrometres."""
    series = volume.series
    count = 1 + max(int(item.store.slices().ids.max(initial=0)) for item in volume.items if item)
    voxels, sections = np.zeros((2, count), np.int64)
    lowest, highest = np.full((count, 3), np.iinfo(np.int64).max), np.zeros((count, 3), np.int64)
    for number, item in zip(series.numbers, volume.items, strict=True):
        if item:
            slices = item.store.slices()
            np.add.at(voxels, slices.ids, slices.areas)
            sections[slices.ids] += 1  # once for each neuron, however many slices it has here
            np.minimum.at(lowest, slices.ids, np.insert(slices.boxes[:, :2], 0, number, axis=1))
            np.maximum.at(highest, slices.ids, np.insert(slices.boxes[:, 2:], 0, number, axis=1))
    size, stride = series.sections[0].pixel_size, min(np.diff(series.numbers).tolist(), default=1)
    steps = np.array([series.thickness, size, size], float) / 1000  # None becomes NaN
    for neuron in np.flatnonzero(voxels).tolist():
        spans = np.column_stack([lowest[neuron], highest[neuron]])
        extents = (np.diff(spans)[:, 0] + (stride, 1, 1)) * steps
        sizes = [
            "" if np.isnan(a) else f"{a:.6g}" for a in (voxels[neuron] * stride * steps.prod(), *extents)
        ]
        yield (
            inert(series.name),
            neuron,
            sizes[0],
            voxels[neuron],
            sections[neuron],
            *spans.ravel(),
            *sizes[1:],
        )


def scores(volumes: list[Linked]) -> dict[str, float]:
    """The mean over the volumes whose truth has 3D ids."""
    from stc.metrics.overlap import scores_of_tables

    found = []
    for volume in volumes:
        tables = {z: volume.links.of_section(z).get("overlaps") for z in range(len(volume.items))}
        scored = {z: table for z, table in tables.items() if table is not None}
        truths = [
            Page(item.truth.stack, item.truth.z) for z in scored if (item := volume.items[z]) and item.truth
        ]
        if len(truths) > 1 and ids_hold(truths):
            found.append(scores_of_tables(scored.values()))
        elif truths:
            log.warning(
                "%s: its ids do not hold across sections, so there are no 3D scores.", truths[0].stack.path
            )
    return {key: round(float(np.mean([each[key] for each in found])), 4) for key in found[0]} if found else {}


def side_view(volume: Linked) -> SideView | None:
    series = volume.series
    lines = [volume.links.of_section(z) for z in range(len(volume.items))[:MOST_LINES]]
    first = next((line for line in lines if line), None)
    if first is None or len(lines) < 2:
        return None
    grey, ids = (np.stack([line.get(key, 0 * first[key]) for line in lines]) for key in ("grey", "ids"))
    numbers, plan = series.numbers[: len(lines)], next(item for item in volume.items if item).store.plan()
    depth = volume.links.verdict()["section_thickness"] * min(np.diff(numbers))
    title = f"{series.name}, side view at y = {first['y']}, sections {numbers[0]}-{numbers[-1]}"
    return SideView(title, grey, ids, float(depth / (plan.pixel_size or depth)))
