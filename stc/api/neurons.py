"""What the panel shows of whole neurons: their list, and the surface of the one that is picked."""

import math
from dataclasses import dataclass

from stc.export.placement import Frame
from stc.proofreading.corrections import Point
from stc.proofreading.neurons import sizes_of, solid_of
from stc.proofreading.notes import Notes
from stc.proofreading.proofreader import Proofreader
from stc.shapes.meshes import Mesh, mesh_of


@dataclass(frozen=True)
class Neuron:
    id: int
    size: float  # µm³ if the voxel size is known, else voxels; without the lines between its fragments
    point: Point
    notes: Notes


def listed(proofreader: Proofreader, z: int, frame: Frame) -> list[Neuron]:
    """Lists the neurons of the volume that holds a section. Without linking, that is the section alone."""
    edits, sections = proofreader.volume_at(z)
    ids, sizes, points = sizes_of(edits, [*sections])
    unit, notes = math.prod(frame.voxel) / 1e9 if frame.is_stated else 1, proofreader.notes(z)
    rows = zip(edits.project.public_ids(ids).tolist(), sizes.tolist(), points.tolist(), strict=True)
    return [Neuron(n, size * unit, (sections[z], y, x), notes.get(n, Notes())) for n, size, (z, y, x) in rows]


def surface_at(proofreader: Proofreader, point: Point, frame: Frame) -> Mesh | None:
    """Returns the mesh of the neuron at a point, in pages and pixels."""
    edits, sections = proofreader.volume_at(point[0])
    neuron = edits.neuron_near((proofreader.places[point[0]][1], *point[1:]))
    pages = {z: page for page, z in enumerate(proofreader.places)}
    if not (
        neuron and (solid := solid_of(edits, neuron, {n: pages[z] for n, z in sections.items()}, frame.voxel))
    ):
        return None
    mesh = mesh_of(solid)
    return Mesh(mesh.vertices / frame.voxel, mesh.faces)
