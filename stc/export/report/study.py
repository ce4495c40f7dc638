"""Scores several methods on the same sections, and writes the table and the figures that compare them."""

import csv
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure
from tqdm import tqdm

from stc.export.report import figures
from stc.export.report.figures import Row
from stc.io.writers import inert
from stc.metrics.scoring import score_section, summarise
from stc.metrics.ted import KINDS, tolerant_edit_distance

TOLERANCE = 20
CURVE = (5, 10, TOLERANCE, 30, 40)
RESAMPLES = 10_000
COMPARED = {"rand_error": "Rand error", "voi": "VoI", "ted": "TED"}


class MethodRun(NamedTuple):
    """One method's results on one kind of map. Only a `main` run gets a curve of TED against tolerance."""

    maps: str
    method: str
    pairs: Sequence[tuple[np.ndarray, np.ndarray]]  # (truth, labels) for each section
    main: bool = False


def write_study(
    runs: Iterable[MethodRun | tuple[Any, ...]], folder: Path, reference: str = "stc"
) -> tuple[list[Row], dict[str, Figure]]:
    """Writes table.csv, table.md, ted_curve.csv and a PNG per figure; returns the rows and the figures.

    Each run is compared with the run of the method `reference` on the same maps, if there is one. The two
    must hold the same sections in the same order.
    """
    scores, curve = {}, []
    for run in tqdm([MethodRun(*run) for run in runs], "Scoring", unit="run", disable=None, leave=False):
        sections = scores[run.maps, run.method] = [
            score_section(truth, labels, TOLERANCE) for truth, labels in run.pairs
        ]
        if run.main:
            curve += _curve(run, summarise(sections))
    rows = [
        {"maps": maps, "method": method}
        | _statistics(sections, None if method == reference else scores.get((maps, reference)))
        for (maps, method), sections in scores.items()
    ]
    drawn = {"rand_and_voi": figures.rand_and_voi(rows), "ted_breakdown": figures.ted_breakdown(rows)}

    folder.mkdir(parents=True, exist_ok=True)
    _write_csv(folder / "table.csv", rows)
    (folder / "table.md").write_text(_markdown(rows, reference), encoding="utf-8")
    if curve:
        _write_csv(folder / "ted_curve.csv", curve)
        drawn["ted_curve"] = figures.ted_curve(curve)
    for name, figure in drawn.items():
        figure.savefig(folder / f"{name}.png", dpi=150)
    return rows, drawn


def _curve(run: MethodRun, summary: Row) -> list[Row]:
    def ted(tolerance: int) -> float:
        errors = sum(tolerant_edit_distance(*pair, tolerance).total for pair in run.pairs)
        return round(errors / max(summary["neurons"], 1), 4)

    about = {"maps": run.maps, "method": run.method}
    return [about | {"tolerance": t, "ted": summary["ted"] if t == TOLERANCE else ted(t)} for t in CURVE]


def _statistics(sections: list[Row], reference: list[Row] | None) -> Row:
    """The summary, and for each compared score `_sd`, `_diff`, `_diff_low` and `_diff_high`."""
    if reference and [s["neurons"] for s in sections] != [s["neurons"] for s in reference]:
        raise ValueError("a run and its reference must hold the same sections in the same order")
    row = summarise(sections) | {"sections": len(sections)}
    neurons = np.array([section["neurons"] for section in sections])
    kept = np.flatnonzero(neurons) if neurons.any() else np.arange(len(sections))
    for key in COMPARED:
        values = np.array([sections[i][key] for i in kept])
        row[f"{key}_sd"] = round(float(values.std(ddof=min(1, len(kept) - 1))), 4)
        difference: Sequence[float | None] = [None] * 3
        if reference:
            # TED pools its counts, which weights each section by its neurons.
            weights = neurons[kept].clip(1) if key == "ted" else np.ones(len(kept))
            difference = paired_bootstrap(values - [reference[i][key] for i in kept], weights)
        row |= dict(zip((f"{key}_diff", f"{key}_diff_low", f"{key}_diff_high"), difference, strict=True))
    return row


def paired_bootstrap(differences: np.ndarray, weights: np.ndarray) -> list[float]:
    """The weighted mean of per-section differences, and its 95% percentile interval."""
    drawn = np.random.default_rng(0).integers(len(differences), size=(RESAMPLES, len(differences)))
    means = np.average(differences[drawn], axis=1, weights=weights[drawn])
    return (
        np.r_[np.average(differences, weights=weights), np.percentile(means, [2.5, 97.5])].round(4).tolist()
    )


def _write_csv(path: Path, rows: list[Row]) -> None:
    with path.open("w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(row | {key: inert(row[key]) for key in ("maps", "method")} for row in rows)


def _markdown(rows: list[Row], reference: str) -> str:
    def table(header: list[str], lines: list[tuple[Row, list[Any]]]) -> str:
        body = [[row["maps"], row["method"], *cells] for row, cells in lines]
        grid = [["Maps", "Method", *header], ["---"] * (len(header) + 2), *body]
        return "".join(f"| {' | '.join(str(c).replace('|', '&#124;') for c in line)} |\n" for line in grid)

    def scores(row: Row) -> list[Any]:
        spreads = [f"{row[key]:.3f} ± {row[f'{key}_sd']:.3f}" for key in COMPARED]
        return [*spreads, f"{1 - row['rand_index']:.4f}", *(row[kind] for kind in KINDS)]

    def interval(row: Row, key: str) -> str:
        mean, low, high = (row[f"{key}_diff{end}"] for end in ("", "_low", "_high"))
        if row["sections"] == 1:
            return f"{mean:+.3f}"
        text = f"{mean:+.3f} [{low:+.3f}, {high:+.3f}]"
        return f"**{text}**" if low > 0 or high < 0 else text

    header = [*COMPARED.values(), "1 - Rand index", "FP", "FN", "Splits", "Merges"]
    text = f"Scores ± their standard deviation over sections; TED at {TOLERANCE} px. Lower is better.\n\n"
    text += table(header, [(row, scores(row)) for row in rows])
    if compared := [row for row in rows if row["voi_diff"] is not None]:
        text += (
            f"\nEach run minus `{reference}` on the same maps, with a 95% paired bootstrap interval over\n"
            "sections, in bold where it excludes 0.\n\n"
        )
        text += table([*COMPARED.values()], [(row, [interval(row, k) for k in COMPARED]) for row in compared])
    return text
