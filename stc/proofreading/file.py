"""The file of corrections is a JSON text, which also tells what image they are for.

    format       3. `stc.migrations.corrections` reads the earlier ones.
    largest_ids  For each project, the largest id that was ever given out.
    sections     For each z that has a correction: its "size", any "region", and a fingerprint of its
                 "image", its "map" or both.
    corrections  In order: the "kind" (`corrections.KINDS`), the points "a" and "b" as [z, y, x], the
                 "author", the "time" in UTC and the "outcomes"; and where it applies the "text", the
                 "radius", or the "lesson" and its "model".

Keys that were added by hand are kept, and a correction whose points were changed is worked out anew.
"""

import itertools
import json
import operator
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
from filelock import BaseFileLock, FileLock, Timeout

from stc.errors import InputError
from stc.graph.lessons import Lesson
from stc.io.texts import parse_json
from stc.io.writers import atomic, partial_files
from stc.migrations.corrections import OLD_RULES, upgraded
from stc.project.plan import Section
from stc.project.project import SCRATCH
from stc.proofreading import corrections as kinds
from stc.proofreading.corrections import KINDS, LEARN, TWO_SIDED, Correction, check_logic
from stc.proofreading.outcomes import Outcome

FORMAT = 3
VALUES = {kinds.NAME: "text", kinds.TYPE: "text", kinds.REDRAW: "radius"}  # the key of each kind's value
FILE = "corrections.json"
LARGEST_FILE = 2**29  # bytes; a million corrections
PROBES, PROBE_SIDE, PROBED_SIDE = 16, 4, 512  # along each axis; px of each; px of the middle that holds them
MOST_DIFFERENT = 0.2  # of the set bits, for a copy of one image; unrelated ones differ in two thirds

# Of a section: its "size"; any "region" that was read; and the bits of that "image", "map" or both.
Fingerprint = dict[str, Any]


def extent_of(section: Section) -> Fingerprint:
    """Returns its fingerprint without any bits."""
    sign: Fingerprint = {"size": list(section.stack.whole_shape[1:])}
    if region := section.stack.region:
        sign["region"] = [[side.start, side.stop] for side in region]
    return sign


def fingerprint_like(section: Section, saved: Fingerprint) -> Fingerprint:
    """Returns that of the region which `saved` was taken of, wherever the section's own lies."""
    if saved["size"] != extent_of(section)["size"]:
        return extent_of(section)
    region: Any = tuple(slice(*side) for side in saved.get("region", ())) or None
    raw = section.raw
    if raw and raw.stack.region != section.stack.region:  # it is only a crop, so it has no other region
        return fingerprint_of(section)
    raw = raw and Section(raw.stack.with_region(region), raw.z)
    return fingerprint_of(Section(section.stack.with_region(region), section.z, raw))


def fingerprint_of(section: Section) -> Fingerprint:
    """Returns whether each of some spots is brighter than the next. Bit depth and JPEG hardly change that."""
    sign = extent_of(section)
    for stack, z in ((each.stack, each.z) for each in (section, section.raw) if each):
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
    """This is a file of corrections as it was last read or written.

    On disk, y and x count along the whole input. In `corrections` they count from `corner`.
    """

    path: Path
    corrections: list[Correction] = field(default_factory=list)
    fingerprints: dict[int, Fingerprint] = field(default_factory=dict)  # by z
    content: bytes | None = None  # as last read or written
    extras: dict[str, Any] = field(default_factory=dict)  # what the user has added at the top
    largest_ids: dict[str, int] = field(default_factory=dict)  # of each project, of all that were given out
    lock: BaseFileLock | None = None  # of the result that it belongs to
    corner: tuple[int, int] = (0, 0)
    _lines: dict[int, tuple[Correction, str]] = field(default_factory=dict)  # by the identity of each

    @classmethod
    def at(cls, path: Path) -> "CorrectionsFile":
        """Returns the file that is there, or a new one."""
        return cls.read(path) if path.exists() or path.is_symlink() else cls(path)

    @classmethod
    def read(cls, path: Path) -> "CorrectionsFile":
        try:
            content = path.read_bytes() if path.stat().st_size <= LARGEST_FILE else b""
        except OSError as error:
            raise InputError(f"{path}: {error.strerror}. Check the name of the corrections file.") from None
        try:
            saved = parse_json(content)
            if (version := saved.pop("format")) > FORMAT:
                raise InputError("It is of a newer format. Upgrade stc.")
            largest_ids = {key: operator.index(n) for key, n in saved.pop("largest_ids", {}).items()}
            fingerprints = {int(z): _checked(each) for z, each in saved.pop("sections").items()}
            corrections = [
                _correction(entry, fingerprints) for entry in upgraded(saved.pop("corrections"), version)
            ]
            check_logic(corrections)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        except (ValueError, LookupError, TypeError, AttributeError, RecursionError, zlib.error) as error:
            place = f" at line {error.lineno}" if isinstance(error, json.JSONDecodeError) else ""
            raise InputError(
                f"{path} is damaged{place}, or is no file of corrections. Mend it, or give another."
            ) from None
        return cls(path, corrections, fingerprints, content, saved, largest_ids)

    def count_from(self, sign: Fingerprint) -> "CorrectionsFile":
        """Moves its `corner` to that of a fingerprint's region, and returns itself."""
        (top, _), (left, _) = sign.get("region", [(0, 0)] * 2)
        if (top, left) != self.corner:
            self.corrections = [
                e.shifted(self.corner[0] - top, self.corner[1] - left) for e in self.corrections
            ]
            self.corner = top, left
        return self

    def check(
        self, sections: Collection[int], of: Callable[[int], Fingerprint], is_whole: bool, name: object
    ) -> None:
        """Refuses corrections for another image. `sections` are its z, all of them if `is_whole`."""
        for z, saved in self.fingerprints.items():
            if cause := difference(saved, of(z)) if z in sections else "is not there" if is_whole else None:
                raise InputError(
                    f"{self.path} is for another image than {name}: section {z + 1} {cause}. "
                    "Give the input that was corrected, or move that file away."
                )

    def claim(self) -> None:
        """Raises unless this program alone may write it, and it is as it was read."""
        try:
            if self.lock and not self.lock.is_locked:
                Path(self.lock.lock_file).parent.mkdir(exist_ok=True)
                self.lock.acquire()
                for litter in partial_files(self.path.resolve()):  # of a save that was killed
                    litter.unlink(missing_ok=True)
                self.text()  # it keeps the lines, which the first step would otherwise wait for
            is_changed = self.path.exists() and self.path.read_bytes() != self.content
        except Timeout:
            raise InputError(
                f"{self.path.parent} is open in another editor or job, so it is read-only. Close that one."
            ) from None
        except OSError as error:
            raise InputError(
                f"Cannot write {self.path}: {error.strerror}, so it is read-only. Work on a copy."
            ) from None
        if is_changed:
            self.release()
            raise InputError(f"{self.path} was changed by another program. Open it again to go on.")

    def release(self) -> None:
        if self.lock:
            self.lock.release(force=True)

    def take_over(self) -> None:
        """Lets the next `write` replace what someone else has put there, of which it keeps a copy."""
        found = self.path.read_bytes() if self.path.is_file() else None
        if found and found != self.content:
            suffixes = itertools.chain([".bak"], (f".{number}.bak" for number in itertools.count(2)))
            names = (self.path.with_name(self.path.name + suffix) for suffix in suffixes)
            with atomic(next(name for name in names if not name.exists())) as file:
                file.write(found)
        self.content = found

    def text(self) -> bytes:
        """Returns it with a line for each section and each correction, for people to read."""
        known = self._lines
        self._lines = {
            id(e): known.get(id(e)) or (e, f"  {json.dumps(_entry(e.shifted(*self.corner)))}")
            for e in self.corrections
        }
        top = {**self.extras, "largest_ids": self.largest_ids}
        head = "".join(f" {json.dumps(key)}: {json.dumps(value)},\n" for key, value in top.items())
        sections = ",\n".join(f'  "{z}": {json.dumps(each)}' for z, each in self.fingerprints.items())
        entries = ",\n".join(self._lines[id(each)][1] for each in self.corrections)
        body = f' "sections": {{\n{sections}\n }},\n "corrections": [\n{entries}\n ]'
        return f'{{"format": {FORMAT},\n{head}{body}}}\n'.encode()

    def write(
        self,
        corrections: list[Correction],
        largest_ids: Mapping[str, int],
        fingerprint: Callable[[int], Fingerprint],
    ) -> None:
        """Writes it whole or not at all, and never over what someone else has written there meanwhile."""
        self.claim()
        sections = sorted({z for each in corrections for z in each.sections})
        known = {z: self.fingerprints.get(z) or fingerprint(z) for z in sections}
        new = replace(
            self, corrections=corrections, fingerprints=known, largest_ids=self.largest_ids | {**largest_ids}
        )
        content = new.text()
        try:
            self.path.parent.mkdir(parents=True, exist_ok=True)
            with atomic(self.path.resolve()) as file:
                file.write(content)
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}. Nothing has changed.") from None
        self.corrections, self.fingerprints, self.content = corrections, self.fingerprints | known, content
        self.largest_ids, self._lines = new.largest_ids, new._lines


def lock_of(result: Path) -> BaseFileLock:
    """Returns the lock that an editor or a job must hold to change a result's labels."""
    return FileLock(result / SCRATCH / "edit.lock", blocking=False, thread_local=False)


def _entry(correction: Correction) -> dict[str, Any]:
    entry: dict[str, Any] = {"kind": correction.kind, "a": correction.a}
    if correction.b:
        entry["b"] = correction.b
    if correction.lesson:
        entry |= {"model": correction.model, "lesson": dict(correction.lesson.weights)}
    if correction.kind in VALUES:
        entry[VALUES[correction.kind]] = correction.value
    entry |= {key: value for key in ("author", "time", OLD_RULES) if (value := getattr(correction, key))}
    outcomes = {key: outcome.to_json() for key, outcome in correction.outcomes.items()}
    return {**entry, **correction.extras} | ({"outcomes": outcomes} if outcomes else {})


def _checked(sign: Any) -> Fingerprint:
    bits = [bytes.fromhex(sign[kind]) for kind in ("image", "map") if kind in sign]
    if len(sign["size"]) != 2 or any(8 * len(each) != 2 * PROBES**2 for each in bits):
        raise ValueError
    for (start, stop), size in zip(sign.get("region", [(0, 1)] * 2), sign["size"], strict=True):
        if not 0 <= operator.index(start) < operator.index(stop) <= size:
            raise ValueError
    return sign


def _correction(entry: Any, fingerprints: Mapping[int, Fingerprint]) -> Correction:
    kind = entry.pop("kind")
    a, b = (tuple((z, y, x) for z, y, x in entry.pop(side, ())) for side in "ab")
    for z, y, x in a + b:
        height, width = fingerprints[z]["size"]
        if {type(z), type(y), type(x)} != {int} or not (0 <= y < height and 0 <= x < width):
            raise ValueError
    if kind not in KINDS or not a or bool(b) != (kind in TWO_SIDED):
        raise ValueError
    lesson, model = (
        (Lesson.from_json(entry.pop("lesson")), str(entry.pop("model")))
        if kind in (LEARN, kinds.LEARN_SYNAPSES)
        else (None, "")
    )
    value = entry.pop(VALUES[kind]) if kind in VALUES else None
    author, time = (entry.pop(key) if isinstance(entry.get(key), str) else "" for key in ("author", "time"))
    read = ((key, Outcome.from_json(saved)) for key, saved in entry.pop("outcomes", {}).items())
    outcomes = {key: outcome for key, outcome in read if outcome}
    return Correction(
        kind, a, b, lesson, model, value, author, time, outcomes, bool(entry.pop(OLD_RULES, False)), entry
    )


def difference(saved: Fingerprint, found: Fingerprint) -> str | None:
    """Returns how two sections differ, if they do. Raw images decide, as a map changes with its model."""
    if saved["size"] != found["size"]:
        return "is {}x{} pixels, not {}x{}".format(*found["size"], *saved["size"])
    if saved.get("region") != found.get("region"):  # only a job can read the other region, and it has
        return None
    kind = next((kind for kind in ("image", "map") if kind in saved and kind in found), None)
    if not all(each.keys() & {"image", "map"} for each in (saved, found)):  # its input could not be read
        return None
    if kind is None:
        return "was corrected as a map alone" if "map" in saved else "has no raw= image to know it by"
    ours, theirs = (
        np.unpackbits(np.frombuffer(bytes.fromhex(sign[kind]), np.uint8)).reshape(2, -1)
        for sign in (saved, found)
    )
    alike = ((ours ^ each).sum() <= MOST_DIFFERENT * (ours | each).sum() for each in (theirs, theirs[::-1]))
    return None if any(alike) else "shows something else"  # the second is of the inverted image
