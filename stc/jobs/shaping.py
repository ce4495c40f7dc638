"""Makes a volume's precomputed copy, contacts, meshes and skeletons, and again only what has changed.

First each block is read once. Its file in the cache lists the cells of each neuron, and is named by a hash of
its sections. Then each neuron whose cells have changed is put together from those files.
"""

import hashlib
import json
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import safe_open
from tqdm import tqdm

from stc.export import precomputed, shape_files
from stc.export.images import Layer, image_type
from stc.export.placement import Frame
from stc.export.shape_files import Places
from stc.io.texts import read_json
from stc.io.writers import atomic, write_json
from stc.pipeline.runner import Steps, Task
from stc.project.store import LARGEST_RECORD, digest, remove
from stc.shapes.bodies import Body, cell_for, count_cells, grid_of
from stc.shapes.contacts import Contacts, contacts_in, reach_for
from stc.shapes.meshes import mesh_of
from stc.shapes.skeletons import skeleton_of
from stc.volume.blocking import Blocking
from stc.volume.boxes import Box, corner_of, shape_of

RULES = 1  # raise it with any change to how shapes are made, so that cached ones count no more
MEASURES = "measures.json"  # in the cache: for each neuron whose files are whole, its hash, surface and cable
BATCH = 300_000  # cells in one task

Pages = Sequence[Layer | None]  # None where the job took no section
Piece = tuple[Path, int, int]  # a block's file, and the rows of one neuron in it


@dataclass
class Shaping:
    """One volume on its way through those steps. It stays in the process that hands out the tasks."""

    places: Places
    pages: Pages
    frame: Frame
    chooses: Callable[[int, float], bool]  # whether a neuron of that id and µm³ gets a mesh and a skeleton
    measures: dict[int, list[Any]] = field(default_factory=dict)

    @cached_property
    def layers(self) -> list[Layer]:
        return [page for page in self.pages if page]

    @property
    def is_linked(self) -> bool:
        return self.layers[0].project.linked

    @cached_property
    def blocks(self) -> dict[Path, tuple[Box, Box]]:
        """Each one's inner and outer box, by its file."""
        sides = zip(self.frame.shape, precomputed.BLOCK, strict=True)
        cuts = [[*range(0, side, step), side] for side, step in sides]
        blocking = Blocking(cuts, reach_for(self.frame.voxel) if self.is_linked else [0] * 3)
        sections, found = [page and page.signature for page in self.pages], {}
        for number, inner in enumerate(blocking):
            outer = tuple(map(slice, corner_of(inner), (side.stop for side in blocking.outer(number))))
            found[self.places.cache / f"{number}-{digest(sections[outer[0]])}.block"] = inner, outer
        return found  # type: ignore[return-value]

    def steps(self, bar: tqdm) -> Steps:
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
                tasks.append(counted(read_block, self.pages[outer[0]], inner, outer, file))
        yield tasks
        if self.is_linked:
            yield [counted(shape, batch, then=self.measures.update) for batch in self._outdated()]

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
        self.measures = {
            int(neuron): each for neuron, each in read_json(places.cache / MEASURES, LARGEST_RECORD).items()
        }

    def _outdated(self) -> Iterator[dict[int, tuple[str, list[Piece]]]]:
        """Batches of the chosen neurons whose files are missing or of other cells. It removes the latter."""
        pieces: dict[int, list[Piece]] = {}
        hashes: dict[int, list[int]] = {}
        voxels: dict[int, int] = {}
        for file in self.blocks:
            ids, starts, own, counts = (a.tolist() for a in _load(file, "ids", "starts", "hashes", "voxels"))
            for row, neuron in enumerate(ids):
                pieces.setdefault(neuron, []).append((file, starts[row], starts[row + 1]))
                hashes.setdefault(neuron, []).append(own[row])
                voxels[neuron] = voxels.get(neuron, 0) + counts[row]
        keys = {neuron: digest(each) for neuron, each in hashes.items()}
        self.measures = {
            neuron: each
            for neuron, each in self.measures.items()
            if each[0] == keys.get(neuron) and all(map(Path.exists, self.places.files_of(neuron)))
        }
        self.remember()
        self.places.remove_shapes(self.measures)
        batch, cells, size = {}, 0, float(np.prod(self.frame.voxel)) / 1e9
        for neuron in sorted(pieces.keys() - self.measures.keys(), key=lambda each: -voxels[each]):
            if self.chooses(neuron, voxels[neuron] * size):
                batch[neuron] = keys[neuron], pieces[neuron]
                if (cells := cells + sum(stop - start for _, start, stop in pieces[neuron])) > BATCH:
                    yield batch
                    batch, cells = {}, 0
        if batch:
            yield batch


def copy_image(places: Places, frame: Frame, pages: Pages, box: Box, mark: Path) -> None:
    """Where there is no raw image, the map takes its place."""
    folder = places.volume(precomputed.IMAGE)
    voxels = np.zeros(shape_of(box), json.loads((folder / "info").read_bytes())["data_type"])
    for plane, page in zip(voxels, pages, strict=True):
        if page and not page.failed:
            image = page.section.image
            plane[:] = (
                image.stack.read(image.z, box[1:]) if image else ~page.project.boundaries(page.z, box[1:])
            )
    precomputed.write_block(folder, corner_of(box), voxels)
    mark.touch()


def read_block(places: Places, frame: Frame, pages: Pages, inner: Box, outer: Box, file: Path) -> None:
    """Copies its labels, and keeps its cells and contacts."""
    labels, present = np.zeros(shape_of(outer), np.int32), [page for page in pages if page]
    for plane, page in zip(labels, pages, strict=True):
        if page:
            plane[:] = (lookup := page.lookup).ids[page.project.profiles(page.z, outer[1:], lookup)]
    own, folder = labels[*map(slice, shape_of(inner))], places.volume(precomputed.NEURONS)
    public = np.zeros(own.shape, json.loads((folder / "info").read_bytes())["data_type"])
    for plane, ids, page in zip(public, own, pages, strict=False):
        plane[:] = page.project.public_ids(ids) if page else 0
    precomputed.write_block(folder, corner_of(inner), public)
    del public

    def named(ids: np.ndarray) -> np.ndarray:
        return (present[0].project.public_ids(ids) if present else ids).astype(np.uint64)

    if present and not present[0].project.linked:
        labels = own = labels[:0]
    found, cell = contacts_in(labels, own.shape, frame.voxel), cell_for(frame.voxel)
    found = replace(found, pairs=np.sort(named(found.pairs)), points=found.points + corner_of(inner))
    corner, margins = np.divmod(corner_of(inner), cell)  # a cell may straddle two blocks
    own = np.pad(own, [(margin, 0) for margin in margins])
    ids, cells, counts = count_cells(own, cell)
    ids, starts = np.unique(ids, return_index=True)
    rows = [*map(slice, starts, [*starts[1:], len(cells)])]
    hashes = (hashlib.sha256(b"".join(map(bytes, (corner, cells[r], counts[r])))).digest() for r in rows)
    arrays = vars(found) | {"corner": corner, "grid": np.array(grid_of(own.shape, cell))}
    arrays |= {"cells": cells, "counts": counts, "ids": named(ids), "starts": np.append(starts, len(cells))}
    arrays["hashes"] = np.frombuffer(b"".join(each[:8] for each in hashes), np.int64)
    arrays["voxels"] = np.array([counts[r].sum(dtype=np.int64) for r in rows], np.int64)
    with atomic(file) as written:
        written.write(safetensors.numpy.save({name: np.ascontiguousarray(a) for name, a in arrays.items()}))


def shape(places: Places, frame: Frame, batch: dict[int, tuple[str, list[Piece]]]) -> dict[int, list[Any]]:
    """Writes each neuron's files, and returns its hash, its surface in µm² and its cable in µm."""
    measures = {}
    for neuron, (key, pieces) in batch.items():
        body = Body.of([*map(_cells_of, pieces)], cell_for(frame.voxel), frame.voxel)
        mesh = mesh_of(body)
        skeleton = skeleton_of(body, mesh)
        contents = [shape_files.ply(mesh, frame.origin), shape_files.swc(skeleton, frame.origin)]
        contents += precomputed.encoded(neuron, mesh, skeleton, frame)
        for path, content in zip(places.files_of(neuron), contents, strict=True):
            path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(path, places.cache, flushed=False) as file:
                file.write(content)
        measures[neuron] = [key, mesh.area / 1e6, skeleton.cable / 1e3]
    return measures


def _cells_of(piece: Piece) -> tuple[np.ndarray, np.ndarray]:
    file, start, stop = piece
    with safe_open(file, "np") as saved:
        cells, counts = (saved.get_slice(name)[start:stop] for name in ("cells", "counts"))
        places = np.column_stack(np.unravel_index(cells, saved.get_tensor("grid").tolist()))
        return places + saved.get_tensor("corner"), counts


def _load(file: Path, *names: str) -> list[np.ndarray]:
    with safe_open(file, "np") as saved:
        return [*map(saved.get_tensor, names)]
