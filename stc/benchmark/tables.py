"""The benchmark's figures as Markdown, each beside its target."""

from collections.abc import Iterable
from statistics import median
from typing import Any

LEARNED, PLAIN = "learned multicut", "plain multicut"
MEMORY_LIMIT_MB = 2000


def targets(results: dict[str, Any]) -> list[dict[str, Any]]:
    """Returns each target with its figure. All are upper limits."""
    methods, weights = results["methods"], results["weights"]
    rows = [
        (f"Time of {name} / {LEARNED}", methods[name]["seconds"] / methods[LEARNED]["seconds"], limit)
        for name, limit in (("stc", 1), ("paper", 0.5), ("paper, exact", 5))
    ]
    rows.append((f"Time of stc / {PLAIN}", methods["stc"]["seconds"] / methods[PLAIN]["seconds"], 2))
    difference = abs(methods["paper"]["scores"]["voi"] - methods["paper, exact"]["scores"]["voi"])
    rows.append(("Largest gap of stc, in %", round(100 * methods["stc"]["largest_gap"], 6), 0))
    rows.append(("Largest gap of paper, in %", round(100 * methods["paper"]["largest_gap"], 6), 0.5))
    rows.append(("VoI of paper, fast against exact", round(difference, 4), 0.005))
    rows.append(("Time to fit the weights / to segment", weights["seconds"] / weights["segment_seconds"], 60))
    for name, case in results["worst_cases"].items():
        rows.append((f"{name} ({case['status']}): seconds", case["seconds"], case["time_limit"]))
        rows.append((f"{name}: peak MB", case["peak_mb"], MEMORY_LIMIT_MB))
    return [
        {"what": what, "value": value, "limit": limit, "met": bool(value <= limit)}
        for what, value, limit in rows
    ]


def markdown(results: dict[str, Any]) -> str:
    methods = results["methods"]
    stages = list(dict.fromkeys(stage for method in methods.values() for stage in method["stages"]))
    overview = _table(
        ["Method", "CPU s", f"/ {LEARNED}", f"/ {PLAIN}", "Peak MB", "Rand error", "VoI", "TED"],
        (
            [
                name,
                method["seconds"],
                *(method["seconds"] / methods[peer]["seconds"] for peer in (LEARNED, PLAIN)),
                method["peak_mb"],
                *(method["scores"][key] for key in ("rand_error", "voi", "ted")),
            ]
            for name, method in methods.items()
        ),
    )
    by_stage = _table(
        ["Wall-clock s by stage", *stages],
        (
            [name, *(m["stages"].get(stage, "") for stage in stages)]
            for name, m in methods.items()
            if m["stages"]
        ),
    )
    verdicts = _table(
        ["Target", "Figure", "At most", "Met"],
        (
            [row["what"], row["value"], row["limit"], "yes" if row["met"] else "NO"]
            for row in targets(results)
        ),
    )
    scale = [_table(["Scale", "Figure"], results["scale"].items())] if "scale" in results else []
    return "\n\n".join([results["setup"], overview, by_stage, verdicts, *scale])


def of_tissues(results: dict[str, Any]) -> str:
    table = _table(
        ["Stack", "Run", "Model", "Rand error", "VoI", "TED", "Confidence", "Warned"],
        (
            [
                *(row[key] for key in ("stack", "run", "model")),
                *(row["scores"][key] for key in ("rand_error", "voi", "ted")),
                median(row["confidences"]),
                f"{row['warned']} of {len(row['vois'])}",
            ]
            for row in results["rows"]
        ),
    )
    closing = "Rank correlation of confidence and VoI in {sections} sections: {rank_correlation:.2f}\n"
    closing += "The more confident of two results is the better in {pairs[0]} of {pairs[1]} pairs; "
    closing += "of one stack, in {within[0]} of {within[1]}."
    return f"{table}\n\n{closing.format(**results)}"


def of_fine_tuning(rows: list[dict[str, Any]]) -> str:
    return _table(
        ["Stack", "Labels", "Training s", "Rand error", "VoI", "TED"],
        (
            [
                row["stack"],
                row["labels"],
                row["seconds"],
                *(row["scores"][key] for key in ("rand_error", "voi", "ted")),
            ]
            for row in rows
        ),
    )


def of_volumes(rows: list[dict[str, Any]]) -> str:
    keys = (
        "stack",
        "run",
        "voi_3d",
        "voi_split_3d",
        "voi_merge_3d",
        "rand_error_3d",
        "voi",
        "status",
        "seconds",
    )
    header = [
        "Stack",
        "Run",
        "3D VoI",
        "Split",
        "Merge",
        "3D Rand error",
        "VoI of the slices",
        "Status",
        "CPU s",
    ]
    return _table(header, ([row.get(key, "") for key in keys] for row in rows))


def of_commands(rows: list[dict[str, Any]]) -> str:
    header = ["Stack", "Run", "Seconds", "In forward passes", "Against", "Ratio"]
    return _table(header, (row.values() for row in rows))


def of_new_tissue(rows: list[dict[str, Any]]) -> str:
    header = ["Stack", "Help", "VoI before", "After", "At worst", "Slowest step, s"]
    return _table(header, (row.values() for row in rows))


def of_wiring(rows: list[dict[str, Any]]) -> str:
    return _table(["Stack", "Model", "Figure", "Value"], (row.values() for row in rows))


def of_export(rows: list[dict[str, Any]]) -> str:
    return _table(["Run", "Seconds", "Peak MB"], (row.values() for row in rows))


def of_proofreading(rows: list[dict[str, Any]]) -> str:
    header = ["Stack", "VoI", "Largest errors mended", "Answers", "To questions", "In random order"]
    return _table(
        [*header, "Questions that are errors", "Random ones", "Median s", "Slowest s", "Refused"],
        (
            [
                *(
                    row["stack"],
                    row["questions"]["vois"][0],
                    row.get("mended", ""),
                    row["questions"]["answers"][-1],
                ),
                *(row[order]["vois"][-1] for order in ("questions", "random")),
                *(row[order]["share_of_errors"] for order in ("questions", "random")),
                *(row[key] for key in ("seconds", "slowest", "refused")),
            ]
            for row in rows
        ),
    )


def of_linked_steps(rows: list[dict[str, Any]]) -> str:
    figures = ([row["stack"], *figure] for row in rows for figure in row.get("linked", {}).items())
    return _table(["Stack", "Figure", "Value"], figures)


def _table(header: list[str], rows: Iterable[Iterable[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([_cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def _cell(value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.0f}" if value >= 100 else f"{value:.3g}"
    return str(value)
