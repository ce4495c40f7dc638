"""Watershed fragments, and a graph of regions whose features stay current as the regions join."""

import heapq
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import ndimage
from skimage import morphology, segmentation

from stc.arrays.labels import cracks_between

MAP_FEATURES = 4 + 4 * 9  # the features that need no raw image come first: 4 of shape, 4 per cue


@dataclass(frozen=True)
class Fragments:
    """Each row of sums holds a count of pixels and then each cue's sum, so joining two is an addition."""

    ids: np.ndarray  # per pixel, from 0
    pairs: np.ndarray  # the two fragments at each border
    region_sums: np.ndarray
    border_sums: np.ndarray

    @classmethod
    def of(cls, probabilities: np.ndarray, image: np.ndarray | None) -> "Fragments":
        # Seeds lie farthest from anything like membrane, so a border runs across every narrow gap.
        membranes = probabilities > 0.3
        depth = ndimage.distance_transform_edt(~membranes) if membranes.any() else np.zeros(membranes.shape)
        depth = ndimage.gaussian_filter(depth.astype(np.float32), 1)
        seeds, count = ndimage.label(morphology.local_maxima(depth), np.ones((3, 3)))
        relief = ndimage.gaussian_filter(probabilities, 1) - 0.01 * depth
        ids = segmentation.watershed(relief, seeds).astype(np.int64) - 1 if count else seeds

        flat, sides = ids.ravel(), cracks_between(ids)
        low, high = np.sort(flat[sides], axis=0)
        _, first, border = np.unique(low * count + high, return_index=True, return_inverse=True)
        regions, borders = [np.bincount(flat)], [np.bincount(border)]
        for cue in map(np.ravel, _cues(probabilities, depth, image)):
            regions.append(np.bincount(flat, cue))
            borders.append(np.bincount(border, cue[sides].mean(0)))
        return cls(ids, np.c_[low[first], high[first]], np.column_stack(regions), np.column_stack(borders))


def _cues(probabilities: np.ndarray, depth: np.ndarray, image: np.ndarray | None) -> Iterator[np.ndarray]:
    """Per-pixel values whose means are the features: moments, a cumulative histogram, ridge filters."""
    yield from (probabilities, probabilities**2, depth)
    yield from (probabilities > level for level in (0.1, 0.3, 0.6))
    yield ndimage.gaussian_filter(probabilities, 3)
    yield from (ndimage.gaussian_laplace(probabilities, sigma) for sigma in (1.5, 4))
    if image is not None:
        smooth = ndimage.gaussian_filter(image, 1)
        yield from (smooth, smooth**2, smooth > 0, smooth > -1)
        yield from (ndimage.gaussian_laplace(image, sigma) for sigma in (1.5, 4))


def features(borders: np.ndarray, one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """A row per border, from its sums and those of the regions on its two sides."""
    swap = one[:, :1] > other[:, :1]
    rows = np.empty((*borders.shape, 4), np.float32)
    rows[..., 0], rows[..., 1], rows[..., 2] = borders, np.where(swap, other, one), np.where(swap, one, other)
    rows[:, 1:, :3] /= rows[:, :1, :3]
    rows[..., 3] = abs(rows[..., 1] - rows[..., 2])
    rows[:, 0, 3] = rows[:, 0, 0] / np.sqrt(rows[:, 0, 1])  # how much of the smaller region's rim this is
    return rows.reshape(len(rows), 4 * borders.shape[1])


class Agglomeration:
    """Proposes the likeliest merge again and again; the caller decides whether to `join`."""

    def __init__(self, fragments: Fragments, apartness: Callable[[np.ndarray], np.ndarray]) -> None:
        self._apartness = apartness
        self._regions, self._borders = fragments.region_sums.copy(), fragments.border_sums.copy()
        self._neighbours: list[dict[int, int]] = [{} for _ in self._regions]
        for border, (u, v) in enumerate(fragments.pairs.tolist()):
            self._neighbours[u][v] = self._neighbours[v][u] = border
        self._queue: list[tuple[float, int, int, int, int]] = []
        self._joins = 0
        self._changed_at = [0] * len(self._regions)
        self._rate(list(range(len(self._borders))), *fragments.pairs.T.tolist())

    def proposals(self) -> Iterator[tuple[float, int, int]]:
        """(probability that they are different neurons, region, region), lowest first."""
        while self._queue:
            score, _, u, v, rated_at = heapq.heappop(self._queue)
            if rated_at >= max(self._changed_at[u], self._changed_at[v]):
                yield score, u, v

    def describe(self, u: int, v: int) -> np.ndarray:
        return features(self._borders[[self._neighbours[u][v]]], self._regions[[u]], self._regions[[v]])[0]

    def join(self, u: int, v: int) -> None:
        """Region `u` takes in `v`, and all its borders are rated anew."""
        self._regions[u] += self._regions[v]
        around = self._neighbours[u]
        del around[v], self._neighbours[v][u]
        for w, border in self._neighbours[v].items():
            del self._neighbours[w][v]
            if w in around:
                self._borders[around[w]] += self._borders[border]
            else:
                around[w] = self._neighbours[w][u] = border
        self._joins += 1
        self._changed_at[u] = self._changed_at[v] = self._joins
        self._rate(list(around.values()), [u] * len(around), list(around))

    def _rate(self, borders: list[int], us: list[int], vs: list[int]) -> None:
        rows = features(self._borders[borders], self._regions[us], self._regions[vs])
        for score, border, u, v in zip(self._apartness(rows).tolist(), borders, us, vs, strict=True):
            heapq.heappush(self._queue, (score, border, u, v, self._joins))
