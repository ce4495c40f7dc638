"""Outcomes are stored with their corrections, so that no later code works them out anew."""

import base64
import hashlib
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from stc.project.project import Paint

LARGEST_PAINT = 2**28  # px


def hashed(*things: object) -> str:
    return hashlib.sha256(repr(things).encode()).hexdigest()[:12]


@dataclass(eq=False)
class Outcome:
    """An outcome is what a correction has changed in one project.

    Sections count as in the project, and a fragment goes by its section and its number there.
    It holds as it is wherever its `basis` does: the same correction, on neurons with the same past.
    """

    basis: str = ""
    key: str = ""  # a hash of all the rest, which becomes the past of its neurons
    neurons: list[int] = field(default_factory=list)  # all that it has read, changed or made
    made: list[int] = field(default_factory=list)
    pins: list[list[int]] = field(default_factory=list)  # z, y, x, the fragment there, and the stored one
    moves: list[list[Any]] = field(default_factory=list)  # a neuron, z, and the fragments that it gets
    healed: list[list[int]] = field(
        default_factory=list
    )  # z, and a neuron whose inner lines are filled there
    shapes: list[list[Any]] = field(
        default_factory=list
    )  # z, a fragment, its origin, former pixels, `SHAPES`
    paints: list[tuple[int, Paint]] = field(default_factory=list)  # each with its z

    @property
    def changes_labels(self) -> bool:
        return bool(self.moves or self.paints or self.healed)

    def involve(self, neurons: Iterable[int]) -> None:
        self.neurons = sorted({*self.neurons, *map(int, neurons)} - {0})

    def to_json(self) -> dict[str, Any]:
        paints = [[z, *map(int, paint.corner), *_packed(paint.picture)] for z, paint in self.paints]
        return {name: value for name, value in (vars(self) | {"paints": paints}).items() if value}

    @classmethod
    def from_json(cls, saved: dict[str, Any]) -> "Outcome | None":
        """Returns None for one that was changed by hand. Its correction is then worked out anew."""
        content = {name: saved[name] for name in _NAMES if name in saved}
        if content.pop("key", None) != hashed(content):
            return None
        paints = [(z, Paint([y, x], _unpacked(*rest))) for z, y, x, *rest in content.pop("paints", ())]
        return cls(**content, key=saved["key"], paints=paints)

    def seal(self, basis: str) -> None:
        self.basis, self.key = basis, ""
        self.key = hashed(self.to_json())


_NAMES = [each.name for each in fields(Outcome)]


def _packed(picture: np.ndarray) -> tuple[int, int, str]:
    return (
        len(picture),
        picture.shape[1],
        base64.b64encode(zlib.compress(picture.astype("<i4").tobytes())).decode(),
    )


def _unpacked(height: int, width: int, text: str) -> np.ndarray:
    content = zlib.decompressobj().decompress(base64.b64decode(text), 4 * min(height * width, LARGEST_PAINT))
    return np.frombuffer(content, "<i4").reshape(height, width)
