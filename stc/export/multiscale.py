"""A mesh in Neuroglancer's multi-resolution format, with one level and one fragment.

Its simpler format needs a colon in each file's name, which Windows, exFAT and SMB shares refuse.
"""

import struct

import numpy as np

BITS = 16  # of a coordinate, within the mesh's own box
INFO = {
    "@type": "neuroglancer_multilod_draco",
    "vertex_quantization_bits": BITS,
    "transform": np.eye(3, 4).ravel().tolist(),
    "lod_scale_multiplier": 1,
}
# Of Draco's bitstream 2.2, in its form without compression, which needs no library.
SEQUENTIAL_MESH, PLAIN_FACES = b"DRACO\2\2\1\0\0\0", b"\1"
PLAIN_POSITIONS = bytes([1, 1, 0, 5, 3, 0, 0, 0])  # one decoder of one attribute: three int32, as they are


def encoded(vertices: np.ndarray, faces: np.ndarray) -> list[bytes]:
    """Returns the fragment and its index, from vertices in nm along x, y and z."""
    count, corner = len(vertices), vertices.min(0)
    sides = np.ptp(vertices, axis=0).clip(1)
    steps = np.rint((vertices - corner) / sides * (2**BITS - 1)).astype("<i4")
    if 2**16 <= count < 2**21:
        corners = _varints(faces, 3)
    else:
        corners = faces.astype("u1" if count < 2**8 else "<u2" if count < 2**16 else "<u4").tobytes()
    counts = _varints(np.array([len(faces), count]), 5)
    fragment = SEQUENTIAL_MESH + counts + PLAIN_FACES + corners + PLAIN_POSITIONS + steps.tobytes()
    level = 1, 1.0, 0, 0, 0, 1  # how many there are; its scale, its offset and its count of fragments
    return [fragment, struct.pack("<6fI4f5I", *sides, *corner, *level, 0, 0, 0, len(fragment))]


def _varints(numbers: np.ndarray, width: int) -> bytes:
    """Gives each number that many bytes of seven bits. The eighth says that another byte follows."""
    places = np.arange(width)
    return ((numbers.reshape(-1, 1) >> 7 * places & 127) | 128 * (places < width - 1)).astype("u1").tobytes()
