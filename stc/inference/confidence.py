"""How far to trust a section, judged without any truth from how unsure its membrane map is."""

import math
from dataclasses import astuple, dataclass

import numpy as np

LOW = 0.5  # under this confidence a section gets a warning
# The logarithm of VoI, regressed on those of the two shares of `Doubt`; see docs/results.md.
INTERCEPT, DISAGREEMENT_SLOPE, GREYNESS_SLOPE = 2.0, 1.0, 1.0
TYPICAL_DISAGREEMENT = 0.25  # per greyness; it stands in for a map that has only one view


@dataclass(frozen=True)
class Doubt:
    """Sums over the tissue, so tiles add up."""

    membrane: float = 0.0  # of the map p
    greyness: float = 0.0  # of p (1 - p)
    disagreement: float = 0.0  # of the difference between a net's two views

    @classmethod
    def of(cls, views: np.ndarray) -> "Doubt":
        """From (views, pixels). A net that is out of its depth draws a mirrored section differently."""
        p = views.mean(0, dtype=float)
        greyness = float((p * (1 - p)).sum())
        disagreement = (
            np.ptp(views, axis=0).sum(dtype=float) if len(views) > 1 else TYPICAL_DISAGREEMENT * greyness
        )
        return cls(float(p.sum()), greyness, float(disagreement))

    def __add__(self, other: "Doubt") -> "Doubt":
        return Doubt(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def confidence(self) -> float:
        """2 to the power of minus the expected VoI; 0 where there is no membrane to judge by."""
        if not self.membrane:
            return 0.0
        disagreement, greyness = self.disagreement / self.membrane, self.greyness / self.membrane
        return 2 ** -(math.exp(INTERCEPT) * disagreement**DISAGREEMENT_SLOPE * greyness**GREYNESS_SLOPE)


def advice(confidences: dict[int, float]) -> str | None:
    """The warning for a stack, from each section's number and confidence, if any is low."""
    low = sorted(
        (number for number, value in confidences.items() if value < LOW), key=confidences.__getitem__
    )
    if not low:
        return None
    # The very worst is often a damaged section, which would teach little about the others.
    best = sorted({low[len(low) // 4], low[len(low) // 2]})
    return (
        f"The confidence is low in {len(low)} of {len(confidences)} sections, so expect many errors there. "
        f"Check pixel_size= and invert=. If they are right, label section {' and '.join(map(str, best))} "
        "with strokes or neuron ids, and fine-tune:\n"
        "  stc-train init=cnn data=folder data.images=IMAGES data.labels=LABELS"
    )
