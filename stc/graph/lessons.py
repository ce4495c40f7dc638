"""The residual classifier: a linear term, fitted to a user's answers, on the edge classifier's log odds."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import expit, logit

from stc.graph.costs import SURE, probabilities_of
from stc.graph.features import Features, edge_features, grey_features
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph

KINDS = ("within", "across")  # a boundary in a section, and an overlap of two sections
# How large a term is expected before any answer, as a standard deviation in log odds: that for all edges of
# a kind, and that of all its features together.
USUAL_SHIFT, USUAL_TERM = 0.25, 1.0
LOST = 0.08  # the mean chance that a standing boundary is none, from which a classifier is out of domain
SLIPS = 0.05  # the share of answers that are taken to be wrong
# Out of domain, log odds are too timid: on tuning sections, the truth's rise up to three times as fast.
STEEPER = 2.0
LARGEST_WEIGHT = 1e6


@dataclass(frozen=True)
class Lesson:
    weights: tuple[tuple[str, float], ...]  # by the name of a feature; one that a graph lacks counts as 0

    def taught(self, graph: RegionGraph, features: Features) -> RegionGraph:
        """Returns a scored graph with its probabilities corrected by this residual classifier."""
        term = sum((weight * features[name] for name, weight in self.weights if name in features), 0.0)
        apart = expit(logit(probabilities_of(graph)) + term) * graph.edge_stat("contact")
        return graph.with_edge_stats(apart=apart)

    @classmethod
    def from_json(cls, saved: Any) -> "Lesson":
        if not all(type(w) in (int, float) and abs(w) < LARGEST_WEIGHT for w in saved.values()):
            raise ValueError("a lesson's weights are numbers")
        return cls(tuple(saved.items()))


def lesson_features(graph: RegionGraph, measured: RegionGraph | None) -> Features:
    """Returns the features of each edge of a section's scored graph, which are 0 on the contracted ones.

    They are named "KIND" or "KIND/FEATURE". `measured` has the statistics of the section's fragments, if
    those were cut from a 2D map.
    """
    contact, is_sure = graph.edge_stat("contact"), graph.edge_stat("sure") > 0
    is_across = graph.edge_stat("across") > 0
    odds = logit(probabilities_of(graph))
    height, change = (graph.edge_stat(name) / contact for name in ("height", "change"))
    own = {"odds": odds, "height": height, "change": change, "log_contact": np.log(contact)}
    is_within = ~is_across & ~is_sure
    of_boundaries = _of_regions(graph, measured, is_within) if measured and is_within.any() else own
    found: Features = {}
    for kind, mask, named in zip(KINDS, (is_within, is_across), (of_boundaries, own), strict=True):
        if mask.any():
            found |= {kind: 1.0 * mask} | {f"{kind}/{name}": values * mask for name, values in named.items()}
    return found


def _of_regions(graph: RegionGraph, measured: RegionGraph, is_within: np.ndarray) -> Features:
    """Returns the features of whole boundaries, between the regions that sure edges make of the fragments."""
    regions = components(len(graph), graph.edges[graph.edge_stat("sure") > 0])
    measured = measured.subgraph(np.isin(measured.ids, graph.ids))
    known, groups = np.unique(regions[np.searchsorted(graph.ids, measured.ids)], return_inverse=True)
    coarse, ends = measured.contract(groups), np.sort(np.searchsorted(known, regions[graph.edges]))
    edge = np.searchsorted(coarse.edges @ [len(known), 1], ends @ [len(known), 1]) * is_within
    return {name: values[edge] for name, values in (edge_features(coarse) | grey_features(coarse)).items()}


def openness(graph: RegionGraph) -> float:
    """Rates from 0 to 1 how far answers may sway a scored graph. A sure classifier has little to gain."""
    probabilities = probabilities_of(graph)
    contact = graph.edge_stat("contact") * (probabilities >= SURE[-1]) * (graph.edge_stat("across") == 0)
    return min(float(contact @ (1 - probabilities) / max(contact.sum(), 1)) / LOST, 1.0) ** 2


def fit_lesson(
    answers: Features, odds: np.ndarray, apart: np.ndarray, usual: Features, scale: float
) -> Lesson:
    """Fits a ridge logistic regression on top of the `odds` of the answered boundaries.

    `usual` are the features of all kinds of boundary in the stack, which set the scale of each. `scale`
    is the `openness`, and that of the whole term.
    """
    names = [name for name in answers if name in usual]
    basis = np.zeros((len(names), len(names)))  # from standardised weights to those of the features
    for column, name in enumerate(names):
        if (kind := name.partition("/")[0]) == name:
            basis[column, column] = USUAL_SHIFT
        elif (spread := (values := usual[name][usual[kind] > 0]).std()) > 1e-6:
            count = sum(other.startswith(f"{kind}/") for other in names)
            basis[column, column] = USUAL_TERM / math.sqrt(count) / spread
            basis[names.index(kind), column] = -values.mean() * basis[column, column]
    basis *= scale
    rows, signs = np.column_stack([answers[name] for name in names]) @ basis, np.where(apart, 1, -1)
    signs = signs * (1 + STEEPER * scale)

    def loss(weights: np.ndarray) -> tuple[float, np.ndarray]:
        right = expit(signs * (odds + rows @ weights))
        chance = SLIPS + (1 - 2 * SLIPS) * right
        slopes = (1 - 2 * SLIPS) * right * (1 - right) / chance * signs
        return weights @ weights / 2 - np.log(chance).sum(), weights - slopes @ rows

    from scipy.optimize import minimize  # here, as only learning needs it, and every job loads this file

    # Its line search cannot diverge, as plain Newton steps do.
    best = minimize(loss, np.zeros(len(names)), jac=True, method="L-BFGS-B").x
    return Lesson(tuple((name, float(f"{w:.6g}")) for name, w in zip(names, basis @ best, strict=True) if w))
