"""What a project's edits read from its files, and the cache of the changes that they have worked out."""

import functools
import zlib
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np
import safetensors.numpy

from stc.graph.lessons import Lesson
from stc.graph.regions import RegionGraph, node_ids, places_of
from stc.project.project import SOLVED, Project
from stc.project.store import Arrays
from stc.volume.boxes import box_at

SHAPES = ("pixels", "max_inner", "min_y", "min_x", "max_y", "max_x")
GRAPHS_IN_MEMORY = 128  # sections


class Stored:
    """All states of a project's edits share one."""

    def __init__(self, project: Project, folder: Path | None = None) -> None:
        self.project, self.solved, self._folder = project, project.load("solution", SOLVED), folder
        self.lookup = functools.cache(project.lookup)
        self.bias, kept = self.solved.get("bias", 0.0), functools.lru_cache(GRAPHS_IN_MEMORY)
        self.graph, self.taught = kept(project.graph), kept(self._taught)
        self.features = kept(lambda z: project.features(z, self.graph(z)))
        self.number_at = functools.cache(lambda z, y, x: project.fragments(z, box_at((y, x), (1, 1))).item())
        self.shapes = functools.cache(self._shapes)
        self._changes: dict[str, bytes] = {}

    @functools.cached_property
    def _places(self) -> np.ndarray:
        """(2, profiles): the id and the section of each, by rising id."""
        ids = [self.lookup(z).ids for z in range(self.project.shape[0])]
        places = np.array([np.concatenate(ids), np.repeat(np.arange(len(ids)), [*map(len, ids)])])
        return places[:, places[0].argsort(stable=True)]

    def _shapes(self, z: int) -> np.ndarray:
        """A row of `SHAPES` for each fragment's number."""
        graph, shapes = self.graph(z), np.zeros((len(self.lookup(z).profiles), len(SHAPES)))
        sections, numbers = places_of(graph.ids)
        shapes[numbers[sections == z]] = np.column_stack([graph.node_stats[n] for n in SHAPES])[sections == z]
        return shapes

    def _taught(self, z: int, lesson: Lesson | None) -> RegionGraph:
        return lesson.taught(self.graph(z), self.features(z)) if lesson else self.graph(z)

    def described(self, z: int) -> RegionGraph:
        """With each feature that a lesson reads as an edge statistic, whose name has a dot before it."""
        return self.graph(z).with_edge_stats(**{f".{name}": v for name, v in self.features(z).items()})

    def members_of(self, neuron: int) -> np.ndarray:
        start, stop = np.searchsorted(self._places[0], [neuron, neuron + 1])
        lookups = {z: self.lookup(z) for z in self._places[1, start:stop].tolist()}
        return np.concatenate(
            [node_ids(z, np.flatnonzero((e.ids == neuron)[e.profiles])) for z, e in lookups.items()]
        )

    def change(self, key: str, work_out: Callable[[], Arrays]) -> Arrays:
        """The folder is a cache: a file that is missing, damaged or not writable costs only time."""
        if key not in self._changes:
            try:
                self._changes[key] = zlib.decompress(
                    (self._folder / key).read_bytes() if self._folder else b""
                )
            except (OSError, zlib.error):
                self._changes[key] = safetensors.numpy.save(work_out())
                if self._folder:
                    with suppress(OSError):
                        self._folder.mkdir(parents=True, exist_ok=True)
                        (self._folder / key).write_bytes(zlib.compress(self._changes[key], 1))
        return safetensors.numpy.load(self._changes[key])
