"""Neuroglancer's precomputed volumes, also with the packed chunks that CloudVolume writes on disk."""

import gzip
import itertools
import re
import zlib
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path, PurePosixPath
from typing import Any

import imagecodecs
import numpy as np

from stc.errors import InputError
from stc.io.readers import volumes
from stc.io.rulers import CORNER, Ruler, counted_from, ruler
from stc.io.source import Index, Source, no_such_array, unknown_codec
from stc.io.stores import some_names
from stc.io.texts import read_object

_ENCODINGS = ("raw", "jpeg", "png", "compressed_segmentation")  # those that tensorstore decodes
# By the suffix that CloudVolume adds to the name of a chunk.
_PACKINGS = {".gz": "gzip", ".br": "brotli", ".zstd": "zstd", ".xz": "lzma", ".bz2": "bz2"}
_CHUNK_NAME = re.compile("_".join([r"(-?[0-9]+)--?[0-9]+"] * 3))


@dataclass(frozen=True)
class _Chunks:
    """The files of a level that is not sharded. All triples run x, y, z."""

    folder: Path
    offset: list[int]
    size: list[int]
    sides: list[int]

    def name(self, corner: Iterable[int]) -> str:
        """Of the chunk that begins at `corner`, which counts from the first voxel."""
        spans = zip(corner, self.sides, self.size, self.offset, strict=True)
        return "_".join(f"{shift + at}-{shift + min(at + side, size)}" for at, side, size, shift in spans)

    def load(self, name: str) -> bytes | None:
        """None for a chunk that was never written."""
        if (self.folder / name).exists():
            stored = (self.folder / name).read_bytes()
            with suppress(OSError, EOFError, zlib.error):  # a copy from a bucket is packed without saying so
                return gzip.decompress(stored)
            return stored
        for suffix, codec in _PACKINGS.items():
            if (file := self.folder / f"{name}{suffix}").exists():
                decode = gzip.decompress if codec == "gzip" else getattr(imagecodecs, f"{codec}_decode")
                return bytes(decode(file.read_bytes()))
        return None

    def check_names(self, files: set[str]) -> bool:
        """Whether any chunk is there. Refuses a file that holds what would otherwise be read as zeros."""
        found = False
        for file in files:
            if match := _CHUNK_NAME.match(file):
                start = [int(at) - shift for at, shift in zip(match.groups(), self.offset, strict=True)]
                if not all(0 <= at < size for at, size in zip(start, self.size, strict=True)):
                    continue
                name = self.name(at - at % side for at, side in zip(start, self.sides, strict=True))
                if not any((self.folder / (name + suffix)).exists() for suffix in ("", *_PACKINGS)):
                    raise InputError(
                        f"has the chunk {self.folder.name}/{file} where its info implies {name}. "
                        "Unpack or rename the chunks, or correct the info."
                    )
                found = True
        return found


def open_source(path: Path, inner: str) -> Source:
    info = read_object(path / "info")
    inner, scale = level_of(info, inner)
    folder = (path / inner).resolve()
    spec = spec_of(info, scale, volumes.local_folder(folder.parent), folder.name)
    array = volumes.open_array(spec)
    files = some_names(folder)
    if scale.get("sharding"):
        read, has_chunks = partial(volumes.read_window, spec), _check_shards(folder, files)
    else:
        chunks = _Chunks(folder, scale["voxel_offset"], scale["size"], scale["chunk_sizes"][0])
        read, has_chunks = partial(_read_chunks, spec, chunks), chunks.check_names(files)
    if not has_chunks:
        others = [str(path / key) for key in _levels(info) if key != inner and some_names(path / key)]
        raise volumes.no_chunks(inner, others)
    return replace(source_of(array, read, scale), inner=inner)


def _levels(info: dict[str, Any]) -> dict[str, dict[str, Any]]:
    return {str(PurePosixPath(scale["key"])): scale for scale in info["scales"]}


def level_of(info: dict[str, Any], key: str) -> tuple[str, dict[str, Any]]:
    """Returns the key and the description of that level, or without a key of the finest."""
    levels = _levels(info)
    key = key or min(levels, key=lambda each: np.prod(levels[each]["resolution"]))
    if key not in levels:
        raise no_such_array(key, dict.fromkeys(levels, ()))
    return key, {"voxel_offset": [0, 0, 0], **levels[key]}


def source_of(array: Any, read: Callable[[Index], np.ndarray], scale: dict[str, Any]) -> Source:
    stated = zip(scale["resolution"], scale["voxel_offset"], strict=True)
    rulers = counted_from(CORNER, (ruler(step, "nm").starting_at(voxels) for step, voxels in stated))
    dtype, along = array.dtype.numpy_dtype, (Ruler(), *rulers[::-1])
    return Source(array.shape, dtype, read, "czyx", along, offset_in_voxels=True)


def spec_of(info: dict[str, Any], scale: dict[str, Any], kvstore: dict[str, Any], key: str) -> dict[str, Any]:
    encoding = scale["encoding"].lower()
    if encoding not in _ENCODINGS:
        raise unknown_codec(encoding)
    keys = ["size", "voxel_offset", "resolution", "sharding"]
    keys += ["compressed_segmentation_block_size"] * (encoding == "compressed_segmentation")
    level = {"key": key, "encoding": encoding, "chunk_size": scale["chunk_sizes"][0]}
    return {
        "driver": "neuroglancer_precomputed",
        "kvstore": kvstore,
        "multiscale_metadata": {"type": "image", **{key: info[key] for key in ("data_type", "num_channels")}},
        "scale_metadata": level | {key: scale[key] for key in keys if scale.get(key)},
    }


def _check_shards(folder: Path, files: set[str]) -> bool:
    """Whether any shard is there. Shards are read in parts, so they cannot be packed as a whole."""
    for file in sorted(files):
        if ".shard." in file and not (folder / (file.partition(".shard.")[0] + ".shard")).exists():
            raise InputError(f"has the packed or renamed shard {file}. Unpack it.")
    return any(file.endswith(".shard") for file in files)


def _read_chunks(spec: dict[str, Any], chunks: _Chunks, index: Index) -> np.ndarray:
    """tensorstore takes a packed chunk for an absent one, so each is unpacked and handed over in memory."""
    array = volumes.open_array({**spec, "kvstore": {"driver": "memory"}})
    pixels = np.zeros([cut.stop - cut.start for cut in index], array.dtype.numpy_dtype)
    if not pixels.size:
        return pixels
    window = list(zip(index[:0:-1], chunks.sides, strict=True))
    for corner in itertools.product(*(range(c.start - c.start % side, c.stop, side) for c, side in window)):
        name = chunks.name(corner)
        if (stored := chunks.load(name)) is None:
            continue
        inside: list[slice] = []
        target: list[slice] = []
        for at, (cut, side) in zip(corner, window, strict=True):
            start, stop = max(at, cut.start), min(at + side, cut.stop)
            inside.insert(0, slice(start, stop))
            target.insert(0, slice(start - cut.start, stop - cut.start))
        key = f"{chunks.folder.name}/{name}"
        array.kvstore[key] = stored
        pixels[:, *target] = array[index[0], *inside].read().result()
        del array.kvstore[key]
    return pixels
