"""A draft is a correction's outcome while that is being worked out."""

from collections.abc import Iterable, Sequence

import numpy as np

from stc.fragments.blocks import shapes_of
from stc.graph.regions import places_of
from stc.project.project import Paint
from stc.proofreading.corrections import MERGE, SPLIT, Correction, Point
from stc.proofreading.edits import Edits, node_at
from stc.proofreading.outcomes import Outcome

NO_POINT = -1.0  # in place of the infinite "max_inner" of a fragment without pixels, which JSON lacks


class Draft:
    """A draft records each step in an outcome, and shows it at once in a fork of the edits.

    `earlier` is what the correction did before another one was taken back. Its new ids serve again.
    """

    def __init__(self, edits: Edits, earlier: Outcome | None = None) -> None:
        self.edits, self.outcome = edits.fork(), Outcome()
        self._spare = [*earlier.made] if earlier else []
        self._largest = edits.stored.largest_id

    def new_neuron(self) -> int:
        if not self._spare:
            self._largest += 1
            self._spare.append(self._largest)
        self.outcome.made.append(self._spare.pop(0))
        self.outcome.involve(self.outcome.made)
        return self.outcome.made[-1]

    def new_fragment(self, z: int, origin: int | None, shape: Sequence[float]) -> int:
        """Returns the id of one that has no neuron yet. Without the number of an `origin`, it is its own."""
        number = max(len(self.edits.ids(z)), self.edits.stored.largest_numbers.get(z, 0) + 1)
        self.reshape(z, number, shape, number if origin is None else origin)
        return node_at(z, number)

    def reshape(self, z: int, number: int, shape: Sequence[float], origin: int | None = None) -> None:
        origin = self.edits.origin_of(z, number) if origin is None else origin
        row = [int(max(value, NO_POINT)) for value in shape]
        self._do(Outcome(shapes=[[z, number, origin, self.edits.pixels_of(z, number), *row]]))

    def measure(self, z: int, number: int, box: np.ndarray) -> None:
        """Records the shape that paints have left of a fragment, given its first and last row and column."""
        top, left, bottom, right = box.astype(int).tolist()
        fragments, probabilities = self.edits.read(
            z, window := (slice(top, bottom + 1), slice(left, right + 1))
        )
        stats = shapes_of((fragments == number).astype(np.int32), 1, probabilities, window)
        self.reshape(z, number, [stats["pixels"][0], stats["max_inner"][0], top, left, bottom, right])

    def assign(self, nodes: np.ndarray, neuron: int) -> None:
        """Gives these rising fragments to a neuron."""
        before = self.edits.ids_of(nodes)
        self.outcome.involve([neuron, *np.unique(before)])
        sections, numbers = places_of(nodes[before != neuron])
        present, starts = np.unique(sections, return_index=True)
        parts = zip(present.tolist(), np.split(numbers, starts[1:]), strict=False)
        self._do(Outcome(moves=[[int(neuron), z, own.tolist()] for z, own in parts]))

    def heal(self, z: int, neurons: Iterable[int]) -> None:
        self._do(Outcome(healed=[[z, int(neuron)] for neuron in neurons]))

    def paint(self, z: int, paint: Paint) -> None:
        self._do(Outcome(paints=[(z, paint)]))
        if (paint.picture > 0).any():
            (top, left), (bottom, right) = paint.corner, np.add(paint.corner, paint.picture.shape).tolist()
            for point in [
                p for p in self.edits.pins if p[0] == z and top <= p[1] < bottom and left <= p[2] < right
            ]:
                if self.edits.fragment_at(point) != self.edits.pins[point]:
                    self.pin(point)

    def pin(self, point: Point, fragment: int | None = None) -> None:
        """Records the fragment at a point, or that which the point stands for."""
        self.edits.pins[point] = fragment = fragment or self.edits.fragment_at(point)
        self.outcome.pins.append([*point, places_of(fragment)[1], self.edits.stored.number_at(point)])
        self.outcome.involve([self.edits.neuron_of(fragment)])

    def holds(self, new: Correction) -> bool:
        """Tells whether it and all earlier statements on the neurons that it involves are true."""
        edits = self.edits
        earlier = edits.statements_at(edits.pins_in(self.outcome.neurons)) if self.outcome.neurons else []
        for each in (*earlier, new):
            a, b = ({*map(edits.neuron_at, side)} for side in (each.a, each.b))
            if (each.kind == MERGE and len(a | b) > 1) or (each.kind == SPLIT and a & b):
                return False
        return True

    def _do(self, step: Outcome) -> None:
        self.edits.change(step)
        for name in ("moves", "healed", "shapes", "paints"):
            getattr(self.outcome, name).extend(getattr(step, name))
