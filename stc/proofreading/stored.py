"""This module reads a project's files for its edits."""

import functools
import itertools
from collections.abc import Iterable

import numpy as np

from stc.graph.lessons import Lesson
from stc.graph.regions import RegionGraph, places_of
from stc.project.project import SOLVED, Project
from stc.proofreading.corrections import Point
from stc.proofreading.outcomes import Outcome, hashed
from stc.volume.boxes import Window, box_at, overlap, within

SHAPES = ("pixels", "max_inner", "min_y", "min_x", "max_y", "max_x")
GRAPHS_IN_MEMORY = 128  # sections
SQUARE, CELL = 512, 16  # px that are searched for gaps at a time, and to which their places are kept


def key_of(project: Project) -> str:
    """Returns the name by which outcomes know a project. Any other solution of its input has another."""
    return hashed(project.load("solution", SOLVED)["stamp"], project.store.path.name)


class ProjectFiles:
    """This holds what all states of a project's edits share: what was read, and the ids given out."""

    def __init__(self, project: Project) -> None:
        self.project, self.solved = project, project.load("solution", SOLVED)
        self.key = key_of(project)
        self.lookup = functools.cache(project.lookup)
        self.bias, kept = self.solved.get("bias", 0.0), functools.lru_cache(GRAPHS_IN_MEMORY)
        self.graph, self.taught = kept(project.graph), kept(self._taught)
        self.features = kept(lambda z: project.features(z, self.graph(z)))
        self.shapes, self._gaps = functools.cache(self._shapes), functools.cache(self._gaps_in)
        self.numbers: dict[Point, int] = {}  # of the stored fragment at each point that was asked for
        self.largest_id: int = self.solved["largest_id"]  # of all that were ever given out
        self.largest_numbers: dict[int, int] = {}  # the same for fragments, by section

    def reserve(self, outcomes: Iterable[Outcome]) -> None:
        """Keeps their ids and fragment numbers from being given out again."""
        for outcome in outcomes:
            self.largest_id = max([self.largest_id, *outcome.made])
            for z, number, *_ in outcome.shapes:
                self.largest_numbers[z] = max(self.largest_numbers.get(z, 0), number)

    def number_at(self, point: Point) -> int:
        if point not in self.numbers:
            self.numbers[point] = self.project.fragments(point[0], box_at(point[1:], (1, 1))).item()
        return self.numbers[point]

    def may_have_gap(self, z: int, window: Window) -> bool:
        """Tells, mostly from memory, whether a window may hold pixels that are neither fragment nor line."""
        y, x = (range(side.start - side.start % SQUARE, side.stop, SQUARE) for side in window)
        for corner in itertools.product(y, x):
            square = box_at(corner, (SQUARE, SQUARE))
            cells = (
                slice(s.start // CELL, -(-s.stop // CELL)) for s in within(overlap(window, square), square)
            )
            if self._gaps(z, corner)[*cells].any():
                return True
        return False

    def _gaps_in(self, z: int, corner: tuple[int, ...]) -> np.ndarray:
        picture = self.project.fragments(z, box_at(corner, (SQUARE, SQUARE)))
        return (picture == 0).reshape(-1, CELL, SQUARE // CELL, CELL).any(1).any(2)

    def sections_of(self, neuron: int) -> list[int]:
        start, stop = np.searchsorted(self._places[0], [neuron, neuron + 1])
        return self._places[1, start:stop].tolist()

    def described(self, z: int) -> RegionGraph:
        """Returns a graph with each feature that a lesson reads as an edge statistic, named ".FEATURE"."""
        return self.graph(z).with_edge_stats(**{f".{name}": v for name, v in self.features(z).items()})

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """Returns (2, profiles): the id and the section of each, by rising id."""
        ids = [self.lookup(z).ids for z in range(self.project.shape[0])]
        places = np.array([np.concatenate(ids), np.repeat(np.arange(len(ids)), [*map(len, ids)])])
        return places[:, places[0].argsort(stable=True)]

    def _shapes(self, z: int) -> np.ndarray:
        """Returns a row of `SHAPES` for each fragment's number."""
        graph, shapes = self.graph(z), np.zeros((len(self.lookup(z).profiles), len(SHAPES)))
        sections, numbers = places_of(graph.ids)
        shapes[numbers[sections == z]] = np.column_stack([graph.node_stats[n] for n in SHAPES])[sections == z]
        return shapes

    def _taught(self, z: int, lesson: Lesson | None) -> RegionGraph:
        return lesson.taught(self.graph(z), self.features(z)) if lesson else self.graph(z)
