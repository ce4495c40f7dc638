"""The files that describe a whole job: segments.csv, neurons.csv, report.html and summary.json."""

import csv
import io
import time
from collections.abc import Iterable, Iterator
from itertools import chain
from pathlib import Path
from typing import Any

from stc.export import pages, tables
from stc.export.report.html import Page, render, sample
from stc.export.tables import Exported
from stc.io.writers import atomic, write_json
from stc.methods.protocol import LINK_PROOF, PROOF, Options
from stc.version import __version__

SUMMARY, SEGMENTS, NEURONS, REPORT = "summary.json", "segments.csv", "neurons.csv", "report.html"


def write(
    folder: Path,
    scratch: Path,
    parts: list[Exported],
    options: Options,
    config: dict[str, Any],
    errors: list[str],
    started: float,
) -> dict[str, Any]:
    """summary.json comes last, so that it marks a finished job."""
    rows, volumes = [row for part in parts for row in part.rows], [part for part in parts if part.linking]
    summary: dict[str, Any] = {"version": __version__, "config": config, "directory": str(Path.cwd())}
    summary["proof"] = LINK_PROOF if options.link else PROOF[options.method]
    if options.link:
        summary["linking"] = [volume.linking for volume in volumes]
        _write_csv(
            folder / NEURONS, chain([tables.NEURON_COLUMNS], *map(tables.neuron_rows, volumes)), scratch
        )
    if scores := [row["scores"] for row in rows if "scores" in row]:
        from stc.metrics.scoring import summarise

        summary["scores"] = summarise(scores) | tables.scores_in_3d(volumes)
    failures = [row["error"] for row in rows if "error" in row]
    summary |= {"errors": [*dict.fromkeys(errors + failures)], "sections": rows}
    _write_csv(folder / SEGMENTS, chain([tables.SEGMENT_COLUMNS], *map(tables.segment_rows, parts)), scratch)
    side = tables.side_view(volumes[0]) if volumes else None
    with atomic(folder / REPORT, scratch) as file:
        file.write(render(report_pages(parts), len(rows), summary, side).encode(errors="backslashreplace"))
    summary = {"seconds": time.perf_counter() - started, **summary}
    write_json(folder / SUMMARY, summary, scratch)
    return summary


def report_pages(parts: list[Exported]) -> Iterator[Page]:
    sections = [pair for part in parts for pair in zip(part.layers, part.rows, strict=True)]
    for layer, row in (sections[index] for index in sample(len(sections))):
        if row.get("tiles"):
            facts = {key: row.get(key) for key in ("neurons", "confidence", "model", "status", "gap")}
            facts["warnings"] = "; ".join(row["warnings"])
            yield pages.page_of(layer, f"{row['file']}, section {row['section']}", facts)


def _write_csv(path: Path, rows: Iterable[tuple[Any, ...]], scratch: Path) -> None:
    with atomic(path, scratch) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        csv.writer(text).writerows(rows)
        text.detach()
