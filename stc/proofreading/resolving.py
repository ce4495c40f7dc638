"""This module changes the neurons that a correction touches, so that all earlier ones still hold.

A merge is a must-link and a split a cannot-link. The random walker proposes a cut through each neuron whose
points may have to part. The multicut of those halves, under all constraints, decides which cuts stay.
"""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from stc.arrays.labels import lines_between
from stc.fragments.blocks import shapes_of
from stc.fragments.drawing import LINE, ROUNDS
from stc.graph.constraints import CannotLink, Constraint, MustLink
from stc.graph.multicut import multicut
from stc.graph.regions import boxes_of, places_of
from stc.project.project import Paint
from stc.proofreading.corrections import MERGE, SPLIT, Correction, Point, of_kind, tied_points
from stc.proofreading.drafts import Draft
from stc.proofreading.edits import Edits
from stc.proofreading.splitting import ACROSS_SECTIONS, IN_A_SECTION, Subdivided, best_cut
from stc.volume.boxes import corner_of

WIDEST_LINE = 2 * ROUNDS  # px; a merge takes out the membrane between its neurons where it is no wider


def resolve(draft: Draft, new: Correction, neurons: Sequence[int], bridged: set[int]) -> None:
    """Joins or parts these neurons. In the `bridged` sections, the membrane between those that merge goes."""
    edits = draft.edits
    owner = {point: neurons.index(edits.neuron_at(point)) for point in edits.pins_in(neurons)}
    statements = [*edits.statements_at([*owner]), new]
    merges = sorted(each.points for each in of_kind(statements, MERGE))
    sides = ([[p for p in side if p in owner] for side in (e.a, e.b)] for e in of_kind(statements, SPLIT))
    splits = [*filter(all, sides)]
    if new.kind == SPLIT:
        apart = splits[-1]
    else:
        tied = tied_points(statements).subset(new.a[0])
        apart = [[p for p in owner if p in tied], [p for a, b in splits for p in a + b if p not in tied]]

    half = {point: 2 * index for point, index in owner.items()}  # the halves of neuron n are 2 n and 2 n + 1
    members, cuts = [*map(edits.members_of, neurons)], {}
    is_flat = np.ptp(places_of(np.concatenate(members))[0]) == 0
    rule = IN_A_SECTION if is_flat or new.by_old_rules else ACROSS_SECTIONS
    for index in sorted({owner[point] for point in apart[1]}):
        nodes = {p: int(np.searchsorted(members[index], edits.pins[p])) for p in owner if owner[p] == index}
        sets = [own for each in (*apart, *merges) if (own := [point for point in each if point in nodes])]
        cuts[index] = cut = best_cut(edits.graph(members[index]), edits, nodes, sets, new.points, rule)
        half |= {point: 2 * index + cut.side_of(node, point) for point, node in nodes.items()}
    constraints: list[Constraint] = [MustLink(half[each[0]], half[p]) for each in merges for p in each]
    constraints += [CannotLink(half[p], half[q]) for a, b in splits for p in a for q in b]
    edges, segments = np.arange(2 * len(neurons)).reshape(-1, 2), np.zeros(2 * len(neurons), int)
    if cuts:
        costs = np.array([cuts[n].conductance if n in cuts else 1.0 for n in range(len(neurons))])
        segments = multicut(edges.size, edges, costs, [*dict.fromkeys(constraints)]).segments

    halves = [2 * n + (cuts[n].sides if n in cuts else 0 * nodes) for n, nodes in enumerate(members)]
    sizes = np.zeros(edges.size)
    for z, paint in _bridges(edits, members, bridged):
        draft.paint(z, paint)
    for index, cut in cuts.items():
        sizes[edges[index]] = cut.pixels
        for fragment, picture in cut.parted if np.not_equal(*segments[edges[index]]) else ():
            z, number = places_of(int(members[index][fragment.node]))
            moved = not cut.sides[fragment.node]
            paint, (rest, part) = _parted(fragment, picture == moved, [*owner])
            made = draft.new_fragment(z, edits.origin_of(z, number), part)
            draft.reshape(z, number, rest)
            numbered = np.where(paint.picture > 0, places_of(made)[1], paint.picture).astype(np.int32)
            draft.paint(z, Paint(paint.corner, numbered))
            members.append(np.array([made]))
            halves.append(np.array([2 * index + moved]))
    # A merged neuron takes the first point's id. Of two halves, the larger keeps theirs if it is still free.
    keeps = np.full(segments.max() + 1, -1)
    if new.kind == MERGE:
        keeps[segments[half[new.a[0]]]] = 0
    for each in np.argsort(-sizes, stable=True):
        if keeps[segments[each]] < 0 and each // 2 not in keeps:
            keeps[segments[each]] = each // 2
    every, of_each = np.concatenate(members), segments[np.concatenate(halves)]
    for segment, kept in enumerate(keeps.tolist()):
        draft.assign(np.sort(every[of_each == segment]), neurons[kept] if kept >= 0 else draft.new_neuron())


def cropped(corner: Sequence[int], picture: np.ndarray) -> Paint:
    (box,) = ndimage.find_objects((picture != 0).view(np.uint8))
    return Paint(np.add(corner, corner_of(box)).tolist(), np.ascontiguousarray(picture[box], np.int32))


def spared(mask: np.ndarray, z: int, corner: Sequence[int], pins: Sequence[Point]) -> np.ndarray:
    """Returns the mask without the pixels that corrections name, which must keep a label."""
    places = np.reshape([point[1:] for point in pins if point[0] == z], (-1, 2)).astype(int) - corner
    mask[*places[((places >= 0) & (places < mask.shape)).all(1)].T] = False
    return mask


def _parted(
    fragment: Subdivided, moved: np.ndarray, pins: Sequence[Point]
) -> tuple[Paint, list[list[float]]]:
    """Returns a paint with a line, and 1 on the part that moves; and the shapes of the rest and that part."""
    own, corner = fragment.own, corner_of(fragment.window)
    beside = ndimage.maximum_filter(own & moved, 3) & ndimage.maximum_filter(own & ~moved, 3)
    line = spared(lines_between(moved) & beside & own, fragment.z, corner, pins)
    halves = np.where(line, LINE, own * (1 + moved))
    stats = shapes_of(
        np.where(own, halves, LINE * (fragment.neuron)), 2, fragment.probabilities, fragment.window
    )
    boxes = [np.argwhere(own & (moved == side)) + corner for side in (False, True)]
    rows = [[stats["pixels"][n], stats["max_inner"][n], *boxes[n].min(0), *boxes[n].max(0)] for n in (0, 1)]
    return cropped(corner, np.where(line, LINE, halves == 2)), rows


def _bridges(edits: Edits, neurons: Sequence[np.ndarray], sections: set[int]) -> list[tuple[int, Paint]]:
    """Turns a thick membrane between neurons that merge into lines, which a drawing fills."""
    paints = []
    for z in sorted(sections):
        members = [nodes[places_of(nodes)[0] == z] for nodes in neurons]
        lesser = np.concatenate(sorted(members, key=len)[:-1])  # each edge between them has an end in these
        own = edits.shapes(z)[places_of(lesser)[1], 2:]
        boxes = own[np.isfinite(own).all(1)].astype(int) + 2 * WIDEST_LINE * np.array([-1, -1, 1, 1])
        if not any(
            edits.stored.may_have_gap(z, np.s_[top:bottom, left:right])
            for top, left, bottom, right in boxes.tolist()
        ):
            continue  # most fragments have only lines between them
        graph = edits.graph(np.sort(np.concatenate(members)))
        owner = sum(number * np.isin(graph.ids, nodes) for number, nodes in enumerate(members))
        boxes, numbers = boxes_of(graph).astype(int), places_of(graph.ids)[1]
        for ends in graph.edges[np.not_equal(*np.asarray(owner)[graph.edges.T])]:
            y, x = map(
                slice, boxes[ends, :2].max(0) - 2 * WIDEST_LINE, boxes[ends, 2:].min(0) + 2 * WIDEST_LINE
            )
            if y.start >= y.stop or x.start >= x.stop or not edits.stored.may_have_gap(z, (y, x)):
                continue
            stored, picture = edits.project.fragments(z, (y, x)), edits.fragments(z, (y, x))
            first, second = (picture == number for number in numbers[ends])
            near = [ndimage.maximum_filter(each, 2 * WIDEST_LINE + 1) for each in (first, second)]
            third = ndimage.maximum_filter((stored > 0) & ~np.isin(picture, numbers), 3)
            inside = ndimage.binary_closing(first | second, np.ones((WIDEST_LINE + 1,) * 2), border_value=1)
            if (gap := inside & near[0] & near[1] & ~third & (stored == 0) & (picture <= 0)).any():
                paints.append((z, cropped((y.start, x.start), LINE * gap)))
    return paints
