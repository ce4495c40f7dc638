"""A result in Neuroglancer's precomputed format. Each file is made from the project when it is asked for."""

import functools
import json
import re
from dataclasses import replace
from typing import Any

import numpy as np

from stc.api.neurons import listed, surface_at
from stc.api.team import Team, View
from stc.export import precomputed
from stc.export.annotations import PARTNERS, SYNAPSES, synapse_files
from stc.export.precomputed import IMAGE, MESHES, MITOCHONDRIA, NEURONS, TABLE

CHUNK = 512  # px
SHOWN = 8  # neurons whose meshes are shown at first
PANEL = 800  # px of the screen that the section is to fill
KEPT_MESHES = 256
BOX = re.compile(r"(\d+)/(-?\d+)-(-?\d+)_(-?\d+)-(-?\d+)_(-?\d+)-(-?\d+)")  # a level; then x, y and z


class Volumes:
    def __init__(self, team: Team) -> None:
        self._team, session = team, team.session
        height, width = session.proofreader.shape
        self.frame = replace(session.frame, shape=(len(session.sections), height, width))
        self.stem, self.is_linked = session.finished.series.stem, session.proofreader.linked
        self.name = session.finished.series.name
        self._stacks = {name: levels[0] for name, levels in session.layers().items()}
        self._image = self._stacks["image"]
        step = max(max(self.frame.shape[1:]) // 512, 1)
        self._low, self._high = np.percentile(
            self._image[:, ::step, ::step][len(self._image) // 2], [0.1, 99.9]
        )
        self._types = {IMAGE: np.dtype(np.uint8), NEURONS: session.proofreader.label_type}
        if MITOCHONDRIA in self._stacks:
            self._types[MITOCHONDRIA] = np.dtype(np.uint8)
        self.neurons = functools.lru_cache(2)(self._neurons)
        self.synapses = functools.lru_cache(2)(lambda view: view.proofreader.synapses().accepted)
        self._lines = functools.lru_cache(1)(self._synapse_files)
        self._labels = functools.lru_cache(1)(lambda view: view.proofreader.labels)
        self._meshes: dict[tuple[int, str], bytes] = {}

    def file(self, kind: str, name: str) -> bytes | None:
        """Returns the content of a file of the image, the neurons, the mitochondria or the synapses."""
        view = self._team.view
        if kind == SYNAPSES:
            return self._lines(view).get(name) if self.is_linked else None
        if kind not in self._types:
            return None
        if name == "info":
            return json.dumps(self._info(kind)).encode()
        if box := BOX.fullmatch(name):
            return self._chunk(view, kind, *map(int, box.groups()))
        if kind != NEURONS or not self.is_linked:
            return None
        if name == f"{MESHES}/info":
            return b'{"@type": "neuroglancer_legacy_mesh"}'
        if name == f"{TABLE}/info":
            rows = [{"id": n.id, "voxels": n.size, **vars(n.notes)} for n in self.neurons(view, 0).values()]
            return json.dumps(precomputed.table_of(rows, sizes=())).encode()
        found = re.fullmatch(rf"{MESHES}/(\d{{1,20}})({precomputed.MANIFEST}|\.bin)", name)
        if not found or int(found[1]) not in self.neurons(view, 0):
            return None
        return (
            self._mesh(view, int(found[1])) if found[2] == ".bin" else precomputed.manifest_of(int(found[1]))
        )

    def state(self, address: str) -> dict[str, Any]:
        """Returns Neuroglancer's first view: the middle section, with the largest neurons in 3D."""
        url, frame = f"precomputed://{address}", self.frame
        largest = (
            sorted(self.neurons(self._team.view, 0).values(), key=lambda n: -n.size)[:SHOWN]
            if self.is_linked
            else []
        )
        neurons = {
            "segments": [str(each.id) for each in largest],
            "notSelectedAlpha": 0.15,
            "tab": "segments",
        }
        layers = [
            {"type": "image", "name": IMAGE, "source": f"{url}/{IMAGE}"},
            {"type": "segmentation", "name": NEURONS, "source": f"{url}/{NEURONS}", **neurons},
        ]
        if MITOCHONDRIA in self._types:
            layers.append(
                {
                    "type": "segmentation",
                    "name": MITOCHONDRIA,
                    "source": f"{url}/{MITOCHONDRIA}",
                    "visible": False,
                }
            )
        if self.is_linked:
            related = {
                "linkedSegmentationLayer": dict.fromkeys(PARTNERS, NEURONS),
                "filterBySegmentation": PARTNERS,
            }
            layers.append(
                {
                    "type": "annotation",
                    "name": SYNAPSES,
                    "source": f"{url}/{SYNAPSES}",
                    "annotationColor": "#ff3b30",
                    **related,
                }
            )
        widths = np.multiply(frame.shape, frame.voxel) / min(
            frame.voxel
        )  # its scales count in the finest step
        return {
            "dimensions": {
                axis: [size / 1e9, "m"] for axis, size in zip("xyz", frame.voxel[::-1], strict=True)
            },
            "position": (precomputed.offset_of(frame) + np.array(frame.shape) // 2 + 0.5)[::-1].tolist(),
            "crossSectionScale": float(widths[1:].max()) / PANEL,
            "projectionScale": 1.5 * float(np.linalg.norm(widths)),
            "projectionOrientation": [0.42, 0.17, -0.08, 0.89],
            "layers": layers,
            "layout": "xy-3d" if largest else "xy",
            "showSlices": False,
            "showAxisLines": False,
            "selectedLayer": {"layer": NEURONS, "visible": self.is_linked},
        }

    def _neurons(self, view: View, page: int) -> dict[int, Any]:
        return {
            each.id: each for each in listed(view.proofreader, self._team.session.sections[page], self.frame)
        }

    def _info(self, kind: str) -> dict[str, Any]:
        info = precomputed.info_of(self.frame, self._types[kind], kind)
        for level, scale in enumerate(info["scales"]):
            scale.pop("compressed_segmentation_block_size", None)
            scale |= {"key": str(level), "encoding": "raw", "chunk_sizes": [[CHUNK, CHUNK, 1]]}
        return info | ({MESHES: MESHES, TABLE: TABLE} if kind == NEURONS and self.is_linked else {})

    def _chunk(self, view: View, kind: str, level: int, *ends: int) -> bytes | None:
        scales = self._info(kind)["scales"]
        if level >= len(scales):
            return None
        (x, y, z), stops = (np.reshape(ends, (3, 2)) - np.c_[scales[level]["voxel_offset"]]).T.tolist()
        size = np.subtract(stops, (x, y, z))
        if (
            min(x, y, z) < 0
            or size.min() < 1
            or (size > (CHUNK, CHUNK, 1)).any()
            or np.greater(stops, scales[level]["size"]).any()
        ):
            return None
        stack = (
            replace(self._stacks["labels"], read=self._labels(view))
            if kind == NEURONS
            else self._stacks[kind]
        )
        pixels = stack[:, :: 2**level, :: 2**level][z, y : stops[1], x : stops[0]]
        if kind == IMAGE:
            pixels = ((pixels - self._low) * (255 / max(self._high - self._low, 1e-9))).clip(0, 255)
        return pixels.astype(self._types[kind].newbyteorder("<")).tobytes()

    def _mesh(self, view: View, neuron: int) -> bytes:
        point = self.neurons(view, 0)[neuron].point
        if (key := (neuron, view.proofreader.past_of(point))) not in self._meshes:
            mesh = surface_at(view.proofreader, point, self.frame)
            vertices = (
                (mesh.vertices + precomputed.offset_of(self.frame) + 0.5) * self.frame.voxel
                if mesh
                else np.zeros((0, 3))
            )
            parts: Any = (
                (len(vertices), "<u4"),
                (vertices[:, ::-1], "<f4"),
                (mesh.faces if mesh else [], "<u4"),
            )
            self._meshes = dict([*self._meshes.items()][-KEPT_MESHES:]) | {key: precomputed.packed(*parts)}
        return self._meshes[key]

    def _synapse_files(self, view: View) -> dict[str, bytes]:
        found, project = self.synapses(view), view.proofreader.volume.project
        return synapse_files(
            found.ids, found.points, project.public_ids(found.neurons), found.scores, self.frame
        )
