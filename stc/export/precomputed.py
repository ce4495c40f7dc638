"""Neuroglancer's precomputed format: volumes with their pyramids, meshes, skeletons and the table of neurons.

It counts x first, and from the corner of a voxel.
"""

import json
import math
import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from stc.export import multiscale
from stc.export.placement import Frame
from stc.io.readers.volumes import local_folder
from stc.io.writers import pyramid_levels, write_json
from stc.shapes.meshes import Mesh
from stc.shapes.skeletons import Skeleton

IMAGE, NEURONS, MITOCHONDRIA = "image", "neurons", "mitochondria"
MESHES, SKELETONS, TABLE = "mesh", "skeletons", "segment_properties"
BLOCK = (16, 1024, 1024)  # what is written at a time: whole chunks of every level
CHUNK, MOST_LEVELS = 128, 6
MANIFEST = ":0"  # ends the name of a served mesh's list of files
# One thread, as each worker has one core; and no flush to the disk for each of thousands of chunks.
CONTEXT = {"data_copy_concurrency": {"limit": 1}, "file_io_sync": False}


def offset_of(frame: Frame) -> list[int]:
    """In whole voxels, along z, y and x."""
    return [math.floor(start / step + 1e-3) for start, step in zip(frame.origin, frame.voxel, strict=True)]


def info_of(frame: Frame, dtype: np.dtype, kind: str, has_shapes: bool = False) -> dict[str, Any]:
    levels = min(pyramid_levels(frame.shape), MOST_LEVELS)
    compressed = {"encoding": "compressed_segmentation", "compressed_segmentation_block_size": [8, 8, 8]}
    scales = []
    for level in range(levels):
        factors, side = np.array([2**level, 2**level, 1]), min(CHUNK, BLOCK[1] // 2**level)
        resolution = (frame.voxel[::-1] * factors).tolist()
        scale = {
            "key": "_".join(f"{each:g}" for each in resolution),
            "resolution": resolution,
            "size": (-(-np.array(frame.shape[::-1]) // factors)).tolist(),
            "voxel_offset": (offset_of(frame)[::-1] // factors).tolist(),
            "chunk_sizes": [[side, side, BLOCK[0]]],
        }
        scales.append(scale | (compressed if kind == NEURONS else {"encoding": "raw"}))
    return {
        "@type": "neuroglancer_multiscale_volume",
        "type": "image" if kind == IMAGE else "segmentation",
        "data_type": dtype.name,
        "num_channels": 1,
        "scales": scales,
    } | {name: name for name in (MESHES, SKELETONS, TABLE) if has_shapes}


def create(folder: Path, info: dict[str, Any], scratch: Path) -> None:
    """Its descriptions, without any chunk or shape."""
    radius = {"id": "radius", "data_type": "float32", "num_components": 1}
    skeletons = {"transform": np.eye(3, 4).ravel().tolist(), "vertex_attributes": [radius]}
    described = {"": info}
    if MESHES in info:
        described[MESHES] = multiscale.INFO
        described[SKELETONS] = {"@type": "neuroglancer_skeletons", **skeletons}
    for name, content in described.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        write_json(folder / name / "info", content, scratch)


def opened(folder: Path, level: int) -> Any:
    """One level as a tensorstore along z, y and x, counted from 0."""
    import tensorstore

    spec = {
        "driver": "neuroglancer_precomputed",
        "kvstore": local_folder(folder),
        "scale_index": level,
        "store_data_equal_to_fill_value": True,  # cloud-volume refuses an absent chunk
        "context": CONTEXT,
    }
    return tensorstore.open(spec).result().T[0].translate_to[0]


def write_block(folder: Path, corner: Sequence[int], voxels: np.ndarray) -> None:
    """Into every level. Labels take every second voxel of the level below, and an image the mean."""
    info = json.loads((folder / "info").read_bytes())
    for level in range(len(info["scales"])):
        if level:
            voxels = voxels[:, ::2, ::2] if info["type"] == "segmentation" else _halved(voxels)
        z, y, x = corner[0], corner[1] >> level, corner[2] >> level
        depth, height, width = voxels.shape
        try:
            opened(folder, level)[z : z + depth, y : y + height, x : x + width].write(voxels).result()
        except ValueError as error:  # tensorstore's, also for a full disk
            if not (code := re.search(r"os_error_code='(\d+)'|OS error (\d+)", str(error))):
                raise
            number = int(code[1] or code[2])
            raise OSError(number, os.strerror(number), str(folder)) from error


def _halved(voxels: np.ndarray) -> np.ndarray:
    even = np.pad(voxels, [(0, 0), *((0, side % 2) for side in voxels.shape[1:])], "edge")
    mean = sum(even[:, y::2, x::2].astype(np.float32) for y in (0, 1) for x in (0, 1)) / 4
    return (mean if voxels.dtype.kind == "f" else np.rint(mean)).astype(voxels.dtype)  # type: ignore[union-attr]


def files_of(neuron: int) -> list[str]:
    """Those of its shapes, within the volume's folder."""
    return [f"{MESHES}/{neuron}", f"{MESHES}/{neuron}.index", f"{SKELETONS}/{neuron}"]


def manifest_of(neuron: int) -> bytes:
    return json.dumps({"fragments": [f"{neuron}.bin"]}).encode()


def packed(*parts: tuple[Any, str]) -> bytes:
    """Joins arrays, each given with its type."""
    return b"".join(np.asarray(values, dtype).tobytes() for values, dtype in parts)


def encoded(mesh: Mesh, skeleton: Skeleton, frame: Frame) -> list[bytes]:
    """The content of each of `files_of`."""
    origin = (np.array(offset_of(frame)) + 0.5) * frame.voxel
    surface, line = ((each.vertices + origin)[:, ::-1] for each in (mesh, skeleton))
    counts = len(line), len(skeleton.edges)
    return [
        *multiscale.encoded(surface, mesh.faces),
        packed((counts, "<u4"), (line, "<f4"), (skeleton.edges, "<u4"), (skeleton.radii, "<f4")),
    ]


def table_of(
    rows: Sequence[Mapping[str, Any]], sizes: Sequence[str] = ("volume_um3", "cable_um", "voxels")
) -> dict[str, Any]:
    """From the rows of neurons.csv, the largest first. A type and "finished" become tags to search by."""
    rows = sorted(rows, key=lambda row: -row["voxels"])
    own = [{re.sub(r"[\s#]+", "_", row["type"].lower()), "finished" * row["finished"]} - {""} for row in rows]
    tags = sorted(set().union(*own))
    properties: list[dict[str, Any]] = [{"id": "name", "type": "label", "values": [r["name"] for r in rows]}]
    if tags:
        values = [sorted(map(tags.index, each)) for each in own]
        properties.append({"id": "tags", "type": "tags", "tags": tags, "values": values})
    for key in sizes:
        if any(numbers := [float(row[key] or 0) for row in rows]):
            properties.append({"id": key, "type": "number", "data_type": "float32", "values": numbers})
    inline = {"ids": [str(row["id"]) for row in rows], "properties": properties}
    return {"@type": "neuroglancer_segment_properties", "inline": inline}
