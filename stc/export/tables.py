"""What a job says of profiles and whole neurons: the two tables, the 3D scores and the report's side view."""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

from stc.data.pairing import Page
from stc.data.volumes import flaw_of_ids
from stc.export.images import Layer
from stc.export.report.html import SideView
from stc.export.wiring import Wiring
from stc.fragments.links import FURTHEST
from stc.io.writers import inert
from stc.project.inputs import Series
from stc.project.project import Profiles

SEGMENT_COLUMNS = ("file", "section", "id", "area", "centroid_y", "centroid_x")
NEURON_COLUMNS = (
    *("file", "id", "volume_um3", "voxels", "sections", "first_section", "last_section"),
    *("min_y", "max_y", "min_x", "max_x", "extent_z_um", "extent_y_um", "extent_x_um"),
)
FULLER_COLUMNS = ("surface_um2", "cable_um", "touches_border", "name", "type", "finished")  # after an export
MOST_LINES = 512  # sections in the side view


@dataclass(frozen=True)
class Exported:
    """A series whose sections are described, or have failed."""

    series: Series
    layers: Sequence[Layer]
    rows: Sequence[dict[str, Any]]  # as summary.json lists them
    linking: dict[str, Any] | None = None  # the same for the volume
    wiring: Wiring | None = None

    def facts(self, z: int, prefix: str = "") -> dict[str, np.ndarray]:
        layer = self.layers[z]
        return {} if layer.failed else layer.facts.load(f"{z}.npz", prefix)

    def profiles(self) -> Iterator[tuple[dict[str, Any], Profiles]]:
        for z, row in enumerate(self.rows):
            if saved := self.facts(z, "profile_"):
                saved.setdefault("profile_sizes", saved["profile_areas"])  # an earlier release kept none
                yield row, Profiles(*(saved[f"profile_{field.name}"] for field in fields(Profiles)))


def segment_rows(exported: Exported) -> Iterator[tuple[Any, ...]]:
    for row, found in exported.profiles():
        ids = exported.layers[0].project.public_ids(found.ids)
        for each, area, centroid in zip(ids, found.areas, found.centroids.round(2), strict=True):
            yield inert(row["file"]), row["section"], each, area, *centroid.tolist()


def neuron_rows(volume: Exported) -> Iterator[dict[str, Any]]:
    """A size that was only assumed gives no figure in micrometres."""
    series, count = volume.series, 1 + max(int(found.ids.max(initial=0)) for _, found in volume.profiles())
    voxels, sections = np.zeros((2, count), np.int64)
    lowest, highest = np.full((count, 3), np.iinfo(np.int64).max), np.zeros((count, 3), np.int64)
    for row, found in volume.profiles():
        np.add.at(voxels, found.ids, found.areas)
        sections[found.ids] += 1  # once for each neuron, however many profiles it has here
        np.minimum.at(lowest, found.ids, np.insert(found.boxes[:, :2], 0, row["section"], axis=1))
        np.maximum.at(highest, found.ids, np.insert(found.boxes[:, 2:], 0, row["section"], axis=1))
    stride = min(np.diff(series.numbers).tolist(), default=1)
    corner = 0, *series.sections[0].stack.corner
    steps = np.array(series.voxel, float) / 1000  # None becomes NaN
    ids = volume.layers[0].project.public_ids(np.arange(count)).tolist()
    volumes = _bridged_voxels(volume, count) * steps.prod()
    for neuron in np.flatnonzero(voxels).tolist():
        spans = np.column_stack([lowest[neuron] + corner, highest[neuron] + corner])
        extents = (np.diff(spans)[:, 0] + (stride, 1, 1)) * steps
        sizes = [None if np.isnan(a) else float(a) for a in (volumes[neuron], *extents)]
        counts = int(voxels[neuron]), int(sections[neuron])
        values = series.name, ids[neuron], sizes[0], *counts, *spans.ravel().tolist(), *sizes[1:]
        yield dict(zip(NEURON_COLUMNS, values, strict=True))


def _bridged_voxels(volume: Exported, count: int) -> np.ndarray:
    """Each neuron's voxels up to the middle of the dividing lines, with those of the sections left out."""
    series, totals, before = volume.series, np.zeros(count), None
    stride = math.gcd(*np.diff(series.numbers).tolist()) or 1
    for row, found in volume.profiles():
        if len(found.ids):
            sizes = np.bincount(found.ids, found.sizes, count)
            totals += stride * sizes
            if before and (step := row["section"] - before[0]) * (series.thickness or 0) <= FURTHEST:
                totals += np.where(
                    (sizes > 0) & (before[1] > 0), (step - stride) * (sizes + before[1]) / 2, 0
                )
            before = row["section"], sizes
    return totals


def fuller_rows(
    volume: Exported, measures: Mapping[int, Mapping[str, Any]], notes: Mapping[int, Any]
) -> Iterator[dict[str, Any]]:
    """With the `measures` of each neuron's solid, and the user's notes on it."""
    for row in neuron_rows(volume):
        own = vars(notes[row["id"]]) if row["id"] in notes else {"name": "", "type": "", "finished": False}
        yield row | {**measures[row["id"]]} | own | ({} if row["volume_um3"] else {"volume_um3": None})


def cell(value: Any) -> Any:
    """As a table shows it."""
    if isinstance(value, bool):
        return str(value).lower()
    return inert(value) if isinstance(value, str) else f"{value:.6g}" if isinstance(value, float) else value


def scores_in_3d(volumes: list[Exported]) -> tuple[dict[str, float], str]:
    """The mean over the volumes that have a truth; or none, and the reason."""
    from stc.metrics.overlap import scores_of_tables

    scored = []
    for volume in volumes:
        tables = {
            z: saved["overlaps"] for z in range(len(volume.rows)) if (saved := volume.facts(z, "overlaps"))
        }
        truths = [Page(e.stack, e.z) for z, e in enumerate(volume.series.truths) if e and z in tables]
        scored += [(truths, tables)] * bool(truths)
    for (ours, _), (theirs, _) in itertools.pairwise(scored):
        ends = [ours[-1], theirs[0]]
        is_alike = ends[0].stack.shape[1:] == ends[1].stack.shape[1:]
        if ends[0].stack is ends[1].stack or (is_alike and not flaw_of_ids(ends)):
            return (
                {},
                f"{ends[0].stack.name} goes on through files that were linked apart; add join=true",
            )
    for truths, _ in scored:
        if flaw := flaw_of_ids(truths) if len(truths) > 1 else "only one of its sections could be scored":
            return {}, f"{truths[0].stack.name}: {flaw}"
    found = [scores_of_tables(tables.values()) for _, tables in scored]
    means = (
        {key: round(float(np.mean([each[key] for each in found])), 4) for key in found[0]} if found else {}
    )
    return means, ""


def side_view(volume: Exported) -> SideView | None:
    numbers = volume.series.numbers[:MOST_LINES]
    lines = [volume.facts(z, "side_") for z in range(len(numbers))]
    first = next(filter(None, lines), None)
    if first is None or len(lines) < 2 or not volume.linking:
        return None
    grey, ids = (
        np.stack([line.get(key, 0 * first[key]) for line in lines]) for key in ("side_grey", "side_line")
    )
    depth = volume.linking["section_thickness"] * min(np.diff(numbers))
    title = f"{volume.series.name}, side view at y = {first['side_y']}, sections {numbers[0]}-{numbers[-1]}"
    return SideView(title, grey, ids, float(depth / (volume.layers[0].project.pixel_size or depth)))
