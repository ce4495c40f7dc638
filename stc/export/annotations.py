"""Synapses in Neuroglancer's precomputed format: lines that are related to both partners."""

import json
from collections import defaultdict

import numpy as np

from stc.export.placement import Frame
from stc.export.precomputed import offset_of

SYNAPSES, PARTNERS = "synapses", ("pre", "post")
LINE = np.dtype([("ends", "<f4", (2, 3)), ("score", "<f4")])


def synapse_files(
    ids: np.ndarray, ends: np.ndarray, neurons: np.ndarray, scores: np.ndarray, frame: Frame
) -> dict[str, bytes]:
    """Returns each file by its name. `ends` are (synapses, 2, 3): a page, y and x in each partner."""
    offset, lines = np.array(offset_of(frame)), np.zeros(len(ids), LINE)
    lines["ends"], lines["score"] = (ends + offset + 0.5)[..., ::-1], scores
    info = {
        "@type": "neuroglancer_annotations_v1",
        "dimensions": {axis: [size / 1e9, "m"] for axis, size in zip("xyz", frame.voxel[::-1], strict=True)},
        "lower_bound": offset[::-1].tolist(),
        "upper_bound": (offset + frame.shape)[::-1].tolist(),
        "annotation_type": "LINE",
        "properties": [{"id": "score", "type": "float32"}],
        "relationships": [{"id": name, "key": name} for name in PARTNERS],
        "by_id": {"key": "by_id"},
        "spatial": [
            {
                "key": "all",
                "grid_shape": [1, 1, 1],
                "chunk_size": frame.shape[::-1],
                "limit": max(len(ids), 1),
            }
        ],
    }

    def listed(rows: list[int]) -> bytes:
        return (
            np.array(len(rows), "<u8").tobytes() + lines[rows].tobytes() + ids[rows].astype("<u8").tobytes()
        )

    files, related = (
        {"info": json.dumps(info).encode(), "all/0_0_0": listed([*range(len(ids))])},
        defaultdict(list),
    )
    for row, (number, pair) in enumerate(zip(ids.tolist(), neurons.tolist(), strict=True)):
        partners = np.array([(1, neuron) for neuron in pair], [("count", "<u4"), ("id", "<u8")])
        files[f"by_id/{number}"] = lines[row].tobytes() + partners.tobytes()
        for name, neuron in zip(PARTNERS, pair, strict=True):
            related[f"{name}/{neuron}"].append(row)
    return files | {name: listed(rows) for name, rows in related.items()}
