"""How far to trust a section, estimated without truth from how unsure its map and its boundaries are."""

import math
from dataclasses import astuple, dataclass

import numpy as np
from scipy.special import xlogy

from stc.graph.agglomeration import Predictor
from stc.graph.classifier import EdgeClassifier
from stc.graph.costs import SURE, probabilities_of
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph

LOW = 0.5  # under this confidence a section gets a warning
HALVING = 0.4  # bits of expected VoI that halve the confidence
# Of log VoI, regressed on clean and degraded validation sections under the shipped models. Each other model
# has a calibration, by which its own expected VoI is multiplied.
MAP_FACTOR, DISAGREEMENT_POWER, EXCESS_POWER = 24.0, 2.25, 2.0
BOUNDARY_FACTOR, LEAST_WEAKNESS, WEAKNESS_POWER = 13.0, 0.005, 1.3
# Without a fitted edge classifier: the probability up to which a merge is doubtful, and the VoI to expect
# from each bit that such merges decide. Both are regressed on the tuning sections, under adapted models.
DOUBTFUL, STAKE_FACTOR, LEAST_STAKE = 0.55, 0.8, 0.02
# The edge classifier has learnt on held-out maps how far to trust its net, so its sign varies less between
# models. The map's differ by a factor of two from one to the next, but they do not need `method=stc`.
BOUNDARY_SAY = 0.75
SHORT_BOUNDARY = 200  # px; so little boundary has half of that say
PIXELS_PER_FACE = 1.5  # beside a boundary of any slant
DISAGREEMENT_PER_GREYNESS = 0.33  # stands in where a map has only one view
MOST_PROFILES = 45  # per square micrometre; the fine neuropil of ISBI 2012 has about 25


@dataclass(frozen=True)
class Uncertainty:
    """The signs of doubt in a segmentation. They are sums over the tissue, so tiles add up."""

    membrane: float = 0.0  # of the map
    expected: float = 0.0  # the same, on the tissue that the model knows
    disagreement: float = 0.0  # of the difference between a net's two views
    boundary: float = 0.0  # px along the edges that the multicut has to decide
    weakness: float = 0.0  # of the probability that such a pixel's edge parts no two neurons
    calibrated: float = 0.0  # `membrane` times the model's calibration, less 1
    interior: float = 0.0  # px, where no fitted classifier has scored the edges
    at_stake: float = 0.0  # the same, times the bits of VoI that doubtful merges decide

    @classmethod
    def of_map(
        cls, views: np.ndarray, usual_share: float | None = None, calibration: float = 1.0
    ) -> "Uncertainty":
        """Measures a map of (views, pixels). A net out of domain draws a mirrored section differently."""
        first, last = views[0], views[-1]
        membrane = float(views.sum(dtype=float)) / len(views)
        differences = abs(first - last) if len(views) > 1 else DISAGREEMENT_PER_GREYNESS * first * (1 - first)
        expected = usual_share * len(first) if usual_share else membrane
        return cls(
            membrane, expected, float(differences.sum(dtype=float)), calibrated=membrane * (calibration - 1)
        )

    @classmethod
    def of_graph(cls, graph: RegionGraph, lengths: np.ndarray, predict: Predictor) -> "Uncertainty":
        """Measures a graph that `predict` has scored, given the length of each edge in tissue."""
        probabilities = probabilities_of(graph)
        doubt = cls.of_edges(probabilities, lengths)
        is_plain = isinstance(predict, EdgeClassifier) and not predict.forest and doubt.boundary
        return (
            doubt + cls.of_merges(graph.edges, probabilities, graph.node_stats["interior"])
            if is_plain
            else doubt
        )

    @classmethod
    def of_merges(cls, edges: np.ndarray, probabilities: np.ndarray, sizes: np.ndarray) -> "Uncertainty":
        """Measures the VoI between the regions with and without the doubtful merges.

        A map's mean along a boundary is no true probability: on a new tissue even true ones are weak.
        """
        without, merged = (
            np.bincount(components(len(sizes), edges[probabilities < level]), sizes)
            for level in (SURE[-1], DOUBTFUL)
        )
        bits = (xlogy(merged, merged).sum() - xlogy(without, without).sum()) / math.log(2)
        return cls(interior=float(sizes.sum()), at_stake=max(float(bits), 0.0))

    @classmethod
    def of_edges(cls, probabilities: np.ndarray, lengths: np.ndarray) -> "Uncertainty":
        """Measures how weak the boundaries are, as a net out of domain leaves them half drawn.

        Those that contraction may take do not count.
        """
        pixels = PIXELS_PER_FACE * lengths * (probabilities >= SURE[-1])
        return cls(boundary=float(pixels.sum()), weakness=float(pixels @ (1 - probabilities)))

    def __add__(self, other: "Uncertainty") -> "Uncertainty":
        return Uncertainty(*(a + b for a, b in zip(astuple(self), astuple(other), strict=True)))

    @property
    def expected_voi(self) -> float:
        if not self.membrane:
            return math.inf
        excess = max(self.membrane / self.expected, 1)  # too little membrane may just be a large cell
        by_map = MAP_FACTOR * (self.disagreement / self.membrane) ** DISAGREEMENT_POWER * excess**EXCESS_POWER
        calibration = 1 + self.calibrated / self.membrane
        if not self.boundary:
            return calibration * by_map
        by_boundaries = (
            STAKE_FACTOR * (self.at_stake / self.interior + LEAST_STAKE)
            if self.interior
            else BOUNDARY_FACTOR * (self.weakness / self.boundary + LEAST_WEAKNESS) ** WEAKNESS_POWER
        )
        say = BOUNDARY_SAY * self.boundary / (self.boundary + SHORT_BOUNDARY)
        return calibration * by_boundaries**say * by_map ** (1 - say)

    @property
    def confidence(self) -> float:
        return 2 ** (-self.expected_voi / HALVING)


def advice(confidences: dict[int, float]) -> str | None:
    """Returns the warning for a stack if any confidence is low. They are given by section number."""
    low = sorted(
        (number for number, value in confidences.items() if value < LOW), key=confidences.__getitem__
    )
    if not low:
        return None
    # The very worst is often a damaged section, which would teach little about the others.
    best = sorted({low[len(low) // 4], low[len(low) // 2]})
    return (
        f"The confidence is low in {len(low)} of {len(confidences)} sections, so expect many errors there. "
        "Check pixel_size= and invert=. If they are right, open the result with stc-view or "
        f"stc-serve --edit, answer some questions near section {' and '.join(map(str, best))}, and learn."
    )
