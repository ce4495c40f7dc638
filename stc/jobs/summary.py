"""The files that describe a whole job: segments.csv, neurons.csv, report.html and summary.json."""

import csv
import io
import itertools
import time
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import stc
from stc.export.report.html import render
from stc.io.writers import atomic, inert, write_json
from stc.jobs import neurons, pages
from stc.jobs.folder import NEURON_TABLE, REPORT, SEGMENTS, SUMMARY, OutputFolder
from stc.jobs.linking import links_in
from stc.jobs.tasks import Item, Part
from stc.methods.protocol import LINK_PROOF, PROOF, Options
from stc.pipeline.ids import id_ranges
from stc.project.inputs import Input

if TYPE_CHECKING:
    from stc.export.report.html import Page

Row = dict[str, Any]


def write(
    folder: OutputFolder,
    parts: list[Part],
    failures: dict[Path, str],
    options: Options,
    config: dict[str, Any],
    errors: list[str],
    started: float,
) -> dict[str, Any]:
    """summary.json comes last, so that it marks a finished job."""
    rows = [
        (item, _row(each, number, item, failures.get(item.store.path)))
        for part in parts
        for each, items in part.files
        for number, item in zip(each.numbers, items, strict=True)
    ]
    sections = [row for _, row in rows]
    summary: dict[str, Any] = {"version": stc.__version__, "config": config, "directory": str(Path.cwd())}
    summary["proof"] = PROOF[options.method]
    volumes = [*_volumes(folder, parts, failures)] if options.link else []
    if options.link:
        summary["proof"] = LINK_PROOF
        summary["linking"] = [{"file": volume.series.name, **volume.links.verdict()} for volume in volumes]
        table = itertools.chain([neurons.COLUMNS], *map(neurons.rows, volumes))
        _write_csv(folder.path / NEURON_TABLE, table, folder.scratch)
    if scores := [row["scores"] for row in sections if "scores" in row]:
        from stc.metrics.scoring import summarise

        summary["scores"] = summarise(scores) | neurons.scores(volumes)
    summary |= {"errors": [*errors, *failures.values()], "sections": sections}
    _write_csv(folder.path / SEGMENTS, _segments(rows), folder.scratch)
    side = neurons.side_view(volumes[0]) if volumes else None
    with atomic(folder.path / REPORT, folder.scratch) as file:
        file.write(render(report_pages(rows), len(rows), summary, side).encode(errors="backslashreplace"))
    summary = {"seconds": time.perf_counter() - started, **summary}
    write_json(folder.path / SUMMARY, summary, folder.scratch)
    return summary


def report_pages(rows: list[tuple[Item, Row]]) -> Iterator["Page"]:
    for item, row in rows:
        if item.in_report and row["status"] != "failed" and item.store.has(pages.FILE):
            facts = {key: row.get(key) for key in ("neurons", "confidence", "model", "status", "gap")}
            facts["warnings"] = "; ".join(row["warnings"])
            yield pages.load(item.store, item.section, f"{row['file']}, section {row['section']}", facts)


def _volumes(folder: OutputFolder, parts: list[Part], failures: dict[Path, str]) -> Iterator[neurons.Linked]:
    for part in parts:
        items = [None if item.store.path in failures else item for item in part.items]
        if any(items):
            yield neurons.Linked(part.series, items, links_in(folder.work(part.series.inputs[0])))


def _write_csv(path: Path, rows: Iterable[tuple[Any, ...]], scratch: Path) -> None:
    with atomic(path, scratch) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        csv.writer(text).writerows(rows)
        text.detach()


def _row(each: Input, number: int, item: Item, failure: str | None) -> Row:
    row = {"file": item.section.stack.path.name, "stem": each.stem, "section": number}
    if failure is None:
        return row | item.store.row()
    return row | {
        "neurons": 0,
        "status": "failed",
        "gap": None,
        "confidence": 0.0,
        "seconds": {"total": 0},
        "error": failure,
    }


def _segments(rows: list[tuple[Item, Row]]) -> Iterator[tuple[Any, ...]]:
    yield "file", "section", "id", "area", "centroid_y", "centroid_x"
    for _, of_file in itertools.groupby(rows, lambda pair: pair[1]["stem"]):
        sections = list(of_file)
        for (item, row), ids in zip(sections, id_ranges(row["neurons"] for _, row in sections), strict=True):
            if ids:
                slices = item.store.slices() if item.store.has_ids else None
                found, own, name = (
                    slices or item.store.neurons(),
                    slices.ids if slices else ids,
                    inert(row["file"]),
                )
                for each, area, centroid in zip(own, found.areas, found.centroids.round(2), strict=True):
                    yield name, row["section"], each, area, *centroid.tolist()
