"""What is known about a solved tile, and how that adds up: from tiles to a section, and on to a stack."""

from collections import Counter
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from stc.arrays.scip import relative_gap
from stc.pipeline.confidence import LOW, MOST_PROFILES, Uncertainty
from stc.project.plan import Plan

STATUSES = ("blank", "optimal", "within_gap", "heuristic", "time_limit")  # a whole has its parts' last
SMALLEST_JUDGED = 200**2  # model px of tissue; less may truly lie in one cell
ONE_NEURON, ALL_MEMBRANE = 0.9, 0.8  # shares of the tissue from which a result is useless
LOW_CONFIDENCE = "the confidence is low, so expect many errors"
ADVICE = "check invert=, pixel_size= and the model, and give mask= if part of the image is no tissue"


@dataclass(frozen=True)
class Findings:
    """The outcome of solving a tile, a section or a stack. All its numbers add up."""

    status: str = "blank"
    objective: float = 0.0
    bound: float = 0.0
    seconds: dict[str, float] = field(default_factory=lambda: {"total": 0.0})
    tissue: int = 0  # px
    uncertainty: Uncertainty = field(default_factory=Uncertainty)

    @property
    def gap(self) -> float | None:
        return None if self.status == "heuristic" else relative_gap(self.objective, self.bound)

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Findings":
        return replace(cls(**saved), uncertainty=Uncertainty(**saved["uncertainty"]))

    def __add__(self, other: "Findings") -> "Findings":
        seconds = Counter(self.seconds)
        seconds.update(other.seconds)
        return Findings(
            max(self.status, other.status, key=STATUSES.index),
            self.objective + other.objective,
            self.bound + other.bound,
            dict(seconds),
            self.tissue + other.tissue,
            self.uncertainty + other.uncertainty,
        )


@dataclass(frozen=True)
class SectionResult:
    outcome: Findings
    neurons: int
    tiles: int
    model: str
    confidence: float | None  # None where no net of ours has decided the neurons
    warnings: list[str]
    scores: dict[str, Any] | None = None

    def row(self) -> dict[str, Any]:
        """Returns the section's row in summary.json."""
        solved = {
            key: getattr(self.outcome, key) for key in ("status", "gap", "objective", "bound", "seconds")
        }
        return solved | {
            key: value for key, value in asdict(self).items() if key != "outcome" and value is not None
        }


def conclude(
    plan: Plan, outcome: Findings, areas: np.ndarray, warnings: list[str], is_foreign: bool = False
) -> SectionResult:
    """Sums up a section's result, from the areas of its profiles and the warnings of its stages."""
    warnings = [*plan.levels.warnings, *warnings]
    if outcome.status == "time_limit":
        warnings.append(
            f"the solver hit its limit of time or memory, at an optimality gap of {outcome.gap:.2%}"
        )
    if is_foreign:
        return SectionResult(outcome, len(areas), len(plan.tiles), plan.model, None, warnings)
    confidence = outcome.uncertainty.confidence
    if outcome.tissue * plan.zoom**2 >= SMALLEST_JUDGED:
        all_membrane = areas.sum() < (1 - ALL_MEMBRANE) * outcome.tissue
        if all_membrane or areas.max() > ONE_NEURON * areas.sum():
            warnings.append(
                f"nearly all of it came out as {'membrane' if all_membrane else 'one neuron'}; {ADVICE}"
            )
            confidence = 0.0
        density = len(areas) / (outcome.tissue * (plan.pixel_size / 1000) ** 2) if plan.pixel_size else 0
        if density > MOST_PROFILES:  # a net draws these with conviction
            warnings.append("its profiles are smaller than those of neurons; is pixel_size= too small?")
            confidence *= LOW * MOST_PROFILES / density
    if outcome.tissue and confidence < LOW:
        warnings.append(LOW_CONFIDENCE)
    return SectionResult(outcome, len(areas), len(plan.tiles), plan.model, round(confidence, 4), warnings)
