"""Synapses between neurons: the patches of cleft that they share, with a score and a direction."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize
from scipy.spatial import KDTree
from scipy.special import expit, logit

from stc.graph.lessons import Lesson
from stc.graph.multicut import components
from stc.volume.boxes import box_at
from stc.wiring.pieces import Table, Volume, close_pairs, points_of, strongest

THRESHOLD = 0.5  # the score from which a candidate counts as a synapse
GAP, DEPTH = 40.0, 65.0  # nm by which two patches of one synapse may lie apart: within and across sections
NEAR = 300.0  # nm from a candidate within which a user's point means it
# Of a logistic model, regressed on the 75 model-labelled clefts of AC4 41-100.
WEIGHTS = {"offset": -4.62, "log_area": 0.9, "peak": 0.32, "mean": 2.05, "vesicles": -0.48, "contrast": 0.83}
WEIGHTS |= {"share": 1.26}
# Added to the log odds, which puts the best F1 there at the threshold. Answers refit the odds without it.
LENIENCE = 0.4
RIVALRY = 200.0  # nm; the rim of a cleft spills onto other contacts so near, whose share of it is small
USUAL_AREA, FEW_VESICLES = 15_000.0, 300.0  # nm²
# The standard deviation in log odds that answers are expected to give each standardised feature: where the
# model is out of its depth, and elsewhere. There, the few doubtful candidates would sway it for the worse.
LEEWAY, SMALL_LEEWAY = 1.0, 0.15
# Of the scores' sum, the share in doubt above which a model is out of its depth. On AC4 it is 0.55, and 0.8
# under a net that has not seen that lab.
MOST_DOUBT = 0.7

Point = tuple[int, int, int]  # its section counts in the project


class Answer(NamedTuple):
    """The user's word that a synapse runs from the neuron at `pre` to that at `post`, or that none does."""

    pre: Point
    post: Point
    is_synapse: bool


@dataclass
class Synapses:
    """A row for each candidate. In the fly, where one site has several partners, each partner has one."""

    ids: np.ndarray
    neurons: np.ndarray  # (rows, 2): the presynaptic and the postsynaptic one
    points: np.ndarray  # (rows, 2, 3): a (section, y, x) in each
    centres: np.ndarray  # (z, y, x) in nm
    areas: np.ndarray  # nm²; NaN for one that the user has added
    features: np.ndarray  # a column for each of `WEIGHTS`
    scores: np.ndarray  # 0 or 1 where the user has decided
    checked: np.ndarray

    def __getitem__(self, rows: np.ndarray) -> "Synapses":
        return Synapses(*(column[rows] for column in vars(self).values()))

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def accepted(self) -> "Synapses":
        return self[self.scores >= THRESHOLD]

    @property
    def is_doubtful(self) -> bool:
        """Whether so many scores are middling that the model seems not to know this tissue's synapses."""
        doubt = np.minimum(self.scores, 1 - self.scores).sum()
        return bool(doubt > MOST_DOUBT * self.scores.sum() or not len(self.accepted))

    def most_doubtful(self) -> int | None:
        """Returns the row of the candidate on which an answer is worth most."""
        doubt = np.where(self.checked, 0, np.minimum(self.scores, 1 - self.scores))
        return int(doubt.argmax()) if doubt.any() else None

    def nearest(self, volume: Volume, point: Sequence[int], among: np.ndarray | bool = True) -> int | None:
        """Returns the row of the candidate that a point means, if one is near."""
        places = np.concatenate([volume.in_nm(self.points).reshape(-1, 2, 3), self.centres[:, None]], axis=1)
        distances = np.linalg.norm(places - volume.in_nm(np.array(point)), axis=2).min(1, initial=np.inf)
        rows = np.flatnonzero((distances <= NEAR) & among)
        return int(rows[distances[rows].argmin()]) if len(rows) else None


def synapses_of(volume: Volume, patches: Table, answers: Sequence[Answer], lesson: Lesson | None) -> Synapses:
    """Returns all candidates between two different neurons. A later answer overrules an earlier one."""
    points = np.stack([points_of(patches, side) for side in "ab"], axis=1)
    neurons = np.column_stack([volume.neurons_at(points[:, n], patches[side]) for n, side in enumerate("ab")])
    between = np.flatnonzero((neurons[:, 0] != neurons[:, 1]) & (neurons > 0).all(1))
    found, groups = _grouped(
        volume, {name: v[between] for name, v in patches.items()}, neurons[between], points[between]
    )
    found.ids = between[found.ids] + 1
    taught = dict(lesson.weights) if lesson else {}
    weights = [weight + taught.get(name, 0) for name, weight in WEIGHTS.items()]
    found.scores = expit(found.features @ weights + LENIENCE)
    rows = np.full(len(points), -1)
    rows[between] = groups
    # An answer on a candidate names the two points of a patch, and so holds whatever merges or parts there.
    known = (
        {frozenset(map(tuple, pair)): row for pair, row in zip(points.tolist(), rows.tolist(), strict=True)}
        if answers
        else {}
    )
    for number, answer in enumerate(answers, len(points) + 1):
        ends = np.array([answer.pre, answer.post])
        stored = [volume.project.fragments(z, box_at((y, x), (1, 1))).item() for z, y, x in ends.tolist()]
        pair = volume.neurons_at(ends, np.clip(stored, 0, None))
        if pair[0] == pair[1] or not pair.all():
            continue
        row = known.get(frozenset(answer[:2]))
        if row is None or row < 0:
            is_theirs = (np.sort(found.neurons) == np.sort(pair)).all(1)
            row = found.nearest(volume, answer.pre, is_theirs)
        if row is None and answer.is_synapse:
            found, row = _with_added(found, number, volume.in_nm(ends).mean(0)), len(found)
        if row is not None:
            found.scores[row], found.checked[row] = answer.is_synapse, True
            if answer.is_synapse:
                found.neurons[row], found.points[row] = pair, ends
    return found


def _grouped(
    volume: Volume, patches: Table, neurons: np.ndarray, points: np.ndarray
) -> tuple[Synapses, np.ndarray]:
    """Returns the candidates, under the rows of their strongest patches; and each patch's candidate."""
    centres = volume.in_nm(np.c_[patches["z"], patches["y"], patches["x"]])
    depth = max(DEPTH, 1.01 * volume.voxel[0])
    groups = components(
        len(centres), close_pairs(centres, patches["length"] / 2 + GAP, depth, np.sort(neurons))
    )
    first = strongest(groups, patches["cleft"])
    length, cleft = (np.bincount(groups, patches[name], len(first)) for name in ("length", "cleft"))
    peak = np.zeros(len(first))
    np.maximum.at(peak, groups, patches["peak"])
    sides = np.c_[patches["a_vesicles"], patches["b_vesicles"]]
    sides = np.where((neurons[:, 0] == neurons[first][groups, 0])[:, None], sides, sides[:, ::-1])
    vesicles = np.column_stack(
        [np.bincount(groups, side * patches["cleft"], len(first)) / cleft for side in sides.T]
    )
    low, high = np.log1p(np.sort(vesicles) / FEW_VESICLES).T
    features = {
        "offset": np.ones(len(first)),
        "log_area": np.log(cleft * volume.voxel[0] / USUAL_AREA),
        "peak": logit(peak.clip(0.01, 0.99)),
        "mean": logit((cleft / length).clip(0.01, 0.99)),
        "vesicles": high,
        "contrast": high - low,
    }
    order = np.where((vesicles[:, 0] >= vesicles[:, 1])[:, None], [0, 1], [1, 0])
    middles = np.column_stack(
        [np.bincount(groups, c * patches["cleft"], len(first)) / cleft for c in centres.T]
    )
    rivals, largest = KDTree(middles).query_pairs(RIVALRY, output_type="ndarray"), cleft.copy()
    np.maximum.at(largest, rivals, cleft[rivals[:, ::-1]])
    features["share"] = np.log(cleft / largest)
    return Synapses(
        first,
        neurons[first[:, None], order],
        points[first[:, None], order],
        middles,
        cleft * volume.voxel[0],
        np.column_stack([features[name] for name in WEIGHTS]),
        np.zeros(len(first)),
        np.zeros(len(first), bool),
    ), groups


def _with_added(found: Synapses, number: int, centre: np.ndarray) -> Synapses:
    """Returns them with one more, whose partners are still to be filled in."""
    row = (
        number,
        np.zeros(2, int),
        np.zeros((2, 3), int),
        centre,
        np.nan,
        np.full(len(WEIGHTS), np.nan),
        1.0,
        True,
    )
    return Synapses(
        *(np.concatenate([column, [value]]) for column, value in zip(vars(found).values(), row, strict=True))
    )


def lesson_of(found: Synapses) -> Lesson | None:
    """Fits a ridge-penalised change of `WEIGHTS` to the candidates that the user has decided, if any."""
    measured = found[~np.isnan(found.areas)]
    if not measured.checked.any():
        return None
    # Questions go to the middling scores, so the usual candidate is taken to be one of those.
    usual = measured.features[:, 1:][(measured.scores > 0.05) | measured.checked]
    unaided = replace(measured, scores=expit(measured.features @ [*WEIGHTS.values()] + LENIENCE))
    leeway = LEEWAY if unaided.is_doubtful else SMALL_LEEWAY
    basis = np.diag(np.r_[1, 1 / usual.std(0).clip(0.3)]) * leeway
    basis[0, 1:] = -usual.mean(0) * basis.diagonal()[1:]
    answered = measured[measured.checked]
    rows, odds, signs = (
        answered.features @ basis,
        answered.features @ [*WEIGHTS.values()],
        2 * answered.scores - 1,
    )

    def loss(change: np.ndarray) -> tuple[float, np.ndarray]:
        margins = signs * (odds + rows @ change)
        return np.logaddexp(0, -margins).sum() + change @ change / 2, change - (
            signs * expit(-margins)
        ) @ rows

    change = basis @ minimize(loss, np.zeros(len(basis)), jac=True).x
    return Lesson(tuple(zip(WEIGHTS, change.round(5).tolist(), strict=True)))
