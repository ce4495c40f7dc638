"""The best boundary between two sets of points in one neuron, in a section or through many.

The neuron is cut into fragments, whose graph is a circuit: a boundary conducts the less, the more membrane
the map shows on it. With a voltage between the two sets, the potential drops where the neuron holds together
least. Of all levels of the potential, the cut takes the one that severs least for the size that it parts. A
plain minimum cut would often just free one point's fragment. But a point in a thin spur means that spur, and
not half of the neuron, so a side should not be far wider than it is at its point.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import spsolve
from scipy.spatial import KDTree
from skimage.segmentation import watershed

from stc.arrays.depth import depth_inside
from stc.arrays.labels import faces_between
from stc.arrays.smoothing import blur
from stc.arrays.watershed import watershed as basins
from stc.fragments.watershed import CLEAR
from stc.graph.multicut import components
from stc.proofreading.corrections import Point
from stc.volume.boxes import Window, overlap, shape_of, within

RESISTANCE = 12.0  # a crack conducts exp(-RESISTANCE * its membrane probability)
ACROSS = 0.05  # what a pixel of overlap conducts at most, where a crack of clear interior conducts 1
BALANCE = 0.3  # the power of the smaller side's size, by which a cut's conductance is divided
SLOPE, DEEPEST = 0.02, 30  # probability per px by which the interior falls away from membranes, and how far
WIDER = 3.0  # times as wide as at its point, a side may be
OFF_CENTRE = 4  # the power of any further width, by which a cut's conductance is multiplied
PATCH = 8  # px, the radius of the tiny profile that a point may mean
NOTCH = 2.0  # at the rim, that radius in distances of the point from the outline
WIDEST = 60  # px from the outline, up to which widths are told apart
FAR = 1e4  # px that a section counts for, where the nearest fragment is looked for


@dataclass(frozen=True)
class Cutout:
    """A neuron in one section."""

    z: int
    window: Window
    mask: np.ndarray
    probabilities: np.ndarray
    section_shape: tuple[int, int]

    def place(self, point: Point) -> tuple[int, int]:
        return point[1] - self.window[0].start, point[2] - self.window[1].start

    @cached_property
    def widths(self) -> np.ndarray:
        """How far each pixel lies from the outline. The image's edge is none: the neuron goes on there."""
        at_edge = [
            (side.start == 0, side.stop == size)
            for side, size in zip(self.window, self.section_shape, strict=True)
        ]
        padded = np.pad(self.mask, 1, constant_values=at_edge)
        return depth_inside(padded, WIDEST)[1:-1, 1:-1].astype(float)


@dataclass(frozen=True)
class Fragments:
    """Of a whole neuron, counted from 1."""

    cutouts: dict[int, Cutout]  # by z
    pictures: dict[int, np.ndarray]
    count: int

    @classmethod
    def of(cls, cutouts: Sequence[Cutout]) -> "Fragments":
        pictures, count = {}, 0
        for cutout in cutouts:
            slices = ndimage.label(cutout.mask)[0]
            picture = pictures[cutout.z] = np.zeros(slices.shape, np.int32)
            for number, box in enumerate(ndimage.find_objects(slices), 1):
                inside = slices[box] == number
                found = _basins(np.where(inside, cutout.probabilities[box], np.float32(1)))[inside]
                ranks = np.cumsum(np.bincount(found) > 0)
                picture[box][inside] = count + ranks[found]
                count += int(ranks[-1])
        return cls({cutout.z: cutout for cutout in cutouts}, pictures, count)

    def at(self, points: Sequence[Point]) -> list[int]:
        return [int(self.pictures[point[0]][self.cutouts[point[0]].place(point)]) for point in points]

    def parted(self, points: Sequence[Point]) -> "Fragments":
        """With a fragment of its own for each point."""
        held: dict[int, list[Point]] = {}
        for point, fragment in zip(points, self.at(points), strict=True):
            held.setdefault(fragment, []).append(point)
        pictures, count = {z: picture.copy() for z, picture in self.pictures.items()}, self.count
        for fragment, (first, *others) in held.items():
            if not others:
                continue
            cutout, picture = self.cutouts[first[0]], pictures[first[0]]
            seeds = np.zeros_like(picture)
            seeds[cutout.place(first)] = fragment
            for count, point in enumerate(others, count + 1):  # noqa: B020
                seeds[cutout.place(point)] = count
            (box,) = ndimage.find_objects((picture == fragment).view(np.uint8))
            inside = picture[box] == fragment
            # The map has no ridge inside a fragment, so distance must count too.
            grown = watershed(cutout.probabilities[box], seeds[box], mask=inside, compactness=0.01)
            picture[box][grown > 0] = grown[grown > 0]
        return Fragments(self.cutouts, pictures, count)

    def notched(self, points: Sequence[Point]) -> "Fragments":
        """With a small fragment round each point in a wide one, so that a tiny profile can be parted.

        The points must be `parted` already.
        """
        changed = {z: self.pictures[z].copy() for z in {point[0] for point in points}}
        boxes = {z: ndimage.find_objects(picture) for z, picture in changed.items()}
        count = self.count
        for point, fragment in dict(zip(points, self.at(points), strict=True)).items():
            cutout, picture, box = self.cutouts[point[0]], changed[point[0]], boxes[point[0]][fragment - 1]
            place = cutout.place(point)
            width = min(cutout.widths[place], PATCH / NOTCH)
            pixels = np.argwhere(picture[box] == fragment) + [side.start for side in box]
            near = np.hypot(*(pixels - place).T) <= NOTCH * width
            if not near.all() and cutout.widths[*pixels.T].max() > WIDER * width:
                count += 1
                picture[*pixels[near].T] = count
        return Fragments(self.cutouts, self.pictures | changed, count)

    def groups(self, ties: Sequence[Sequence[Point]]) -> np.ndarray:
        """For each fragment its group, where the points of a tie must stay together."""
        pairs = [(ends[0], end) for ends in map(self.at, ties) for end in ends]
        return components(self.count + 1, np.array(pairs, int).reshape(-1, 2))


def _basins(probabilities: np.ndarray) -> np.ndarray:
    """Finer than the fragments of the segmentation, whose boundaries the user has just found wanting."""
    return basins(blur(probabilities - SLOPE * depth_inside(probabilities < CLEAR, DEEPEST), 1))


def sides(
    neuron: Fragments, a: Sequence[Point], b: Sequence[Point], ties: Sequence[Sequence[Point]]
) -> dict[int, np.ndarray]:
    """For each section, the pixels of the smaller side. No chain of `ties` may lead from `a` to `b`."""
    neuron = neuron.parted([*dict.fromkeys([*a, *b, *(point for tie in ties for point in tie)])])
    neuron = neuron.notched([*a, *b])
    groups = neuron.groups([a, b, *ties])
    (low,), (high,) = groups[neuron.at(a[:1])], groups[neuron.at(b[:1])]
    size = int(groups.max()) + 1
    areas, centres = _moments(neuron, groups, size)
    ends, conductance = _circuit(neuron)
    ends = groups[ends]
    kept = ends[:, 0] != ends[:, 1]
    circuit = sparse.coo_array((conductance[kept], ends[kept].T), (size, size)).tocsr().tocoo()
    potential = _potential(circuit, low, high, centres)
    widths = [_relative_widths(neuron, points, groups, size) for points in (a, b)]
    upper = _best_level(potential, circuit, areas, widths)
    smaller = (upper if areas[upper].sum() <= areas[~upper].sum() else ~upper)[groups]
    return {z: smaller[picture] & (picture > 0) for z, picture in neuron.pictures.items()}


def _moments(neuron: Fragments, groups: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Each group's area and centre."""
    sums = np.zeros((4, size))
    for z, picture in neuron.pictures.items():
        (y, x), (top, left) = np.nonzero(picture), (side.start for side in neuron.cutouts[z].window)
        group = groups[picture[y, x]]
        areas = np.bincount(group, minlength=size)
        sums += np.array(
            [
                areas,
                FAR * z * areas,
                np.bincount(group, y + top, size),
                np.bincount(group, x + left, size),
            ]
        )
    return sums[0], (sums[1:] / sums[0].clip(1)).T


def _relative_widths(neuron: Fragments, points: Sequence[Point], groups: np.ndarray, size: int) -> np.ndarray:
    """How wide each group is in the points' sections, where the neuron at the points is 1."""
    widths, here = np.zeros(size), 1.0
    for z in {point[0] for point in points}:
        cutout = neuron.cutouts[z]
        np.maximum.at(widths, groups[neuron.pictures[z].ravel()], cutout.widths.ravel())
        here = max(here, *(cutout.widths[cutout.place(point)] for point in points if point[0] == z))
    return widths / here


def _circuit(neuron: Fragments) -> tuple[np.ndarray, np.ndarray]:
    """Pairs of fragments, not distinct, and what they conduct. Sections without the neuron are bridged."""
    pairs, values, earlier = [], [], None
    for z, picture in neuron.pictures.items():
        cutout, cracks = neuron.cutouts[z], faces_between(picture)
        cracks = cracks[:, (picture.flat[cracks] > 0).all(0)]
        pairs.append(picture.flat[cracks].T)
        values.append(np.exp(-RESISTANCE * cutout.probabilities.flat[cracks].max(0)))
        if earlier and min(shape_of(shared := overlap(cutout.window, earlier.window))) > 0:
            ours, theirs = within(shared, cutout.window), within(shared, earlier.window)
            first, second = picture[ours], neuron.pictures[earlier.z][theirs]
            both = (first > 0) & (second > 0)
            keys, pair = np.unique(
                first[both] * np.int64(neuron.count + 1) + second[both], return_inverse=True
            )
            height = np.maximum(cutout.probabilities[ours][both], earlier.probabilities[theirs][both])
            pairs.append(np.column_stack(np.divmod(keys, neuron.count + 1)))
            values.append(ACROSS * np.bincount(pair, np.exp(-RESISTANCE * height), len(keys)))
        earlier = cutout
    return np.concatenate(pairs), np.concatenate(values).astype(float)


def _potential(circuit: sparse.coo_array, low: int, high: int, centres: np.ndarray) -> np.ndarray:
    """0 at `low` and 1 at `high`. What is joined to neither follows the nearest node that is."""
    weights = sparse.csr_array(circuit + circuit.T)
    parts = components(len(centres), np.column_stack(circuit.coords))
    live = np.isin(parts, parts[[low, high]])
    free = np.setdiff1d(np.flatnonzero(live), [low, high])
    potential = np.zeros(len(centres))
    potential[high] = 1
    if len(free):
        laplacian = sparse.diags_array(weights.sum(1)[free]) - weights[free][:, free]
        potential[free] = spsolve(laplacian.tocsc(), (weights @ potential)[free])
    potential[~live] = potential[live][KDTree(centres[live]).query(centres[~live])[1]]
    return potential.clip(0, 1).round(6)  # dead ends lie level with their stem, but for rounding


def _best_level(
    potential: np.ndarray, circuit: sparse.coo_array, areas: np.ndarray, widths: Sequence[np.ndarray]
) -> np.ndarray:
    """The nodes above it. `widths` are those of the nodes, relative to the low and to the high points."""
    levels, rank = np.unique(potential, return_inverse=True)
    lower, upper = np.sort(rank[np.array(circuit.coords)], axis=0)
    severed = np.cumsum(
        np.bincount(lower, circuit.data, len(levels)) - np.bincount(upper, circuit.data, len(levels))
    )
    below = np.cumsum(np.bincount(rank, areas))
    smaller = np.minimum(below, below[-1] - below).clip(1)
    of_a, of_b = (ndimage.maximum(each, rank, np.arange(len(levels))) for each in widths)
    widest = np.array([np.maximum.accumulate(of_a)[:-1], np.maximum.accumulate(of_b[::-1])[::-1][1:]])
    off_centre = (widest / WIDER).clip(1).prod(0)
    return rank > np.argmin((severed / smaller**BALANCE)[:-1] * off_centre**OFF_CENTRE)
