"""The files that describe a whole job: segments.csv, report.html and summary.json."""

import csv
import io
import itertools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import stc
from stc.inference.ids import id_ranges
from stc.io.writers import atomic, inert, write_json
from stc.jobs import pages
from stc.jobs.folder import REPORT, SEGMENTS, SUMMARY, OutputFolder
from stc.jobs.inputs import Input
from stc.jobs.tasks import Item
from stc.methods.protocol import PROOF
from stc.report.html import render

if TYPE_CHECKING:
    from stc.report.html import Page

Row = dict[str, Any]


def write(
    folder: OutputFolder,
    files: list[tuple[Input, list[Item]]],
    failures: dict[Path, str],
    method: str,
    config: dict[str, Any],
    errors: list[str],
    started: float,
) -> dict[str, Any]:
    """summary.json comes last, so that it marks a finished job."""
    rows = [
        (item, _row(each, number, item, failures.get(item.store.path)))
        for each, items in files
        for number, item in zip(each.numbers, items, strict=True)
    ]
    sections = [row for _, row in rows]
    summary: dict[str, Any] = {"version": stc.__version__, "config": config, "proof": PROOF[method]}
    if scores := [row["scores"] for row in sections if "scores" in row]:
        from stc.metrics.scoring import summarise

        summary["scores"] = summarise(scores)
    summary |= {"errors": [*errors, *failures.values()], "sections": sections}
    with atomic(folder.path / SEGMENTS, folder.scratch) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        csv.writer(text).writerows(_segments(rows))
        text.detach()
    with atomic(folder.path / REPORT, folder.scratch) as file:
        file.write(render(report_pages(rows), len(rows), summary).encode(errors="backslashreplace"))
    summary = {"seconds": time.perf_counter() - started, **summary}
    write_json(folder.path / SUMMARY, summary, folder.scratch)
    return summary


def report_pages(rows: list[tuple[Item, Row]]) -> Iterator["Page"]:
    for item, row in rows:
        if item.in_report and row["status"] != "failed" and item.store.has(pages.FILE):
            facts = {key: row.get(key) for key in ("neurons", "confidence", "model", "status", "gap")}
            facts["warnings"] = "; ".join(row["warnings"])
            yield pages.load(item.store, item.section, f"{row['file']}, section {row['section']}", facts)


def _row(each: Input, number: int, item: Item, failure: str | None) -> Row:
    row = {"file": each.stack.path.name, "stem": each.stack.stem, "section": number}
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
                neurons, name = item.store.neurons(), inert(row["file"])
                for each, area, centroid in zip(ids, neurons.areas, neurons.centroids.round(2), strict=True):
                    yield name, row["section"], each, area, *centroid.tolist()
