"""The file of corrections: a small JSON text, which also tells what image they are for."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from stc.errors import InputError
from stc.io.stack import Stack
from stc.io.writers import atomic
from stc.proofreading.corrections import KINDS, MERGE, SPLIT, Correction, check_logic

FORMAT = 1
LARGEST_FILE = 2**26  # bytes; a million corrections
PROBES, PROBE_SIDE, PROBED_SIDE = 16, 4, 512  # along each axis; px of each; px of the middle that holds them
MOST_DIFFERENT = 0.2  # of the set bits, for a copy of one image; unrelated ones differ in two thirds

Sign = dict[str, Any]  # of a section: its "size", and the bits of its "image", its "map" or both


def sign_of(pictures: Sequence[tuple[Stack, int]]) -> Sign:
    """Whether each of some spots is brighter than the next, or darker. Depth and JPEG hardly change it."""
    sign: Sign = {"size": list(pictures[0][0].shape[1:])}
    for stack, z in pictures:
        y, x = (slice(max(n - PROBED_SIDE, 0) // 2, min((n + PROBED_SIDE) // 2, n)) for n in stack.shape[1:])
        pixels = stack.read(z, (y, x)).astype(float)
        rows, columns = (
            np.add.outer(np.arange(PROBES) * n // PROBES, np.arange(width)).clip(max=n - 1)
            for n, width in zip(pixels.shape, (PROBE_SIDE, 2 * PROBE_SIDE), strict=True)
        )
        spots = pixels[rows][:, :, columns].sum(1).reshape(PROBES, PROBES, 2, PROBE_SIDE).sum(3)
        sign[stack.kind] = (
            np.packbits([spots[..., 0] > spots[..., 1], spots[..., 0] < spots[..., 1]]).tobytes().hex()
        )
    return sign


@dataclass
class CorrectionsFile:
    path: Path
    corrections: list[Correction] = field(default_factory=list)
    signs: dict[int, Sign] = field(default_factory=dict)  # by z
    content: bytes | None = None  # as last read or written

    @classmethod
    def at(cls, path: Path) -> "CorrectionsFile":
        """The file that is there, or a new one."""
        return cls.read(path) if path.exists() else cls(path)

    @classmethod
    def read(cls, path: Path) -> "CorrectionsFile":
        try:
            content = path.read_bytes() if path.stat().st_size <= LARGEST_FILE else b""
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Check the name of the corrections file.") from None
        try:
            saved = json.loads(content)
            if saved["format"] > FORMAT:
                raise InputError("It is of a newer format. Upgrade stc.")
            signs = {int(z): _checked_sign(sign) for z, sign in saved["sections"].items()}
            corrections = [_correction(entry, signs) for entry in saved["corrections"]]
            check_logic(corrections)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError) as error:
            place = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
            raise InputError(
                f"{path} is damaged{place}, or is no file of corrections. Mend it, or give another."
            ) from None
        return cls(path, corrections, signs, content)

    def check(self, signs: Mapping[int, Callable[[], Sign]], is_whole: bool, name: object) -> None:
        """Refuses corrections for another image. `signs` are of its sections, all of them if `is_whole`."""
        for z, saved in self.signs.items():
            cause = _difference(saved, signs[z]()) if z in signs else "is not there" if is_whole else None
            if cause:
                raise InputError(
                    f"{self.path} is for another image than {name}: section {z + 1} {cause}. "
                    "Give the input that was corrected."
                )

    def take_over(self) -> None:
        """Lets the next `write` replace what someone else has put there, of which it keeps a copy."""
        found = self.path.read_bytes() if self.path.is_file() else None
        if found and found != self.content:
            with atomic(self.path.with_name(f"{self.path.name}.bak")) as file:
                file.write(found)
        self.content = found

    def write(self, corrections: list[Correction], sign: Callable[[int], Sign]) -> None:
        """Whole or not at all, and never over what someone else has written there meanwhile."""
        sections = sorted({z for each in corrections for z in each.sections})
        signs = {z: self.signs.get(z) or sign(z) for z in sections}
        entries = [
            {"kind": each.kind, "a": each.a} | ({"b": each.b} if each.b else {}) for each in corrections
        ]
        lines = (
            ",\n".join(f'  "{z}": {json.dumps(each)}' for z, each in signs.items()),
            ",\n".join(f"  {json.dumps(entry)}" for entry in entries),
        )
        content = '{{"format": {},\n "sections": {{\n{}\n }},\n "corrections": [\n{}\n ]}}\n'.format(
            FORMAT, *lines
        ).encode()
        try:
            if self.path.exists() and self.path.read_bytes() != self.content:
                raise InputError(f"{self.path} was changed by another program. Open it again to go on.")
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(self.path) as file:
                file.write(content)
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}. Nothing has changed.") from None
        self.corrections, self.signs, self.content = corrections, signs, content


def _checked_sign(sign: Any) -> Sign:
    bits = [bytes.fromhex(sign[kind]) for kind in ("image", "map") if kind in sign]
    if len(sign["size"]) != 2 or not bits or any(8 * len(each) != 2 * PROBES**2 for each in bits):
        raise ValueError
    return sign


def _correction(entry: Any, signs: Mapping[int, Sign]) -> Correction:
    a, b = (tuple((z, y, x) for z, y, x in entry.get(side, ())) for side in "ab")
    for z, y, x in a + b:
        height, width = signs[z]["size"]
        if {type(z), type(y), type(x)} != {int} or not (0 <= y < height and 0 <= x < width):
            raise ValueError
    if entry["kind"] not in KINDS or not a or bool(b) != (entry["kind"] in (MERGE, SPLIT)):
        raise ValueError
    return Correction(entry["kind"], a, b)


def _difference(saved: Sign, found: Sign) -> str | None:
    """The raw image decides where both have one, as a map changes with its classifier."""
    if saved["size"] != found["size"]:
        return "is {}x{} pixels, not {}x{}".format(*found["size"], *saved["size"])
    kind = next((kind for kind in ("image", "map") if kind in saved and kind in found), None)
    if kind is None:
        return "was corrected as a map alone" if "map" in saved else "has no raw= image to know it by"
    ours, theirs = (
        np.unpackbits(np.frombuffer(bytes.fromhex(sign[kind]), np.uint8)).reshape(2, -1)
        for sign in (saved, found)
    )
    alike = ((ours ^ each).sum() <= MOST_DIFFERENT * (ours | each).sum() for each in (theirs, theirs[::-1]))
    return None if any(alike) else "shows something else"  # the second is of the inverted image
