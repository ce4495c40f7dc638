"""Gives each orphan to its likeliest neighbour, once a linked volume is solved.

An orphan is a small segment that reaches no face of the volume. No neuron is like that, so it is a part of
one beside it: mostly a spine whose neck was missed, or an organelle that was taken for a cell.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from stc.arrays.bias import biased
from stc.graph.costs import probabilities_of
from stc.graph.multicut import components
from stc.graph.regions import RegionGraph, boxes_of, places_of

LARGEST = 25_000  # px of the linker's grid, in all sections: about 0.1 µm³, as much as a large spine has
LEVEL = 0.75  # the mean cut probability of a contact, up to which an orphan may go across it
MARGIN = 1  # px from the edge of the tissue, within which a fragment counts as cut by that

# Yields scored graphs, each with the segment of each node. A node has its shape in just one of them.
Graphs = Callable[[], Iterable[tuple[RegionGraph, np.ndarray]]]


@dataclass(frozen=True)
class Faces:
    """The faces of a volume, through which neurons leave it."""

    boxes: np.ndarray  # (sections, 4): the tissue's first row and column, and its last
    is_end: np.ndarray  # (sections,): whether no tissue lies before it, or none after it

    @classmethod
    def of(cls, bounds: Sequence[Sequence[int] | None]) -> "Faces":
        """Takes the top, bottom, left and right of each section's tissue, or None for a blank one."""
        is_blank = np.array([True, *(each is None for each in bounds), True])
        boxes = np.array([each or (0, 0, 0, 0) for each in bounds])[:, [0, 2, 1, 3]] - [0, 0, 1, 1]
        return cls(boxes, is_blank[:-2] | is_blank[2:])

    def reached_by(self, graph: RegionGraph) -> np.ndarray:
        sections = places_of(graph.ids)[0]
        inward = (boxes_of(graph) - self.boxes[sections]) * [1, 1, -1, -1]
        return (inward <= MARGIN).any(1) | self.is_end[sections]


def with_orphans_joined(
    graphs: Graphs, count: int, faces: Faces, stride: int, bias: float, fixed: Sequence[int] = ()
) -> np.ndarray:
    """Returns the new segment of each of `count` segments. Those that are `fixed` count as no orphans.

    Each orphan has one choice, so no two other segments are ever joined.
    """
    pixels, is_orphan = np.zeros(count), np.ones(count, bool)
    is_orphan[[*fixed]] = False
    for graph, segments in graphs():
        np.add.at(pixels, segments, graph.node_stats["pixels"])
        is_orphan[segments[faces.reached_by(graph) & (graph.node_stats["pixels"] > 0)]] = False
    is_orphan &= pixels < LARGEST * stride**2
    contacts = RegionGraph.union([_contacts(*each, is_orphan) for each in graphs()])
    probabilities = probabilities_of(contacts)
    # A large contact counts for more, and a sure one for much more.
    order = np.argsort(-np.sqrt(contacts.edge_stat("contact")) * (1 - probabilities) ** 2, stable=True)
    ends = contacts.ids[contacts.edges]
    segments, first = np.unique(ends[order].ravel(), return_index=True)
    best = order[first[is_orphan[segments]] // 2]
    return components(count, ends[best[probabilities[best] < biased(LEVEL, -bias)]])


def _contacts(graph: RegionGraph, segments: np.ndarray, is_orphan: np.ndarray) -> RegionGraph:
    """Returns the graph of the orphans and their neighbours."""
    ends = segments[graph.edges]
    kept = is_orphan[ends].any(1)
    return RegionGraph.of_pairs(
        ends[kept], {name: graph.edge_stat(name)[kept] for name in ("contact", "apart")}
    )
