"""Judges each wall between two regions as a whole, which the local constraints of the ILP cannot."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import ndimage
from scipy.special import expit, logit

from stc.arrays.labels import cracks_between, lines_between, without_specks
from stc.arrays.trees import Forest
from stc.arrays.watershed import basins
from stc.planar.filters import smooth
from stc.planar.growing import feasible

LARGE = 4000  # px; larger regions count as this large, so that a tile judges as the whole section does
LEAST_INTERIOR = 25  # px that the ILP must have left to a neuron
STAGES = np.array([0.06, 0.2, 0.4, 0.6, 0.8, 1])  # shares of the level; see `Walls.merge`
MEAN_HEIGHT = 0  # the feature that is the log odds of the map's mean along a wall

Judge = Callable[[np.ndarray, np.ndarray, np.ndarray], np.ndarray]  # of regions, pairs and features


def _blur(picture: np.ndarray, sigma: float) -> np.ndarray:
    return smooth(torch.as_tensor(picture, dtype=torch.float32), sigma).numpy()


def fragments(probabilities: np.ndarray) -> np.ndarray:
    """Cuts the section along every ridge of the map, and across every narrow place of the interior."""
    interior = probabilities < 0.3
    depth = np.zeros(1) if interior.all() else ndimage.distance_transform_edt(interior).clip(max=30)
    return basins(_blur(probabilities - 0.02 * depth, 1))


class Walls:
    """The fragments of a section, and what lies along the cracks between them.

    `interior` is where the ILP found no membrane. A `regions` argument gives each fragment the fragment
    that it has been merged into.
    """

    def __init__(self, probabilities: np.ndarray, image: np.ndarray | None, interior: np.ndarray) -> None:
        self.fragments = ids = fragments(probabilities)
        self.interior, self.count = interior, int(ids.max()) + 1
        cracks = cracks_between(ids)
        heights = probabilities.ravel()[cracks].max(0)
        order = np.argsort(heights, kind="stable")
        cracks, self._heights = cracks[:, order], heights[order]
        self._sides = ids.ravel()[cracks]

        clipped = probabilities.clip(0.005, 0.995)
        odds, raw = np.log(clipped / (1 - clipped)), np.zeros_like(clipped) if image is None else image
        # Ridges of the map, dark lines of the image, and the ILP's membranes.
        cues = [_blur(odds, 1) - _blur(odds, 3), _blur(raw, 1.2) - _blur(raw, 4), ~interior]
        self._along = np.array([cue.ravel()[cracks].mean(0) for cue in cues])
        inside, flat = 1 - probabilities.ravel(), ids.ravel().astype(np.intp)
        self._sums = [np.bincount(flat, w) for w in (None, inside, *(cue.ravel() * inside for cue in cues))]
        self._lowest = np.ones(self.count, np.float32)
        np.minimum.at(self._lowest, flat, probabilities.ravel())

    def features(self, regions: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The pairs of regions that share a wall, and a row of features for each."""
        u, v = regions[self._sides]
        standing = np.flatnonzero(u != v)
        keys = (np.minimum(u, v) * self.count + np.maximum(u, v))[standing]
        order = np.argsort(keys, kind="stable")  # within a wall, the heights stay sorted
        keys, starts, lengths = np.unique(keys[order], return_index=True, return_counts=True)
        cracks, pairs = standing[order], np.c_[keys // self.count, keys % self.count]
        heights = self._heights[cracks]
        mean, *along = np.add.reduceat(np.vstack([heights, self._along[:, cracks]]), starts, 1) / lengths
        quantiles = [heights[starts + (lengths * share).astype(int)] for share in (0, 0.25, 0.5, 0.9)]

        area, inside, *cues = (np.bincount(regions, sums)[pairs] for sums in self._sums)
        lowest = np.ones(self.count, np.float32)
        np.minimum.at(lowest, regions, self._lowest)
        rim = np.bincount(pairs.ravel(), lengths.repeat(2))[pairs].min(1)
        levels = logit(
            np.c_[mean, *quantiles, np.sort(inside / area), np.sort(lowest[pairs])].clip(0.01, 0.99)
        )
        rises = levels[:, :2] - levels[:, -1:]  # of the wall over the floor of the shallower region
        sizes = np.log(
            np.c_[
                lengths, np.sort(inside).clip(max=LARGE) + 1, lengths / np.sqrt(area.min(1).clip(max=LARGE))
            ]
        )
        columns = [levels, rises, sizes, lengths / rim]
        for on_wall, total in zip(along, cues, strict=True):
            within = total / inside.clip(1e-3)
            columns += [on_wall, on_wall - within.min(1), np.ptp(within, axis=1)]
        return pairs, np.column_stack(columns)

    def merge(self, judge: Judge, level: float) -> np.ndarray:
        """Removes, weakest first, the walls that the judge finds less likely than `level`.

        A region takes one merge a round, so that its walls are judged again once they have grown. Doubtful
        walls wait for a later stage: a gap that fell early would make its wall look weak as a whole.
        """
        regions, stages = np.arange(self.count), level * STAGES
        while True:
            pairs, features = self.features(regions)
            likelihood = judge(regions, pairs, features)
            stages = stages[stages > likelihood.min(initial=np.inf)]
            if not len(stages):
                return regions
            weak = np.flatnonzero(likelihood < stages[0])
            target, busy = np.arange(self.count), set()
            for a, b in pairs[weak[np.argsort(likelihood[weak], kind="stable")]].tolist():
                if a not in busy and b not in busy:
                    target[b] = a
                    busy |= {a, b}
            regions = target[regions]

    def membranes(self, regions: np.ndarray) -> np.ndarray:
        """The lines between regions, the ILP's broad patches of membrane, and regions that it left empty."""
        near = _blur(self.interior, 4) > 0.005  # about 10 px
        lines = feasible(~near | lines_between(regions[self.fragments] * near))
        return feasible(without_specks(lines, LEAST_INTERIOR, self.interior))


@dataclass(frozen=True)
class WallClassifier:
    """The mean of a forest and a logistic model, which is the steadier of the two on few sections."""

    forest: Forest
    weights: np.ndarray  # the last is the intercept

    def __call__(self, regions: np.ndarray, pairs: np.ndarray, features: np.ndarray) -> np.ndarray:
        return (self.forest.predict(features) + expit(features @ self.weights[:-1] + self.weights[-1])) / 2

    def arrays(self) -> dict[str, np.ndarray]:
        return {**self.forest.arrays(), "weights": self.weights}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "WallClassifier":
        return cls(Forest.from_arrays(arrays), arrays["weights"])
