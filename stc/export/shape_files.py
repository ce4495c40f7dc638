"""A neuron's files: where they lie, its mesh as PLY and its skeleton as SWC, in nm along x, y and z."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from stc.export import precomputed
from stc.shapes.meshes import Mesh
from stc.shapes.skeletons import ROOT, Skeleton

MESHES, SKELETONS, PRECOMPUTED = "meshes", "skeletons", "precomputed"
PLY_HEADER = """\
ply
format binary_little_endian 1.0
comment unit nm
element vertex {}
property float x
property float y
property float z
element face {}
property list uchar int vertex_indices
end_header
"""
SWC_HEADER = "# id type x y z radius parent\n# unit nm\n"
UNDEFINED, SOMA = 0, 1  # the types of nodes


@dataclass(frozen=True)
class ShapePaths:
    """Where a volume's files lie."""

    result: Path
    stem: str
    cache: Path

    def volume(self, kind: str) -> Path:
        return self.result / PRECOMPUTED / self.stem / kind

    def files_of(self, neuron: int) -> list[Path]:
        mesh, skeleton = (self.result / kind / self.stem for kind in (MESHES, SKELETONS))
        for_viewers = (self.volume(precomputed.NEURONS) / name for name in precomputed.files_of(neuron))
        return [mesh / f"{neuron}.ply", skeleton / f"{neuron}.swc", *for_viewers]

    def remove_shapes(self, kept: Collection[int] = ()) -> None:
        """Other files in those folders are the user's."""
        names = (path.name for each in self.files_of(0) for path in each.parent.glob("[0-9]*"))
        numbers = {name.partition(".")[0] for name in names}
        for neuron in {int(number) for number in numbers if number.isdecimal()}.difference(kept):
            for path in self.files_of(neuron):
                path.unlink(missing_ok=True)


def ply(mesh: Mesh, origin: Sequence[float]) -> bytes:
    faces = np.empty(len(mesh.faces), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, mesh.faces
    vertices = (mesh.vertices + origin)[:, ::-1].astype("<f4")
    return PLY_HEADER.format(len(vertices), len(faces)).encode() + vertices.tobytes() + faces.tobytes()


def swc(skeleton: Skeleton, origin: Sequence[float]) -> bytes:
    parents = np.where(skeleton.parents == ROOT, -1, skeleton.parents + 1).tolist()
    types = np.where(skeleton.is_soma, SOMA, UNDEFINED).tolist()
    nodes = zip(types, (skeleton.vertices + origin).tolist(), skeleton.radii.tolist(), parents, strict=True)
    lines = (
        f"{number} {kind} {x:.1f} {y:.1f} {z:.1f} {radius:.1f} {parent}\n"
        for number, (kind, (z, y, x), radius, parent) in enumerate(nodes, 1)
    )
    return (SWC_HEADER + "".join(lines)).encode()
