"""A stack of sections, read a window at a time."""

import hashlib
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stc.errors import InputError
from stc.io.affinities import Offset, is_nearest
from stc.io.channels import brightness, colour_ids, packed_ids
from stc.io.rulers import Ruler
from stc.io.source import Source, reading
from stc.io.values import as_unsigned, to_grey, to_mask, to_probabilities
from stc.volume.boxes import Box, Window, corner_of, whole

HASHED_BYTES = 2**26


@dataclass(frozen=True, eq=False)
class Stack:
    """A source together with how to interpret it. It holds no open file, and no pixels of one."""

    path: Path
    stem: str
    kind: str  # "image", "map" or "labels"
    source: Source
    axes: str
    channel: int | None = 0  # None combines red, green and blue
    invert: bool = False
    pixel_size: float | None = None
    unsigned: bool = False  # values that the file wrongly calls signed
    notes: tuple[str, ...] = ()  # what was assumed, for `describe`
    in_memory: bool = False
    section_thickness: float | None = None  # nm from one section to the next
    is_mask: bool = False  # a map of integers whose 1 is certain membrane
    is_packed: bool = False  # labels whose colours are the bytes of their ids
    is_missing: bool = False  # it stands for a file that cannot be opened
    offsets: tuple[Offset, ...] = ()  # of a map that is stored as affinities, those of its first channels
    rulers: tuple[Ruler, Ruler, Ruler] = (
        Ruler(),
    ) * 3  # as the file states them, whether or not they are believed
    sides: tuple[float, float] | None = None  # nm, of a pixel that is not square; `pixel_size` is their mean
    doubt: str = ""  # why the stated spacing is not sure
    is_gap: bool = False  # it is a blank section that keeps the place of one that has no file
    made_of: "Stack | None" = None  # the one that it shows on another grid
    covered: Box | None = None  # the part of this grid that that one reaches, if not all
    region: Window | None = None  # the part of the source's sections that it shows, if not all

    @property
    def shape(self) -> tuple[int, int, int]:
        count, *sides = self.whole_shape
        height, width = (len(range(n)[side]) for n, side in zip(sides, self._window, strict=True))
        return count, height, width

    @property
    def corner(self) -> tuple[int, int]:
        """Where its first pixel lies in the source's sections."""
        top, left = corner_of(self._window)
        return top, left

    @property
    def _window(self) -> Window:
        return self.region or whole(self.whole_shape)

    @property
    def data_bar(self) -> int:
        """Its rows at the bottom that the file declares to be no image."""
        return max(self.source.data_bar - (self.whole_shape[1] - self.corner[0] - self.shape[1]), 0)

    def with_region(self, region: Window | None) -> "Stack":
        """Returns another part of the same source, or all of it. Each pixel keeps its place in space."""
        if region == self.region:
            return self
        other = replace(self, region=region)
        shifts = (0, *(new - old for new, old in zip(other.corner, self.corner, strict=True)))
        z, y, x = (replace(r, start=r.start + r.step * n) for r, n in zip(self.rulers, shifts, strict=True))
        covered = self.covered and tuple(
            slice(*(min(max(end - shift, 0), length) for end in (side.start, side.stop)))
            for side, shift, length in zip(self.covered, shifts, other.shape, strict=True)
        )
        return replace(other, rulers=(z, y, x), covered=covered)  # type: ignore[arg-type]

    @property
    def whole_shape(self) -> tuple[int, int, int]:
        """That which it has without a `region`."""
        sizes = self.source.shape
        sections = math.prod(n for axis, n in zip(self.axes, sizes, strict=True) if axis in "ztq?")
        return sections, sizes[self.axes.index("y")], sizes[self.axes.index("x")]

    @property
    def channels(self) -> int:
        return math.prod(n for axis, n in zip(self.axes, self.source.shape, strict=True) if axis in "cs")

    @property
    def is_2d(self) -> bool:
        return self.shape[0] == 1 and "z" not in self.axes

    @property
    def is_zarr(self) -> bool:
        """Whether it is a store of chunks, whose outputs are Zarr: Zarr itself, N5 or precomputed."""
        return bool(self.source.url) or (not self.in_memory and self.path.is_dir())

    @property
    def name(self) -> Path:
        """For messages: with the array's path inside the file."""
        return self.path / self.source.inner

    @property
    def pixel_sides(self) -> tuple[float | None, float | None]:
        return self.sides or (self.pixel_size, self.pixel_size)

    def middle(self, side: int) -> Window:
        top, left = (max(length - side, 0) // 2 for length in self.shape[1:])
        return slice(top, top + side), slice(left, left + side)

    def box_in(self, z: int) -> Window | None:
        """The part of a section for which it has labels, if that is not all."""
        if self.covered is None:
            return None
        return self.covered[1:] if z in range(self.shape[0])[self.covered[0]] else (slice(0, 0), slice(0, 0))

    def read(self, z: int, window: Window | None = None) -> np.ndarray:
        """Grey values with dark membranes, float32 membrane probabilities, or labels as stored."""
        if not 0 <= z < self.shape[0]:
            raise IndexError(f"{self.path} has no section with index {z}")
        with reading(self.title_of(z)):
            if self.offsets:
                flat = [n for n, offset in enumerate(self.offsets) if is_nearest(offset) and not offset[0]]
                return 1 - self.affinities(z, window)[flat].mean(0)
            planes = _finite(self.read_channels(z, window, self.channel))
            planes = as_unsigned(planes) if self.unsigned else planes
            if self.source.palette is not None:
                planes = self.source.palette[planes[0]].transpose(2, 0, 1)
            if self.kind == "labels":
                return (
                    planes[0] if len(planes) == 1 else (packed_ids if self.is_packed else colour_ids)(planes)
                )
            invert = self.invert != self.source.white_is_zero
            if self.kind == "map":
                return to_probabilities(to_mask(planes[0]) if self.is_mask else planes[0], invert)
            pixels = planes[0] if len(planes) == 1 else brightness(planes)
            return to_grey(pixels, invert)

    def affinities(self, z: int, window: Window | None = None) -> np.ndarray:
        """(offsets, height, width), from 0 to 1."""
        with reading(self.title_of(z)):
            planes = _finite(self.read_channels(z, window)[: len(self.offsets)])
            return to_probabilities(to_mask(planes) if self.is_mask else planes, self.invert)

    def title_of(self, z: int) -> str:
        """Returns how messages name a section."""
        return f"{self.source.url or self.path}{'' if self.is_2d else f', section {z + 1}'}"

    def read_channels(self, z: int, window: Window | None, channel: int | None = None) -> np.ndarray:
        """The stored values of one channel or of all, as (channels, height, width)."""
        sides = zip("yx", self.whole_shape[1:], self._window, window or (slice(None),) * 2, strict=True)
        plane = {axis: range(size)[shown][side] for axis, size, shown, side in sides}
        index: list[slice] = []
        for axis, size in reversed(list(zip(self.axes, self.source.shape, strict=True))):
            if axis in plane:
                start, stop = plane[axis].start, plane[axis].stop
            elif axis in "cs":
                start, stop = (0, size) if channel is None or size == 1 else (channel, channel + 1)
            else:
                z, start = divmod(z, size)
                stop = start + 1
            index.insert(0, slice(start, max(start, stop)))
        pixels = np.moveaxis(self.source.read(tuple(index)), [self.axes.index(a) for a in "yx"], [-2, -1])
        pixels = pixels.reshape(math.prod(pixels.shape[:-2]), *pixels.shape[-2:])
        return np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))

    def describe(self) -> str:
        """One line with everything that was read from the file or assumed about it."""
        count, height, width = self.shape
        facts = [
            f"{count} section{'s' * (count != 1)} of {height} x {width}",
            f"axes {self.axes.replace('s', 'c').replace('q', '1')}",
            self.source.dtype.name,
            *self.notes,
        ]
        if self.kind != "labels":
            bright = self.invert != (self.kind == "map")
            bright = self.invert if self.offsets else bright
            facts.append(f"{'bright' if bright else 'dark'} membranes{' (inverted)' * self.invert}")
            sides = " x ".join(f"{side:g}" for side in self.sides or [self.pixel_size or 0])
            facts.append(f"pixel size {sides} nm" if self.pixel_size else "pixel size unknown")
            if self.section_thickness:
                facts.append(f"sections {self.section_thickness:g} nm apart")
            if self.source.copies_width and self.section_thickness == self.rulers[2].nanometres is not None:
                facts[-1] += " (equal to the pixel width; if that was only copied, give section_thickness=)"
            if self.source.data_bar:
                facts.append(f"a data bar of {self.source.data_bar} rows")
        if self.region:
            facts.insert(1, "from y={} and x={} of {} x {}".format(*self.corner, *self.whole_shape[1:]))
        return f"{self.source.url or self.name}: {', '.join(facts)}"

    def signature_of(self, z: int) -> str:
        """Returns what `signature` lacks for one section. A store may be far too large to list its files."""
        if self.region and not self.source.url:
            with suppress(InputError), reading(self.path):  # a damaged section fails in its own turn
                return hashlib.sha256(self.read_channels(z, None).tobytes()).hexdigest()
        return ""

    def signature(self) -> str:
        """Changes when the pixels change, or the way they are read."""
        if self.is_missing or self.is_gap:
            return ""
        if self.made_of and not self.region:
            return hashlib.sha256(
                ascii((self.made_of.signature(), self.shape, self.notes)).encode()
            ).hexdigest()
        settings = (self.kind, self.source.inner, self.source.shape, self.axes, self.channel, self.invert)
        state = hashlib.sha256(ascii((*settings, self.source.dtype.str, self.pixel_size)).encode())
        if self.is_mask or self.source.data_bar:  # only then, so that other inputs keep their signatures
            state.update(ascii((self.is_mask, self.source.data_bar)).encode())
        if self.sides or (self.unsigned and self.source.dtype.itemsize > 1):
            state.update(ascii((self.sides, self.unsigned)).encode())
        if self.is_packed:
            state.update(b"packed")
        if self.offsets:
            state.update(ascii(self.offsets).encode())
        if self.region or self.source.url:  # a published volume is taken to stay as it is
            state.update(ascii((self.corner, self.shape, self.source.url)).encode())
            return state.hexdigest()
        with reading(self.path):
            if self.in_memory:
                for z in range(self.shape[0]):
                    state.update(self.read_channels(z, None).tobytes())
            else:
                # Other arrays of a Zarr store, such as results, may change freely.
                for path in self.source.files or [self.name if self.is_zarr else self.path]:
                    state.update(_digest(path).encode())
        return state.hexdigest()


def _finite(planes: np.ndarray) -> np.ndarray:
    if planes.dtype.kind == "f" and not np.isfinite(planes).all():
        raise InputError("has NaN or infinite pixels. Replace them, for example with 0.")
    return planes


def _digest(path: Path) -> str:
    """A hash of a file or a folder: of its bytes if it is small, else of its sizes and times of change."""
    files = sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]
    stats = [file.stat() for file in files]
    small = sum(stat.st_size for stat in stats) <= HASHED_BYTES
    state = hashlib.sha256()
    for file, stat in zip(files, stats, strict=True):
        state.update(ascii((str(file.relative_to(path)), stat.st_size)).encode())
        state.update(file.read_bytes() if small else str(stat.st_mtime_ns).encode())
    return state.hexdigest()
