"""The files that describe a whole job: segments.csv, neurons.csv, report.html and summary.json."""

import codecs
import csv
import io
import logging
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import chain
from pathlib import Path
from typing import Any

from stc.export import tables, wiring
from stc.export.images import Layer
from stc.export.report import html, solids
from stc.export.tables import Exported
from stc.export.wiring import Wiring
from stc.io.writers import atomic

SEGMENTS, NEURONS, REPORT = "segments.csv", "neurons.csv", "report.html"
FOUND = ("linking", "scores", "no_3d_scores", "errors", "sections")  # the keys that follow from the labels

log = logging.getLogger(__name__)


def write(
    folder: Path,
    scratch: Path,
    parts: list[Exported],
    about: dict[str, Any],
    fuller: Mapping[str, list[dict[str, Any]]] | None = None,
) -> dict[str, Any]:
    """Writes all but summary.json, which marks a finished job, and returns the content of that.

    `about` has its other keys, and the files' "errors". `fuller` has the rows of an export's neurons.csv.
    """
    rows, volumes = [row for part in parts for row in part.rows], [part for part in parts if part.linking]
    summary = {key: value for key, value in about.items() if key not in FOUND}
    neurons = fuller or {volume.series.stem: [*tables.neuron_rows(volume)] for volume in volumes}
    wirings = {volume.series.stem: volume.wiring for volume in volumes if volume.wiring}
    neurons = {stem: wirings[stem].completed(rows) for stem, rows in neurons.items()}
    if summary["config"].get("link"):
        _write_wiring(folder, scratch, wirings, neurons)
        summary["linking"] = [volume.linking for volume in volumes]
        columns = tables.NEURON_COLUMNS + (tables.FULLER_COLUMNS + wiring.NEURON_COLUMNS if fuller else ())
        lines = ([tables.cell(row[key]) for key in columns] for row in chain(*neurons.values()))
        write_csv(folder / NEURONS, columns, lines, scratch)
    if scores := [row["scores"] for row in rows if "scores" in row]:
        from stc.metrics.scoring import summarise

        in_3d, obstacle = tables.scores_in_3d(volumes)
        summary["scores"] = summarise(scores) | in_3d
        if obstacle:
            log.warning("%s, so there are no 3D scores.", obstacle)
            summary["no_3d_scores"] = obstacle
    failures = [row["error"] for row in rows if "error" in row]
    summary |= {"errors": [*dict.fromkeys(about["errors"] + failures)], "sections": rows}
    write_csv(folder / SEGMENTS, tables.SEGMENT_COLUMNS, chain(*map(tables.segment_rows, parts)), scratch)
    pages = [
        html.captioned(layer.facts.load(f"{layer.z}.page.json"), title, facts)
        for layer, title, facts in shown_sections(parts)
    ]
    side = tables.side_view(volumes[0]) if volumes else None
    largest = solids.largest_of(volumes[0], neurons[volumes[0].series.stem]) if volumes else None
    matrix = next((each.matrix(neurons[stem]) for stem, each in wirings.items()), None)
    with atomic(folder / REPORT, scratch) as file:
        page = html.render(pages, len(rows), summary, side, largest, matrix)
        file.write(page.encode(errors="backslashreplace"))
    return summary


def _write_wiring(
    folder: Path, scratch: Path, wirings: Mapping[str, Wiring], neurons: Mapping[str, list[dict[str, Any]]]
) -> None:
    """Writes no table of which nothing is known, as an empty one would say that there are none."""
    with_synapses = {stem: each for stem, each in wirings.items() if each.candidates is not None}
    found = {
        wiring.SYNAPSES: [each.synapse_rows() for each in with_synapses.values()],
        wiring.CONNECTIONS: [each.connection_rows(neurons[stem]) for stem, each in with_synapses.items()],
        wiring.MITOCHONDRIA: [e.mitochondrion_rows() for e in wirings.values() if e.mitochondria is not None],
    }
    for name, parts in found.items():
        path, header = folder / name, ",".join(wiring.COLUMNS[name]).encode()
        if path.exists() and not path.read_bytes().removeprefix(codecs.BOM_UTF8).startswith(header):
            log.warning("%s was not written by stc, and stays. Move it away to get that table.", path)
        elif parts:
            write_csv(
                path, wiring.COLUMNS[name], (map(tables.cell, row.values()) for row in chain(*parts)), scratch
            )
        else:
            path.unlink(missing_ok=True)


def shown_sections(parts: list[Exported]) -> Iterator[tuple[Layer, str, dict[str, Any]]]:
    """Those of the report, each with its title and its facts."""
    sections = [pair for part in parts for pair in zip(part.layers, part.rows, strict=True)]
    for layer, row in (sections[index] for index in html.sample(len(sections))):
        if row.get("tiles"):
            facts = {key: row.get(key) for key in ("neurons", "confidence", "model", "status", "gap")}
            yield (
                layer,
                f"{row['file']}, section {row['section']}",
                facts | {"warnings": "; ".join(row["warnings"])},
            )


def write_csv(path: Path, columns: Sequence[str], rows: Iterable[Iterable[Any]], scratch: Path) -> None:
    with atomic(path, scratch) as file:
        text = io.TextIOWrapper(file, "utf-8", "backslashreplace", newline="")
        csv.writer(text).writerows(chain([columns], rows))
        text.detach()
