"""The largest neurons of a volume as coarse meshes, which the report draws in 3D."""

import base64
import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from stc.export.placement import frame_of
from stc.export.report.pictures import colour_of
from stc.export.tables import Exported
from stc.shapes.meshes import mesh_of
from stc.shapes.runs import runs_of
from stc.shapes.solids import Solid

SHOWN = 8
CELLS = 80  # along the volume's longest side
STEPS = 2**16 - 1  # of a coordinate


def largest_of(volume: Exported, neurons: Sequence[dict[str, Any]]) -> dict[str, Any] | None:
    """From the thumbnails of its sections, and its rows of neurons.csv."""
    project = volume.layers[0].project
    frame = frame_of(volume.series, project.pixel_size)
    extent = np.multiply(frame.shape, frame.voxel)
    if len(volume.layers) < 2 or not neurons:
        return None
    first = next(filter(None, (volume.facts(z, "thumbnail") for z in range(len(volume.layers)))))
    side, stride = extent.max() / CELLS, int(first["thumbnail_stride"])
    step = max(math.floor(side / 2 / frame.voxel[0]), 1)
    ids = np.zeros((len(frame.pages[::step]), *first["thumbnail"].shape), np.int64)
    for plane, z in zip(ids, frame.pages[::step], strict=True):
        plane[:] = 0 if z is None else volume.facts(z, "thumbnail").get("thumbnail", 0)
    voxel = np.multiply(frame.voxel, (step, stride, stride))
    labels, runs = runs_of(ids, (0, 0, 0), ids.shape)
    public = project.public_ids(labels)
    solids = []
    for row in sorted(neurons, key=lambda row: -row["voxels"])[:SHOWN]:
        if (own := public == row["id"]).any():
            mesh = mesh_of(Solid(runs[own], ids.shape, voxel.tolist()), side)
            unit = (mesh.vertices - extent / 2)[:, ::-1] / np.linalg.norm(extent) + 0.5
            size = f"{row['volume_um3']:.3g} µm³" if row["volume_um3"] else f"{row['voxels']:,} voxels"
            solids.append(
                {
                    "name": " ".join(filter(None, [str(row["id"]), row.get("name"), row.get("type")])),
                    "size": size,
                    "colour": colour_of(int(labels[own][0])),
                    "vertices": _packed((unit.clip(0, 1) * STEPS).astype("<u2")),
                    "faces": _packed(mesh.faces.astype("<u2" if len(unit) <= STEPS else "<u4")),
                }
            )
    box = (extent[::-1] / np.linalg.norm(extent)).tolist()
    return {"title": f"{volume.series.name}: the largest neurons", "box": box, "solids": solids}


def _packed(numbers: np.ndarray) -> str:
    return base64.b64encode(numbers.tobytes()).decode()
