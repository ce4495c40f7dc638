"""Makes a correction hold on a canvas, so that all earlier ones still do."""

from collections.abc import Collection, Sequence

import numpy as np
from scipy import ndimage

from stc.arrays.labels import lines_between
from stc.proofreading.canvas import Canvas
from stc.proofreading.corrections import MERGE, SPLIT, Conflict, Correction, Point, of_kind
from stc.proofreading.splitting import Cutout, Fragments, sides
from stc.volume.boxes import Window, overlap, shape_of

SNAP = 32  # px within which a point on membrane belongs to the nearest neuron
WIDEST_LINE = 8  # px; a merge takes out the membrane between its segments where it is no wider


def apply(canvas: Canvas, new: Correction, earlier: Sequence[Correction], strict: bool) -> None:
    """The corrections must have passed `check_logic`.

    On the labels that the user sees, a correction that overturns an earlier one is a mistake, which `strict`
    refuses. On another segmentation it is not, and whatever it overturns is mended.
    """
    if new.kind not in (MERGE, SPLIT):
        return
    standing = [
        each
        for each in of_kind([*earlier, new], MERGE, SPLIT)
        if canvas.base.linked or each.sections & new.sections
    ]
    pins = {point for each in standing for point in each.points}
    for point in new.points:
        _claim(canvas, point, pins)
    if new.kind == SPLIT:
        _split(canvas, new, standing, pins, earlier if strict else None)
    elif _merge(canvas, new):
        for split in of_kind(standing, SPLIT):
            if strict and _shared(canvas, split):
                raise Conflict(new, split, earlier)
            _split(canvas, split, standing, pins, None)


def window_round(canvas: Canvas, point: Point, reach: int) -> Window:
    _, y, x = point
    return canvas.around([(slice(y, y + 1), slice(x, x + 1))], reach)


def _claim(canvas: Canvas, point: Point, pins: Collection[Point]) -> None:
    """Gives a point on membrane to the nearest neuron, by a thin path. With none near, it is one itself."""
    if canvas.id_at(point):
        return
    z, window = point[0], window_round(canvas, point, SNAP)
    labels, (y, x) = canvas.read(z, window), np.subtract(point[1:], [side.start for side in window])
    rows, columns = np.nonzero(labels)
    path = np.zeros(labels.shape, bool)
    path[y, x] = True
    if len(rows):
        nearest = np.hypot(rows - y, columns - x).argmin()
        v, u = rows[nearest], columns[nearest]
        path[min(y, v) : max(y, v) + 1, x] = path[v, min(x, u) : max(x, u) + 1] = True
    neuron = int(labels[v, u]) if len(rows) else canvas.fresh_id()
    canvas.paint(z, window, path & (labels == 0), neuron)
    touched = ndimage.binary_dilation(path & (labels == 0)) & (labels != 0) & (labels != neuron)
    _erase(canvas, z, window, touched, pins)


def _erase(canvas: Canvas, z: int, window: Window, mask: np.ndarray, pins: Collection[Point]) -> None:
    """Turns pixels to membrane, but for those that a correction names."""
    for at, *place in pins:
        y, x = np.subtract(place, [side.start for side in window])
        if at == z and 0 <= y < mask.shape[0] and 0 <= x < mask.shape[1]:
            mask[y, x] = False
    canvas.paint(z, window, mask, 0)


def _merge(canvas: Canvas, merge: Correction) -> bool:
    """The first point's id stays. Returns whether anything has changed."""
    z, kept, changed = merge.a[0][0], canvas.id_at(merge.a[0]), False
    for point in merge.points:
        if (other := canvas.id_at(point)) != kept:
            for section in sorted(merge.sections):
                _close_line(canvas, section, kept, other)
            canvas.rename(z, other, kept)
            changed = True
    return changed


def _close_line(canvas: Canvas, z: int, kept: int, other: int) -> None:
    ours, theirs = (canvas.box(z, neuron, 2 * WIDEST_LINE) for neuron in (kept, other))
    if not (ours and theirs and min(shape_of(window := overlap(ours, theirs))) > 0):
        return
    labels = canvas.read(z, window)
    first, second = labels == kept, labels == other
    closed = ndimage.grey_closing(first | second, WIDEST_LINE + 1)
    between = np.all([ndimage.maximum_filter(each, 2 * WIDEST_LINE + 1) for each in (first, second)], axis=0)
    third = ndimage.maximum_filter((labels != 0) & ~first & ~second, 3)
    both = first | second | (closed & between & ~third)
    # What is filled must hang on the neuron, or it would be a speck of it.
    joined = ndimage.binary_propagation(first | second, mask=both)
    canvas.paint(z, window, joined & (labels == 0), kept)


def _neuron(canvas: Canvas, point: Point) -> tuple[int, int]:
    """What tells the point's neuron from all others."""
    return canvas.reach_of(point[0])[0], canvas.id_at(point)


def _shared(canvas: Canvas, split: Correction) -> list[tuple[int, int]]:
    first, second = ({_neuron(canvas, point) for point in side} for side in (split.a, split.b))
    return sorted(first & second)


def _split(
    canvas: Canvas,
    split: Correction,
    standing: Sequence[Correction],
    pins: Collection[Point],
    refusing: Sequence[Correction] | None,
) -> None:
    """The larger side keeps the id. With `refusing`, it will not part what one of those has joined."""
    for key in _shared(canvas, split):
        a, b = ([point for point in side if _neuron(canvas, point) == key] for side in (split.a, split.b))
        merges = [each for each in of_kind(standing, MERGE) if _neuron(canvas, each.a[0]) == key]
        neuron = Fragments.of(_cutouts(canvas, *key))
        if refusing and (merge := _joining(neuron, a, b, merges)):
            raise Conflict(split, merge, refusing)
        fresh = canvas.fresh_id()
        for z, smaller in sides(neuron, a, b, [each.points for each in merges]).items():
            cutout = neuron.cutouts[z]
            canvas.paint(z, cutout.window, smaller, fresh)
            if smaller.any() and (larger := cutout.mask & ~smaller).any():
                near = [ndimage.maximum_filter(side, 3) for side in (smaller, larger)]
                _erase(
                    canvas, z, cutout.window, lines_between(smaller) & near[0] & near[1] & cutout.mask, pins
                )


def _cutouts(canvas: Canvas, section: int, neuron: int) -> list[Cutout]:
    cutouts = []
    for z in canvas.reach_of(section):
        if (window := canvas.box(z, neuron, 0)) and (mask := canvas.read(z, window) == neuron).any():
            cutouts.append(Cutout(z, window, mask, canvas.base.probabilities(z, window), canvas.base.shape))
    return cutouts


def _joining(
    neuron: Fragments, a: Sequence[Point], b: Sequence[Point], merges: Sequence[Correction]
) -> Correction | None:
    """The last merge of a chain that joins a fragment of `a` to another one of `b`."""
    groups, (ours, theirs) = neuron.groups([each.points for each in merges]), map(neuron.at, (a, b))
    crossed = {
        groups[first]
        for first in ours
        for second in theirs
        if first != second and groups[first] == groups[second]
    }
    return next((each for each in reversed(merges) if groups[neuron.at(each.a[:1])[0]] in crossed), None)
