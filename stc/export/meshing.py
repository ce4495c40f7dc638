"""Makes a volume's precomputed copy, contacts, meshes and skeletons, and again only what has changed.

First each block is read once. Its file in the cache lists the runs of each neuron, and is named by a hash of
the labels in its tiles. Then each neuron whose runs have changed is put together from those files.
"""

import functools
import hashlib
import itertools
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import safetensors.numpy
from safetensors import safe_open

from stc.arrays.channels import MITOCHONDRION
from stc.export import precomputed, shape_files
from stc.export.images import Layer, image_type
from stc.export.placement import Frame
from stc.export.shape_files import ShapePaths
from stc.export.tissue import Plane, bridge_gaps, furthest_for, planes_of, read_labels
from stc.io.texts import read_json
from stc.io.writers import atomic, write_json
from stc.pipeline.runner import Steps, Task
from stc.progress import Bar
from stc.project.store import LARGEST_RECORD, digest, remove
from stc.shapes.contacts import Contacts, contacts_in, reach_for
from stc.shapes.meshes import mesh_of
from stc.shapes.runs import NO_RUNS, runs_of, united
from stc.shapes.skeletons import skeleton_of
from stc.shapes.solids import Solid
from stc.volume.blocking import Blocking
from stc.volume.boxes import Box, corner_of, shape_of, within

RULES = 3  # raise it with any change to how shapes are made, so that cached ones count no more
MEASURES = "measures.json"  # in the cache: for each neuron whose files are whole, its `Measures`
BATCH = 100_000  # runs in one task
LOOKUPS = 128  # that are kept: more than a block has sections
BRIDGING_HALO = 64  # px

Pages = Sequence[Layer | None]  # None where the job took no section
Piece = tuple[Path, int, int]  # a block's file, and the rows of one neuron in it
Batch = dict[
    int, tuple[str, list[Piece], tuple[Path, ...]]
]  # also the blocks nearby in which the tissue ends
Chooser = Callable[[int, float], bool]  # whether a neuron of that id and µm³ gets a mesh and a skeleton


class Measures(NamedTuple):
    """What neurons.csv says of a solid, after a hash of all that it is made from."""

    key: str
    volume_um3: float
    touches_border: bool
    surface_um2: float | None = None
    cable_um: float | None = None


@dataclass
class Meshing:
    """One volume on its way through those steps. It stays in the process that hands out the tasks."""

    places: ShapePaths
    pages: Pages
    frame: Frame
    chooses: Chooser
    measures: dict[int, Measures] = field(default_factory=dict)

    @cached_property
    def layers(self) -> list[Layer]:
        return [page for page in self.pages if page]

    @property
    def is_linked(self) -> bool:
        return self.layers[0].project.linked

    @cached_property
    def planes(self) -> list[Plane]:
        return planes_of(self.pages, self.frame.shape) if self.is_linked else [*map(Plane, self.pages)]

    @cached_property
    def blocking(self) -> Blocking:
        sides = zip(self.frame.shape, precomputed.BLOCK, strict=True)
        cuts = [[*range(0, side, step), side] for side, step in sides]
        return Blocking(cuts, reach_for(self.frame.voxel) if self.is_linked else [0] * 3)

    @cached_property
    def blocks(self) -> dict[Path, tuple[Box, Box]]:
        """Each one's inner and outer box, by its file. One with a gap looks further, for the gap's sides."""
        lookup_of = functools.lru_cache(LOOKUPS)(lambda z: self.planes[z].layer.lookup)  # type: ignore[union-attr]

        def state_of(z: int, window: Any) -> tuple[Any, ...]:
            plane = self.planes[z]
            labels = plane.layer and plane.layer.signature_in(window, lookup_of(z))
            return labels, plane.is_lost, plane.levels and plane.levels.blank

        more = furthest_for(self.frame.voxel[0]), BRIDGING_HALO, BRIDGING_HALO
        wider, found = replace(self.blocking, halo=np.add(self.blocking.halo, more).tolist()), {}
        for number, inner in enumerate(self.blocking):
            outer = tuple(map(slice, corner_of(inner), (side.stop for side in self.blocking.outer(number))))
            if any(plane.has_gaps for plane in self.planes[outer[0]]):
                outer = wider.outer(number)
            key = digest([state_of(z, outer[1:]) for z in range(len(self.planes))[outer[0]]])
            found[self.places.cache / f"{number}-{key}.block"] = inner, outer
        return found  # type: ignore[return-value]

    def steps(self, bar: Bar) -> Steps:
        self._prepare()

        def counted(function: Callable[..., Any], *arguments: Any, then: Callable = lambda _: None) -> Task:
            def done(future: Future) -> None:
                then(future.result())
                bar.update()

            bar.total += 1
            return Task(function, (self.places, self.frame, *arguments), done)

        tasks = []
        for number, (file, (inner, outer)) in enumerate(self.blocks.items()):
            if not (mark := self.places.cache / f"{number}.image").exists():
                tasks.append(counted(copy_image, self.pages[inner[0]], inner, mark))
            if not file.exists():
                tasks.append(counted(read_block, self.planes[outer[0]], inner, outer, file))
        yield tasks
        if self.is_linked:
            yield [
                counted(shape, batch, self.chooses, then=self.measures.update) for batch in self._outdated()
            ]

    def remember(self) -> None:
        write_json(self.places.cache / MEASURES, self.measures)

    def contacts(self) -> Contacts:
        columns = (_load(file, *Contacts.__annotations__) for file in self.blocks)
        return Contacts.pooled([Contacts(*each) for each in columns])

    def _prepare(self) -> None:
        """Drops all that was made for another geometry, and the blocks of other labels."""
        places, project = self.places, self.layers[0].project
        dtype = image_type(self.layers) if self.layers[0].section.image else np.dtype(np.uint8)
        infos = {
            precomputed.IMAGE: precomputed.info_of(self.frame, dtype, precomputed.IMAGE),
            precomputed.NEURONS: precomputed.info_of(
                self.frame, project.label_type, precomputed.NEURONS, self.is_linked
            ),
        }
        if MITOCHONDRION in project.channels:
            infos[precomputed.MITOCHONDRIA] = precomputed.info_of(
                self.frame, np.dtype(np.uint8), precomputed.MITOCHONDRIA
            )
        stamp = places.cache / digest([RULES, self.frame.origin, project.hashes["fragments"], infos])
        written = (places.volume(kind) / info["scales"][0]["key"] for kind, info in infos.items())
        is_whole = all(read_json(places.volume(kind) / "info") == info for kind, info in infos.items())
        if not (stamp.exists() and is_whole and all(map(Path.exists, written))):
            places.cache.parent.mkdir(exist_ok=True)
            for path in (places.cache, places.volume("")):
                remove(path, places.cache.parent)
            places.cache.mkdir()
            for kind, info in infos.items():
                precomputed.create(places.volume(kind), info, places.cache)
            stamp.touch()
        # They go first, so that an export that is killed leaves no block that passes for written.
        for file in {*places.cache.glob("*.block")} - self.blocks.keys():
            file.unlink()
        saved = read_json(places.cache / MEASURES, LARGEST_RECORD)
        self.measures = {int(neuron): Measures(*each) for neuron, each in saved.items()}

    def _outdated(self) -> Iterator[Batch]:
        """Batches of the neurons that have changed or lack their files. It removes outdated files."""
        pieces: dict[int, list[Piece]] = {}
        hashes: dict[int, list[int]] = {}
        edges: dict[int, dict[Path, int]] = {}
        for file, near in zip(self.blocks, self._edges_near(), strict=True):
            ids, starts, own = (a.tolist() for a in _load(file, "ids", "starts", "hashes"))
            for row, neuron in enumerate(ids):
                pieces.setdefault(neuron, []).append((file, starts[row], starts[row + 1]))
                hashes.setdefault(neuron, []).append(own[row])
                edges.setdefault(neuron, {}).update(near)
        keys = {neuron: digest([each, [*edges[neuron].values()]]) for neuron, each in hashes.items()}

        def is_current(neuron: int, found: Measures) -> bool:
            if found.surface_um2 is None:
                return found.key == keys.get(neuron) and not self.chooses(neuron, found.volume_um3)
            return found.key == keys.get(neuron) and all(map(Path.exists, self.places.files_of(neuron)))

        self.measures = {neuron: each for neuron, each in self.measures.items() if is_current(neuron, each)}
        self.remember()
        self.places.remove_shapes([n for n, each in self.measures.items() if each.surface_um2 is not None])
        sizes = {neuron: sum(stop - start for _, start, stop in each) for neuron, each in pieces.items()}
        batch, size = {}, 0
        for neuron in sorted(pieces.keys() - self.measures.keys(), key=lambda each: -sizes[each]):
            batch[neuron] = keys[neuron], pieces[neuron], tuple(sorted(edges[neuron]))
            if (size := size + sizes[neuron]) > BATCH:
                yield batch
                batch, size = {}, 0
        if batch:
            yield batch

    def _edges_near(self) -> Iterator[dict[Path, int]]:
        """For each block, those at or beside it in which the tissue ends, with a hash of where it does."""
        places = dict(zip(np.ndindex(*self.blocking.counts), self.blocks, strict=True))
        edges = {place: _load(file, "edge")[0].tolist() for place, file in places.items()}
        for place in places:
            near = itertools.product(*(range(index - 1, index + 2) for index in place))
            yield {places[other]: edges[other][0] for other in near if edges.get(other)}


def copy_image(places: ShapePaths, frame: Frame, pages: Pages, box: Box, mark: Path) -> None:
    """Copies what no correction changes. Where there is no raw image, the map takes its place."""
    folder = places.volume(precomputed.IMAGE)
    voxels = np.zeros(shape_of(box), json.loads((folder / "info").read_bytes())["data_type"])
    for plane, page in zip(voxels, pages, strict=True):
        if page and not page.failed:
            image = page.section.image
            plane[:] = (
                image.stack.read(image.z, box[1:]) if image else ~page.project.boundaries(page.z, box[1:])
            )
    precomputed.write_block(folder, corner_of(box), voxels)
    if (folder := places.volume(precomputed.MITOCHONDRIA)).is_dir():
        masks = [page.project.mitochondria(page.z, box[1:]) if page else 0 * voxels[0] for page in pages]
        precomputed.write_block(folder, corner_of(box), np.array(masks, np.uint8))
    mark.touch()


def read_block(
    places: ShapePaths, frame: Frame, planes: Sequence[Plane], inner: Box, outer: Box, file: Path
) -> None:
    """Copies its labels, and keeps its neurons' runs, their contacts and the runs without tissue."""
    project, own = next((each.layer.project for each in planes if each.layer), None), within(inner, outer)
    drawn, labels = read_labels(planes, outer[1:])
    folder = places.volume(precomputed.NEURONS)
    public = np.zeros(shape_of(inner), json.loads((folder / "info").read_bytes())["data_type"])
    for page, ids, plane in zip(public, drawn[own], planes[own[0]], strict=True):
        page[:] = plane.layer.project.public_ids(ids) if plane.layer else 0
    precomputed.write_block(folder, corner_of(inner), public)
    del drawn, public

    def named(ids: np.ndarray) -> np.ndarray:
        return (project.public_ids(ids) if project else ids).astype(np.uint64)

    def runs_in(block: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return runs_of(block[own], corner_of(inner), frame.shape)

    is_measured = not project or project.linked
    labels = labels if is_measured else np.zeros_like(labels)
    (ids, runs), outside = runs_in(labels), NO_RUNS
    if any(plane.has_gaps for plane in planes):
        wanted = range(own[0].start, min(own[0].stop + reach_for(frame.voxel)[0], len(planes)))
        outside = runs_in(bridge_gaps(labels, planes, outer, wanted, frame.voxel))[1]
        # A section that was passed over keeps its own neurons too.
        ids, runs = map(np.concatenate, zip((ids, runs), runs_in(labels), strict=True))
    onward = labels[*(slice(side.start, None) for side in own)]
    found = contacts_in(onward, shape_of(inner) if is_measured else (0, 0, 0), frame.voxel)
    found = replace(found, pairs=np.sort(named(found.pairs)), points=found.points + corner_of(inner))
    runs, (ids, counts) = runs[ids.argsort(stable=True)], np.unique(ids, return_counts=True)
    starts = np.r_[0, counts.cumsum()]
    arrays = vars(found) | {"runs": runs, "outside": outside, "ids": named(ids), "starts": starts}
    arrays["hashes"] = _hashes([runs[start:stop] for start, stop in itertools.pairwise(starts)])
    arrays["edge"] = _hashes([outside] if len(outside) else [])
    with atomic(file) as written:
        written.write(safetensors.numpy.save({name: np.ascontiguousarray(a) for name, a in arrays.items()}))


def shape(places: ShapePaths, frame: Frame, batch: Batch, chooses: Chooser) -> dict[int, Measures]:
    """Measures each neuron, and writes the files of the chosen ones."""

    @functools.lru_cache(8)
    def outside(files: tuple[Path, ...]) -> np.ndarray:
        return united(*(_load(file, "outside")[0] for file in files))

    measures = {}
    for neuron, (key, pieces, edges) in batch.items():
        solid = Solid(united(*map(_runs_of, pieces)), frame.shape, frame.voxel, outside(edges)).filled()
        measures[neuron] = Measures(key, solid.volume / 1e9, solid.is_cut)
        if not chooses(neuron, solid.volume / 1e9):
            continue
        mesh = mesh_of(solid)
        skeleton = skeleton_of(solid, mesh)
        contents = [shape_files.ply(mesh, frame.origin), shape_files.swc(skeleton, frame.origin)]
        contents += precomputed.encoded(mesh, skeleton, frame)
        for path, content in zip(places.files_of(neuron), contents, strict=True):
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(path, places.cache, flushed=False) as file:
                file.write(content)
        measures[neuron] = measures[neuron]._replace(
            surface_um2=mesh.area / 1e6, cable_um=skeleton.cable / 1e3
        )
    return measures


def _hashes(arrays: list[np.ndarray]) -> np.ndarray:
    return np.frombuffer(b"".join(hashlib.sha256(each.tobytes()).digest()[:8] for each in arrays), np.int64)


def _runs_of(piece: Piece) -> np.ndarray:
    file, start, stop = piece
    with safe_open(file, "np") as saved:
        return saved.get_slice("runs")[start:stop]


def _load(file: Path, *names: str) -> list[np.ndarray]:
    with safe_open(file, "np") as saved:
        return [*map(saved.get_tensor, names)]
