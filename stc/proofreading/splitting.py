"""A random walker (Grady 2006) on a neuron's graph finds the best boundary between two sets of its points.

An edge conducts the less, the more membrane lies on it. With a voltage between the two sets, the potential
drops where the neuron holds together least, and each of its levels is a possible cut. A minimum cut would
mostly just free one point's fragment. The fragments under the points are subdivided first, as the user has
just found their boundaries wanting.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from skimage.measure import label

from stc.arrays.depth import depth_inside
from stc.arrays.growing import seeded_watershed
from stc.arrays.labels import faces_between
from stc.arrays.smoothing import blur
from stc.arrays.sums import minima_by_label, moments_and_boxes
from stc.arrays.watershed import watershed
from stc.fragments.blocks import DEEPEST
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph, boxes_of, inner_points, node_ids
from stc.proofreading.corrections import MERGE, Correction, Point, tied_points
from stc.proofreading.edits import Edits
from stc.volume.boxes import Window, corner_of

SLOPE = 0.02  # probability per px by which the interior falls away from membranes
PATCH = 1.5  # the radius of the profile that a point may mean, in its distances from a membrane
THINNEST = 2  # px from a membrane, under which depths are not told apart
LEAK = 1e-4  # the conductance of a cut that severs nothing
CONTEXT = 32  # px round a fragment in which membranes are looked for
FAR = 1e4  # px that a section counts for, where the nearest fragment is looked for
OFF_CENTRE = 1.5  # what it costs a cut that the points lie off the centre of their sides

Sets = Sequence[Sequence[Point]]


@dataclass(frozen=True)
class Rule:
    """A rule says what an edge conducts, and which cut is best. Each is tuned on simulated splits."""

    resistance: float  # an edge conducts its contact times exp(-resistance * its mean height)
    across: float  # what a pixel of overlap conducts, beside a pixel of boundary
    size: float  # a cut costs its conductance times this power of its smaller side's size


# In one section, parting too much costs more than parting too little. Corrections that were stored without
# their outcome are cut by this rule in a stack too, so it must never change.
IN_A_SECTION = Rule(12.0, 0.05, 0.2)
# Two neurons may touch through many sections, which conducts more than the rim of one clicked profile.
ACROSS_SECTIONS = Rule(20.0, 0.25, -1.0)


@dataclass(frozen=True)
class Subdivided:
    node: int  # its index in the neuron's graph
    z: int
    window: Window
    own: np.ndarray  # its pixels
    neuron: np.ndarray  # those of its neuron, with the lines
    probabilities: np.ndarray
    parts: np.ndarray  # from 1, also over the lines round the fragment; and 0 beyond


@dataclass(frozen=True)
class Cut:
    """A cut gives each part of a neuron a side. True is that of the second set of points."""

    sides: np.ndarray  # of each node; of a subdivided one, that of most of it
    parted: list[tuple[Subdivided, np.ndarray]]  # the fragments that it runs through, with each pixel's side
    conductance: float
    pixels: np.ndarray  # of both sides

    def side_of(self, node: int, point: Point) -> bool:
        for fragment, picture in self.parted:
            if fragment.node == node:
                return bool(picture[*np.subtract(point[1:], corner_of(fragment.window))])
        return bool(self.sides[node])


def best_cut(
    neuron: RegionGraph,
    edits: Edits,
    nodes: Mapping[Point, int],
    sets: Sets,
    clicks: Sequence[Point],
    rule: Rule,
) -> Cut:
    """Parts the first two sets, and keeps each set whole. `nodes` has the index of each point's fragment."""
    held: dict[int, list[Point]] = {}
    for point in dict.fromkeys(point for each in sets for point in each):
        held.setdefault(nodes[point], []).append(point)
    # A fragment that holds a point of one side beside another point could short the two sides.
    tied_up = tied_points([Correction(MERGE, tuple(each)) for each in sets])
    side = min((tied_up.subset(each[0]) for each in sets[:2]), key=len)
    clicked = {nodes[point] for point in side if not side.issuperset(held[nodes[point]])}
    clicked |= {nodes[point] for point in clicks if point in nodes}
    graph, place, subdivided, depths = _subdivided(neuron, edits, {n: held[n] for n in sorted(clicked)})
    index = {p: int(np.searchsorted(graph.ids, place.get(p, node))) for node in held for p in held[node]}
    ties = np.array([(index[each[0]], index[point]) for each in sets for point in each])
    groups = components(len(graph), ties)
    low, high = (groups[index[each[0]]] for each in sets[:2])
    own = np.isin(graph.node_stats["min_z"], [point[0] for point in (*sets[0], *sets[1])])
    graph.node_stats["max_depth"] = graph.node_stats["max_depth"] * own  # profiles are narrow or wide in 2D
    tied = graph.contract(groups)
    conductances = _conductances(tied, rule)
    rank = np.unique(_potential(tied, conductances, low, high), return_inverse=True)[1]
    widths = [max(depths.get(point, DEEPEST) for point in each) for each in sets[:2]]
    level, conductance = _best_level(tied, conductances, rank, widths, rule.size)
    upper = (rank > level)[groups]

    sides, parted = np.zeros(len(neuron), bool), []
    sides[graph.ids[graph.ids < len(neuron)]] = upper[graph.ids < len(neuron)]
    for each, first in subdivided:
        picture = upper[np.searchsorted(graph.ids, first + 1 + np.arange(each.parts.max()))][each.parts - 1]
        on_fragment = picture[each.own]
        sides[each.node] = on_fragment.mean() > 0.5
        if on_fragment.any() and not on_fragment.all():
            parted.append((each, picture))
    return Cut(sides, parted, conductance, np.bincount(upper, graph.node_stats["pixels"]))


def _subdivided(
    neuron: RegionGraph, edits: Edits, held: Mapping[int, list[Point]]
) -> tuple[RegionGraph, dict[Point, int], list[tuple[Subdivided, int]], dict[Point, float]]:
    """Returns the graph with parts for these fragments, each point's part, the pictures and the depths.

    Its ids are the indices of the neuron's nodes. Those of a fragment's parts follow the number beside it.
    """
    (points, widths), boxes = inner_points(neuron), boxes_of(neuron)
    is_across, kept = neuron.edge_stat("across") > 0, ~np.isin(np.arange(len(neuron)), [*held])
    stats = {name: neuron.edge_stat(name) for name in ("contact", "height", "apart", "across")}
    shapes = _shapes(points[:, 0], points[:, 1:], neuron.node_stats["pixels"], widths)
    graphs = [RegionGraph(np.arange(len(neuron)), neuron.edges, shapes, stats).subgraph(kept)]
    place: dict[Point, int] = {}
    depths: dict[Point, float] = {}
    subdivided, first, stride, shape = [], len(neuron), edits.stride, edits.project.shape[1:]
    pictures: dict[int, np.ndarray] = {}
    for node, own in held.items():
        z = own[0][0]
        corners = np.vstack([boxes[node].reshape(2, 2), [point[1:] for point in own]]).astype(int)
        # The window ends with the section, whose edge so counts as no outline: a neuron goes on there.
        y, x = map(slice, (corners.min(0) - CONTEXT).clip(0), (corners.max(0) + CONTEXT + 1).clip(max=shape))
        fragments, probabilities = edits.read(z, (y, x))
        index = np.searchsorted(neuron.ids, ids := node_ids(z, fragments.clip(0))).clip(max=len(neuron) - 1)
        cores = np.where(
            neuron.ids[index] == ids, index + 1, 0
        )  # other neurons must not count, as they change
        picture = pictures[node] = seeded_watershed(cores, probabilities, 1, apart=False) - 1
        depth = depth_inside((picture >= 0) & (probabilities < 0.5), DEEPEST)
        places = [(point[1] - y.start, point[2] - x.start) for point in own]
        parts = _parts(picture == node, probabilities, depth, places)
        count = int(parts.max()) + 1
        moments = moments_and_boxes(parts, count)[0][1:]
        middles = moments[:, 1:] / moments[:, :1] + corner_of((y, x))
        deepest = -minima_by_label(parts, -depth, count)
        shapes = _shapes(np.full(count - 1, z), middles, moments[:, 0], deepest[1:])
        graphs.append(RegionGraph(first + np.arange(1, count), neuron.edges[:0], shapes, {}))
        place |= {point: first + int(parts[at]) for point, at in zip(own, places, strict=True)}
        depths |= {point: float(depth[at]) for point, at in zip(own, places, strict=True)}
        fragment = Subdivided(node, z, (y, x), cores == node + 1, picture >= 0, probabilities, parts)
        subdivided.append((fragment, first))
        first += count
    for each, first in subdivided:
        picture = pictures[each.node]
        for other, start in subdivided:
            if other.z == each.z and (found := np.argwhere(picture == other.node)).size:
                at = found + corner_of(each.window) - corner_of(other.window)
                part = other.parts[*at.clip(0, np.subtract(other.parts.shape, 1)).T]
                picture[*found.T] = np.where(part > 0, start + part, -1)
        faces = faces_between(picture)
        faces = faces[:, (picture.flat[faces] >= 0).all(0) & (each.parts.flat[faces] > 0).any(0)]
        height = each.probabilities.flat[faces].max(0) / stride
        edges = {"contact": np.full(len(height), 1 / stride), "height": height, "apart": height}
        graphs.append(RegionGraph.of_pairs(picture.flat[faces].T, edges))
        # An overlap is shared among the parts by how much of each lies in the other fragment's box.
        for edge in np.flatnonzero(is_across & (neuron.edges == each.node).any(1)):
            if kept[other_node := neuron.edges[edge].sum() - each.node]:
                top, left, bottom, right = (
                    (boxes[other_node] - corner_of(each.window) * 2).astype(int).clip(0)
                )
                areas = np.bincount(each.parts[top : bottom + 1, left : right + 1].ravel())[1:]
                part = np.flatnonzero(areas)
                shares = {
                    name: values[edge] * areas[part] / max(areas.sum(), 1) for name, values in stats.items()
                }
                graphs.append(
                    RegionGraph.of_pairs(np.c_[first + 1 + part, np.full(len(part), other_node)], shares)
                )
    return RegionGraph.union(graphs), place, subdivided, depths


def _shapes(
    z: np.ndarray, places: np.ndarray, pixels: np.ndarray, depths: np.ndarray
) -> dict[str, np.ndarray]:
    y, x = places.T * pixels
    return {"pixels": pixels, "y": y, "x": x, "min_z": z.astype(float), "max_depth": depths.astype(float)}


def _parts(
    mask: np.ndarray, probabilities: np.ndarray, depth: np.ndarray, places: list[tuple[int, int]]
) -> np.ndarray:
    """Returns the basins of a fragment, from 1, and round each place a patch that no other shares."""
    parts = watershed(blur(np.where(mask, probabilities, 1) - SLOPE * depth, 1))
    pixels = np.argwhere(mask)
    distances, nearest = KDTree(places).query(pixels)
    near = distances <= PATCH * np.maximum(depth[*np.transpose(places)], THINNEST)[nearest]
    own = parts[*np.transpose(places)]
    near &= parts[*pixels.T] == own[nearest]
    parts[*pixels[near].T] = parts.max() + 1 + nearest[near]
    return label(parts * mask, connectivity=1).astype(np.int32)


def _conductances(graph: RegionGraph, rule: Rule) -> np.ndarray:
    contact = graph.edge_stat("contact")
    is_across = graph.edge_stat("across") > 0
    height = np.where(is_across, graph.edge_stat("apart"), graph.edge_stat("height")) / contact
    return contact * np.exp(-rule.resistance * height) * np.where(is_across, rule.across, 1)


def _potential(graph: RegionGraph, conductances: np.ndarray, low: int, high: int) -> np.ndarray:
    """Returns it from 0 at `low` to 1 at `high`. What is joined to neither follows the nearest that is."""
    weights = sparse.csr_array((conductances, graph.edges.T), (len(graph), len(graph)))
    weights, parts, stats = weights + weights.T, components(len(graph), graph.edges), graph.node_stats
    live = np.isin(parts, parts[[low, high]])
    free = np.setdiff1d(np.flatnonzero(live), [low, high])
    potential = np.zeros(len(graph))
    potential[high] = 1
    if len(free):
        laplacian = sparse.diags_array(weights.sum(1)[free]) - weights[free][:, free]
        # The matrix is symmetric and dominated by its diagonal. Pivoting would be ten times slower.
        factors = splu(laplacian.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
        potential[free] = factors.solve((weights @ potential)[free])
    if not live.all():
        middles = np.column_stack(
            [FAR * stats["min_z"], *(stats[axis] / stats["pixels"].clip(1) for axis in "yx")]
        )
        potential[~live] = potential[live][KDTree(middles[live]).query(middles[~live])[1]]
    return potential.clip(0, 1).round(6)  # dead ends lie level with their stem, but for rounding


def _best_level(
    graph: RegionGraph, each: np.ndarray, rank: np.ndarray, depths: Sequence[float], size: float
) -> tuple[int, float]:
    """Returns the rank of the potential above which to cut, and what that severs.

    `each` has the edges' conductances, `depths` are those of the two sets, and `size` is the rule's.
    """
    (lower, upper), count = np.sort(rank[graph.edges]).T, int(rank.max()) + 1
    severed = np.cumsum(np.bincount(lower, each, count) - np.bincount(upper, each, count))[:-1].clip(0) + LEAK
    below = np.cumsum(np.bincount(rank, graph.node_stats["pixels"]))
    smaller = np.minimum(below, below[-1] - below)[:-1].clip(1)
    deepest = np.atleast_1d(ndimage.maximum(graph.node_stats["max_depth"], rank, np.arange(count)))
    widths = np.array([np.maximum.accumulate(deepest)[:-1], np.maximum.accumulate(deepest[::-1])[::-1][1:]])
    # People click near the middle of what they mean, so a side is seldom far wider than it is at its point.
    wider = np.log((widths + THINNEST) / (np.reshape(depths, (2, 1)) + THINNEST)).clip(0)
    level = int(np.argmin(np.log(severed) + size * np.log(smaller) + OFF_CENTRE * (wider**2).sum(0)))
    return level, float(severed[level])
