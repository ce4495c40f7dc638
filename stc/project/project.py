"""A segmentation of one stack: its fragments, the graph over them, and the lookup table to its neurons."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stc.arrays.sums import NO_BOX, moments_and_boxes
from stc.errors import InputError
from stc.fragments.drawing import MARGIN, draw, without_lines
from stc.graph.features import Features
from stc.graph.lessons import lesson_features
from stc.graph.orphans import Faces
from stc.graph.regions import RegionGraph, node_ids
from stc.preprocess.normalisation import Normalisation
from stc.project.plan import Plan
from stc.project.store import FORMAT, Arrays, Cache, Store, digest
from stc.volume.blocking import Blocking, blocks
from stc.volume.boxes import Window, box_at, corner_of, grown, overlap, shape_of, whole, within

FOLDER, RECORD, RESULT = "project", "job.json", "result.json"  # of all projects of a job
SUMMARY = "summary.json"  # beside FOLDER, the export of RESULT
DESCRIPTION, SOLVED = "project.json", "solved.json"  # of each
SCRATCH = ".stc"  # beside FOLDER: locks, caches and unfinished work, none of which a result needs
STAGES = ("fragments", "links", "solution")
IMPORTED = "imported"  # the hashes of a project that was made from the images of an earlier release
MAP, AFFINITIES, SEGMENTS = SOURCES = "map", "affinities", "segments"
GIVEN = "given.npz"  # for each neuron, the id that it has in another segmentation
ROOM = 2**32  # for new ids above the largest given one; without it, they fill the gaps
GAP = -2  # in a paint: membrane for good, which no drawing fills
CACHED_FILES = 48  # a window of the output meets up to nine tiles


@dataclass(frozen=True)
class Paint:
    """Pixels of the fragments that a correction has changed. Where the picture is 0, they stay."""

    corner: Sequence[int]
    picture: np.ndarray


@dataclass(frozen=True)
class Lookup:
    """A section's lookup table. A profile is drawn as one shape; in 3D, a neuron may have several."""

    profiles: np.ndarray  # for each fragment's number its profile, from 1; 0 stays 0, and hides a fragment
    ids: np.ndarray  # for each profile its neuron, after a 0
    paints: Sequence[Paint] = ()

    def arrays(self) -> Arrays:
        corners = np.reshape([paint.corner for paint in self.paints], (-1, 2)).astype(np.int64)
        pictures = {f"paint_{index}": paint.picture for index, paint in enumerate(self.paints)}
        return {"profiles": self.profiles, "ids": self.ids, "corners": corners} | pictures

    @classmethod
    def from_arrays(cls, arrays: Arrays) -> "Lookup":
        paints = [Paint(corner, arrays[f"paint_{index}"]) for index, corner in enumerate(arrays["corners"])]
        return cls(arrays["profiles"], arrays["ids"], paints)


@dataclass(frozen=True)
class Profiles:
    """The measurements of a section's profiles, with a row for each."""

    ids: np.ndarray
    areas: np.ndarray
    centroids: np.ndarray  # (y, x)
    boxes: np.ndarray  # the first row and column, and the last
    sizes: np.ndarray  # the areas up to the middle of the lines between them


@dataclass(frozen=True, eq=False)
class Project:
    """The stored segmentation of one stack, whose sections count from 0.

    A stage's files lie in a folder named by a hash of all they depend on.
    """

    store: Store
    shape: Sequence[int]  # sections, height, width
    linked: bool
    is_2d: bool  # whether the input is one section, and no stack of one
    hashes: dict[str, str]  # for each stage, of its input and options
    failed: Sequence[int] = ()  # the sections that have no result
    source: str = MAP  # what the fragments were cut from
    isotropic: bool = False  # whether its voxels count as cubes
    cache: Cache = field(default_factory=lambda: Cache(CACHED_FILES))

    @classmethod
    def open(cls, store: Store) -> "Project":
        saved = store.load(DESCRIPTION)
        try:
            if saved["format"] > FORMAT:
                raise InputError(f"{store.path} is of a newer format. Upgrade stc.")
            (count, height, width), hashes = saved["shape"], {each: saved["hashes"][each] for each in STAGES}
            shape, failed = [int(count), int(height), int(width)], [*map(int, saved["failed"])]
            mode = SOURCES[SOURCES.index(saved["source"])], bool(saved["isotropic"])
            return cls(store, shape, saved["linked"], saved["is_2d"], hashes, failed, *mode)
        except InputError:
            raise
        except (LookupError, TypeError, ValueError):
            raise InputError(f"{store.path / DESCRIPTION} is damaged. Copy the result again.") from None

    @property
    def description(self) -> dict[str, Any]:
        fields = {"shape": [*self.shape], "linked": self.linked, "is_2d": self.is_2d, "hashes": self.hashes}
        return {
            "format": FORMAT,
            **fields,
            "failed": [*self.failed],
            "source": self.source,
            "isotropic": self.isotropic,
        }

    @property
    def is_imported(self) -> bool:
        return self.hashes["fragments"] == IMPORTED

    @property
    def is_judged(self) -> bool:
        """Whether its labels are a solution of its own graph."""
        return not self.is_imported and self.source != SEGMENTS

    @property
    def in_blocks(self) -> bool:
        """Whether its fragments are cut in 3D blocks, of which each section stores its slices."""
        return self.source == AFFINITIES or (self.isotropic and self.source == MAP)

    @property
    def of_tiles(self) -> str:
        """The stage that holds its tiles. Those of a block depend on which other sections have failed."""
        return "links" if self.in_blocks else "fragments"

    def folder_of(self, stage: str) -> str:
        return f"{stage}-{digest([self.hashes[stage], [] if stage == STAGES[0] else [*self.failed]])}"

    @functools.cached_property
    def stages(self) -> dict[str, Store]:
        return {stage: self.store / self.folder_of(stage) for stage in STAGES}

    def load(self, stage: str, name: str, prefix: str = "") -> Any:
        return self.cache.load(self.stages[stage], name, prefix)

    def plan(self, z: int) -> Plan:
        """Returns a section's plan. A section that failed is blank."""
        if z in self.failed:
            return Plan(Normalisation((self.shape[1], self.shape[2]), (0, 0, 0, 0), blank=True), None)
        saved = self.load("fragments", f"{z}.json")["plan"]
        levels, raw = (saved[key] and Normalisation(**saved[key]) for key in ("levels", "raw_levels"))
        return Plan(**saved | {"levels": levels, "raw_levels": raw, "tiles": Blocking(**saved["tiles"])})

    @functools.cached_property
    def pixel_size(self) -> float | None:
        """The size of a pixel in nm, stated or assumed."""
        return self._any_plan().pixel_size

    @functools.cached_property
    def model(self) -> str:
        return self._any_plan().model

    @functools.cached_property
    def channels(self) -> Sequence[str]:
        return self._any_plan().channels

    @functools.cached_property
    def faces(self) -> Faces | None:
        """The faces of its volume, if that is linked section by section. Only there do orphans come about."""
        if not self.linked or self.in_blocks:
            return None
        tilings = (self.plan(z).tiles for z in range(self.shape[0]))
        return Faces.of(
            [[cuts[end] for cuts in each.cuts for end in (0, -1)] if each else None for each in tilings]
        )

    def _any_plan(self) -> Plan:
        return self.plan(next((z for z in range(self.shape[0]) if z not in self.failed), 0))

    def firsts(self, z: int) -> np.ndarray:
        """Returns how many fragments lie before each tile of a section; and then their count."""
        return np.zeros(1, int) if z in self.failed else self.load(self.of_tiles, f"{z}.seams.npz")["firsts"]

    def fragments(self, z: int, window: Window, paints: Sequence[Paint] = ()) -> np.ndarray:
        """Reads the fragments: from 1 in each section, with lines between them, and 0 beyond the section."""

        def of_tile(tile: int) -> np.ndarray:
            own = self.load(self.of_tiles, f"{z}-{tile}.npz", "fragments")["fragments"]
            return own + self.firsts(z)[tile].astype(np.int32) * (own > 0) if tile else own

        picture = self.plan(z).tiles.assemble(window, of_tile, np.int32)
        for paint in paints:
            shared = overlap(box := box_at(paint.corner, paint.picture.shape), window)
            if min(shape_of(shared)) > 0:
                new = paint.picture[within(shared, box)]
                np.copyto(picture[within(shared, window)], np.where(new == GAP, 0, new), where=new != 0)
        return picture

    def boundaries(self, z: int, window: Window) -> np.ndarray:
        """Returns the map on which the fragments were cut, from 0 to 255."""

        def of_tile(tile: int) -> np.ndarray:
            return self.load(self.of_tiles, f"{z}-{tile}.npz", "boundaries")["boundaries"]

        return self.plan(z).tiles.assemble(window, of_tile, np.uint8)

    def probabilities(self, z: int, window: Window) -> np.ndarray:
        """Returns the pixel classifier's map in 256 levels. A tile stores it if `boundaries` differ."""

        def of_tile(tile: int) -> np.ndarray:
            saved = functools.partial(self.load, self.of_tiles, f"{z}-{tile}.npz")
            own = saved("classified").get("classified")
            return saved("boundaries")["boundaries"] if own is None else own

        return self.plan(z).tiles.assemble(window, of_tile, np.uint8) / np.float32(255)

    def mitochondria(self, z: int, window: Window) -> np.ndarray:
        """Returns the mask of the mitochondria, which is empty where the model has no such channel."""
        tiles = self.plan(z).tiles

        def of_tile(tile: int) -> np.ndarray:
            saved, shape = (
                self.load(self.of_tiles, f"{z}-{tile}.npz", "mitochondria/mask"),
                shape_of(tiles.inner(tile)),
            )
            bits = saved.get("mitochondria/mask")
            return np.zeros(shape, bool) if bits is None else np.unpackbits(bits, 1, shape[1]).view(bool)

        return tiles.assemble(window, of_tile, bool)

    def graph(self, z: int) -> RegionGraph:
        """Returns a section's graph with its cut probabilities, and with its edges to earlier sections."""
        return RegionGraph.from_arrays(self.load("solution", f"{z}.graph.npz"))

    def block_graph(self, z: int, tile: int) -> RegionGraph:
        """Returns a tile's graph with all its statistics, under the ids of the project."""
        graph = RegionGraph.from_arrays(self.stages[self.of_tiles].load(f"{z}-{tile}.npz", "graph/"))
        return replace(graph, ids=node_ids(z, graph.ids + self.firsts(z)[tile]))

    def features(self, z: int, graph: RegionGraph) -> Features:
        """Returns what a residual classifier reads of each edge of a section's scored graph."""
        blocks = [] if self.in_blocks else [self.block_graph(z, n) for n in range(len(self.plan(z).tiles))]
        blocks = [each for each in blocks if "grey" in each.node_stats]
        return lesson_features(graph, RegionGraph.union(blocks) if blocks else None)

    def lookup(self, z: int) -> Lookup:
        """Returns a section's lookup table before any correction."""
        return Lookup.from_arrays(self.load("solution", f"{z}.lookup.npz"))

    def profiles(self, z: int, window: Window, lookup: Lookup) -> np.ndarray:
        outer = grown(window, MARGIN)
        return draw(self.fragments(z, outer, lookup.paints), lookup.profiles)[within(window, outer)]

    def drawings(self, z: int, window: Window, lookup: Lookup) -> tuple[np.ndarray, np.ndarray]:
        """Returns the profiles as they are drawn, and as they are measured: up to the middle of the lines."""
        fragments = self.fragments(z, outer := grown(window, MARGIN), lookup.paints)
        picture, inner = draw(fragments, lookup.profiles), within(window, outer)
        return picture[inner], without_lines(picture, fragments)[inner]

    def labels(self, z: int, window: Window, lookup: Lookup | None = None) -> np.ndarray:
        lookup = lookup or self.lookup(z)
        return self.public_ids(lookup.ids)[self.profiles(z, window, lookup)]

    @functools.cached_property
    def has_given_ids(self) -> bool:
        """Whether its neurons go by the ids of someone else's segmentation, or of an earlier one of ours."""
        return self.source == SEGMENTS or self.stages["solution"].has(GIVEN)

    @functools.cached_property
    def renaming(self) -> str:
        """A hash of the ids that it has taken over from an earlier result, if it has."""
        is_renamed = self.has_given_ids and self.source != SEGMENTS
        return digest(self.load("solution", GIVEN)["ids"].tolist()) if is_renamed else ""

    def public_ids(self, neurons: np.ndarray) -> np.ndarray:
        """Returns the ids that users see. Given ids are kept, and any further neurons get unused ones."""
        if not self.has_given_ids:
            return neurons
        given = self.load("solution", GIVEN)["ids"]
        count, largest = max(int(neurons.max(initial=0)) + 1 - len(given), 0), int(given.max())
        if not count:
            return given[neurons]
        if largest < 2**64 - ROOM:
            new = np.arange(1, count + 1, dtype=np.uint64) + np.uint64(largest)
        else:
            new = np.setdiff1d(np.arange(count + len(given), dtype=np.uint64), given)[:count]
        return np.concatenate([given, new])[neurons]

    @functools.cached_property
    def label_type(self) -> np.dtype:
        """The dtype of its labels in Python, with room for what corrections add."""
        is_wide = self.has_given_ids and self.load("solution", GIVEN)["ids"].max() >= 2**31
        return np.dtype(np.uint64 if is_wide else np.uint32)

    def measure(self, z: int, lookup: Lookup) -> Profiles:
        count = len(lookup.ids)
        sums, boxes = np.zeros((count, 3)), np.tile(NO_BOX, (count, 1))
        sizes = np.zeros(count)
        for window in blocks(whole(self.shape)):
            drawn, measured = self.drawings(z, window, lookup)
            moments, own = moments_and_boxes(drawn, count)
            sizes += moments_and_boxes(measured, count)[0][:, 0]
            corner, here = corner_of(window), moments[:, 0] > 0
            sums += moments + np.outer(moments[:, 0], [0, *corner])
            boxes[here, :2] = np.minimum(boxes[here, :2], own[here, :2] + corner)
            boxes[here, 2:] = np.maximum(boxes[here, 2:], own[here, 2:] + corner)
        kept = np.flatnonzero((sums[:, 0] > 0) & (lookup.ids > 0))
        centroids = sums[kept, 1:] / sums[kept, :1]
        return Profiles(lookup.ids[kept], sums[kept, 0].astype(int), centroids, boxes[kept], sizes[kept])
