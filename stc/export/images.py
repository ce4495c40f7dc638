"""The tasks that write a file's images from its sections."""

import hashlib
import itertools
import tempfile
from bisect import bisect
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stc.fragments.drawing import MARGIN
from stc.io import writers
from stc.io.rulers import Ruler
from stc.project.plan import Section
from stc.project.project import Lookup, Project
from stc.project.store import Store
from stc.volume.blocking import blocks
from stc.volume.boxes import Box, Window, box_at, grown, overlap, shape_of, whole


@dataclass(frozen=True)
class Layer:
    """One section of a solved project, as it is exported."""

    project: Project
    z: int
    section: Section
    unfinished: Store  # what its tiles have left
    facts: Store  # what follows from the solution and the corrections

    @property
    def failed(self) -> bool:
        return self.z in self.project.failed

    @property
    def lookup(self) -> Lookup:
        if self.facts.has(name := f"{self.z}.lookup.npz"):
            return Lookup.from_arrays(self.facts.load(name))
        return self.project.lookup(self.z)

    @property
    def signature(self) -> str:
        """Changes with its labels."""
        return self._hash(self.lookup.arrays().values())

    def signature_in(self, window: Window, lookup: Lookup) -> str:
        """Changes with the labels in the tiles at a window, however their profiles are numbered."""
        tiles, firsts, outer = (
            self.project.plan(self.z).tiles,
            self.project.firsts(self.z),
            grown(window, MARGIN),
        )
        near = (
            slice(max(bisect(cuts, side.start) - 1, 0), bisect(cuts, side.stop))
            for cuts, side in zip(tiles.cuts, outer, strict=True)
        )
        numbers = [
            np.arange(*firsts[n : n + 2]) + 1 for n in np.arange(len(tiles)).reshape(tiles.counts)[*near].flat
        ]
        paints = [
            p for p in lookup.paints if min(shape_of(overlap(box_at(p.corner, p.picture.shape), outer))) > 0
        ]
        profiles = lookup.profiles[
            np.concatenate([[0], *numbers, *(p.picture[p.picture > 0] for p in paints)])
        ]
        _, first, inverse = np.unique(profiles, return_index=True, return_inverse=True)
        return self._hash(Lookup(first[inverse], lookup.ids[profiles], paints).arrays().values())

    def _hash(self, arrays: Iterable[np.ndarray]) -> str:
        state = hashlib.sha256((self.project.folder_of("solution") + self.project.renaming).encode())
        for array in arrays:
            state.update(str(array.shape).encode() + array.astype(np.int64).tobytes())
        return state.hexdigest()[:20]

    def probabilities(self, window: Window) -> np.ndarray:
        def of_tile(tile: int) -> np.ndarray:
            return self.unfinished.load(f"tiles/{self.z}-{tile}.npz", "probabilities")["probabilities"]

        return self.project.plan(self.z).tiles.assemble(window, of_tile, np.float32)


def write_tiffs(
    targets: dict[str, tuple[np.dtype, Path]],
    layers: list[Layer],
    shape: tuple[int, ...],
    rulers: list[Ruler],
    scratch: Path,
) -> None:
    """Writes each kind of image. The membranes wait on disk, so that the labels are drawn only once."""
    windows = blocks(whole(shape), writers.tiff_block(shape))

    def squares(kind: str, dtype: np.dtype) -> Iterator[np.ndarray]:
        if kind == "membranes" and "labels" in targets:
            waiting.seek(0)
            for window in windows * len(layers):
                yield np.unpackbits(np.load(waiting), 1, shape_of(window)[1]) * np.uint8(255)
            return
        for _, pixels in itertools.chain(*(_read(kind, dtype, layer, windows) for layer in layers)):
            if kind == "labels":
                np.save(waiting, np.packbits(pixels == 0, 1))
            yield pixels

    with tempfile.TemporaryFile(dir=scratch) as waiting:
        for kind, (dtype, target) in sorted(targets.items()):  # the labels come before the membranes
            with writers.atomic(target, scratch) as file:
                writers.write_tiff(file, squares(kind, dtype), shape, dtype, rulers)


def write_band(kind: str, dtype: np.dtype, layers: list[Layer], band: Box, image: Path, mark: Path) -> None:
    """Writes one row of Zarr chunks, which holds these layers, and leaves `mark` to say so."""
    windows = blocks(band[1:], writers.write_shape(layers[0].project.isotropic)[1])
    rows = zip(*(_read(kind, dtype, layer, windows) for layer in layers), strict=True)
    boxes = (((band[0], *row[0][0]), np.stack([pixels for _, pixels in row])) for row in rows)
    writers.write_chunks(image, boxes)
    mark.touch()


def write_level(image: Path, level: int, first: int, isotropic: bool, mark: Path) -> None:
    writers.fill_level(image, level, first, isotropic)
    mark.touch()


def image_type(layers: list[Layer]) -> np.dtype:
    """That of the raw images, but for the wide ones that Neuroglancer lacks."""
    corner = slice(0, 1), slice(0, 1)
    images = filter(None, (layer.section.image for layer in layers if not layer.failed))
    of_files = {image.stack: image.z for image in images}
    dtype = np.result_type(*{stack.read(z, corner).dtype for stack, z in of_files.items()})
    return dtype if dtype.kind in "iu" and dtype.itemsize <= 4 else np.dtype(np.float32)


def _read(
    kind: str, dtype: np.dtype, layer: Layer, windows: list[Window]
) -> Iterator[tuple[Window, np.ndarray]]:
    lookup, image = layer.lookup, layer.section.image
    for window in windows:
        if kind in ("labels", "membranes"):
            labels = layer.project.labels(layer.z, window, lookup)
            yield window, labels.astype(dtype) if kind == "labels" else (labels == 0) * np.uint8(255)
        elif kind == "probabilities":
            yield window, layer.probabilities(window)
        elif image and not layer.failed:
            yield window, image.stack.read(image.z, window)
        else:
            yield window, np.zeros(shape_of(window), dtype)
