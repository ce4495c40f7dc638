"""Adds up status, objective, bound and seconds: from tiles to a section, and from sections to a stack."""

from collections import Counter
from typing import Any

from stc.inference.plan import Plan
from stc.planar.states import relative_gap

STATUSES = ("blank", "optimal", "within_gap", "heuristic", "time_limit")  # a whole has its parts' last


def combine(parts: list[dict[str, Any]]) -> dict[str, Any]:
    """The facts of several tiles as one. Objectives and bounds count from "all interior", so they add up."""
    status = max((part["status"] for part in parts), key=STATUSES.index, default="blank")
    objective, bound = (sum((part[key] for part in parts), 0.0) for key in ("objective", "bound"))
    seconds: Counter[str] = Counter(total=0)
    for part in parts:
        seconds.update(part["seconds"])
    gap = None if status == "heuristic" else relative_gap(objective, bound)
    return {"status": status, "gap": gap, "objective": objective, "bound": bound, "seconds": dict(seconds)}


def conclude(plan: Plan, tiles: list[dict[str, Any]], joining: float) -> dict[str, Any]:
    """A section's facts, from those of its tiles and the seconds that it took to join them."""
    seconds = {"survey": plan.seconds, "join": joining, "total": plan.seconds + joining}
    facts = combine([*tiles, {**combine([]), "seconds": seconds}])
    warnings = list(plan.levels.warnings)
    if facts["status"] == "time_limit":
        warnings.append(
            f"the solver hit its limit of time or memory, so the proven gap is {facts['gap']:.2%}"
        )
    return {**facts, "tiles": len(plan.grid), "warnings": warnings}
