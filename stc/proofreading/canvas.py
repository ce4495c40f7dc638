"""Labels that are read by windows, with a list of changes laid over them. The labels stay untouched."""

import functools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from stc.proofreading.corrections import Point
from stc.volume.boxes import Window, blocks, overlap, shape_of, whole, within

READ_SIDE = 2048  # px that are held at a time

Reader = Callable[[int, Window], np.ndarray]  # of the section z


@dataclass(frozen=True)
class Segmentation:
    sections: Sequence[int]  # the z of each, rising
    shape: tuple[int, int]
    labels: Reader
    probabilities: Reader
    ids: Callable[
        [], Mapping[int, np.ndarray]
    ]  # those of each section; a call, as they may take time to read
    linked: bool  # if not, an id means nothing beyond its section


@dataclass(frozen=True)
class Paint:
    z: int
    window: Window
    mask: np.ndarray
    id: int


@dataclass(frozen=True)
class Rename:
    """`old` is never used again, so all paints may be laid first, and then all renames."""

    z: int | None  # None: in all sections
    old: int
    new: int


Change = Paint | Rename


@dataclass(frozen=True)
class Overlay:
    """The changes of one section."""

    paints: list[Paint]
    names: dict[int, int]  # the last name of each id that has a new one

    def renamed(self, ids: np.ndarray) -> np.ndarray:
        if not self.names:
            return ids
        old, new = np.array(sorted(self.names.items()), ids.dtype).T
        ids, hit = ids.copy(), np.isin(ids, old)
        ids[hit] = new[np.searchsorted(old, ids[hit])]
        return ids

    def on_window(self, labels: np.ndarray, window: Window) -> np.ndarray:
        labels = labels.astype(np.promote_types(labels.dtype, np.uint32))
        for paint in self.paints:
            shared = overlap(paint.window, window)
            if min(shape_of(shared)) > 0:
                labels[within(shared, window)][paint.mask[within(shared, paint.window)]] = paint.id
        return self.renamed(labels)

    def on_points(self, ids: np.ndarray, points: np.ndarray) -> np.ndarray:
        """`points` are rows of y and x."""
        ids = ids.astype(np.int64)
        for paint in self.paints:
            places = points - [side.start for side in paint.window]
            inside = np.flatnonzero(((places >= 0) & (places < paint.mask.shape)).all(1))
            ids[inside[paint.mask[*places[inside].T]]] = paint.id
        return self.renamed(ids)


class Canvas:
    def __init__(self, base: Segmentation) -> None:
        self.base = base
        self.changes: list[Change] = []
        self._ids, self._boxes = functools.cache(base.ids), functools.cache(self._find_boxes)

    def overlay(self, z: int) -> Overlay:
        ours = [change for change in self.changes if change.z in (z, None)]
        names: dict[int, int] = {}
        for change in reversed(ours):
            if isinstance(change, Rename):
                names[change.old] = names.get(change.new, change.new)
        return Overlay([change for change in ours if isinstance(change, Paint)], names)

    def read(self, z: int, window: Window) -> np.ndarray:
        return self.overlay(z).on_window(self.base.labels(z, window), window)

    def id_at(self, point: Point) -> int:
        z, y, x = point
        return int(self.read(z, (slice(y, y + 1), slice(x, x + 1))).item())

    def paint(self, z: int, window: Window, mask: np.ndarray, value: int) -> None:
        for box in ndimage.find_objects(mask.view(np.uint8)):
            y, x = (slice(a.start + b.start, a.stop + b.start) for a, b in zip(box, window, strict=True))
            self.changes.append(Paint(z, (y, x), mask[box].copy(), value))

    def rename(self, z: int, old: int, new: int) -> None:
        self.changes.append(Rename(None if self.base.linked else z, old, new))

    def fresh_id(self) -> int:
        painted = (change.id for change in self.changes if isinstance(change, Paint))
        return 1 + max(0, *painted, *(int(ids.max(initial=0)) for ids in self._ids().values()))

    def reach_of(self, z: int) -> Sequence[int]:
        """The sections in which an id of section `z` means the same neuron."""
        return self.base.sections if self.base.linked else [z]

    def box(self, z: int, neuron: int, margin: int) -> Window | None:
        """A window that holds all of a neuron in a section. A section that never held it is not read."""
        overlay = self.overlay(z)
        names = [neuron, *(old for old, new in overlay.names.items() if new == neuron)]
        boxes = [paint.window for paint in overlay.paints if paint.id in names]
        if np.isin(names, self._ids().get(z, [])).any():
            boxes += [box for name in names for box in self._boxes(z).get(name, [])]
        return self.around(boxes, margin) if boxes else None

    def around(self, windows: Sequence[Window], margin: int) -> Window:
        y, x = (
            slice(min(side.start for side in sides) - margin, max(side.stop for side in sides) + margin)
            for sides in zip(*windows, strict=True)
        )
        return overlap((y, x), whole(self.base.shape))

    def _find_boxes(self, z: int) -> dict[int, list[Window]]:
        found: dict[int, list[Window]] = {}
        for window in blocks(whole(self.base.shape), READ_SIDE):
            labels = self.base.labels(z, window)
            ids = np.unique(np.r_[0, labels[:, 0], labels[:, 1:][labels[:, 1:] != labels[:, :-1]]])
            boxes = ndimage.find_objects(np.searchsorted(ids.astype(labels.dtype), labels))
            for neuron, box in zip(ids[1:].tolist(), boxes, strict=True):
                y, x = (slice(a.start + b.start, a.stop + b.start) for a, b in zip(box, window, strict=True))
                found.setdefault(int(neuron), []).append((y, x))
        return found
