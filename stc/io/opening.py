"""Opens every image, probability map and label file, and settles how it is to be read."""

import logging
import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stc.errors import InputError
from stc.io import affinities, channels, geometry, paths, places, remote, units, values
from stc.io.axes import MAX_CHANNELS, guess_axes, typed_axes
from stc.io.formats import open_source
from stc.io.ranges import parse_region
from stc.io.source import Index, Source, reading
from stc.io.stack import Stack
from stc.volume.blocking import blocks
from stc.volume.boxes import whole

MAX_PIXELS = 2**30  # in one section: 32,768 pixels square
MAX_SECTIONS = 10**6
SAMPLE_SIDE = 512
MASK_SAMPLES = 64  # windows of a section that are searched for a value above 1; all of 4096 x 4096 pixels
JUDGED_SECTIONS = 6  # of affinities, in the search for a wrong order of channels

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class ReadOptions:
    """What a user may say about how to read an input. docs/inputs.md explains them."""

    axes: str | None = None
    channel: int | None = None
    invert: bool = False
    pixel_size: float | None = None
    max_pixels: int = MAX_PIXELS
    offsets: Any = None
    region: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.channel, bool) or not isinstance(self.channel, int | np.integer | None):
            raise InputError(f"channel={self.channel} is not a channel. Give its number, counting from 0.")
        if self.invert not in (True, False):
            raise InputError(f"invert={self.invert} is neither true nor false. Give one of the two.")
        if not isinstance(self.max_pixels, int | float) or not self.max_pixels >= 1:
            raise InputError(
                f"max_pixels={self.max_pixels} is not a number of pixels. Give a positive number."
            )
        units.check_pixel_size(self.pixel_size)
        parse_region(self.region)


def open_stacks(
    path: str | Path, kind: str, keep_places: bool = False, **given: Any
) -> tuple[list[Stack], list[InputError]]:
    """The stacks in a file, folder or pattern, in natural order, and an error for each unusable file.

    `kind` is "image", "map", "affinities" or "labels". The keywords are the fields of `ReadOptions`. With
    `keep_places`, an unusable file among single sections becomes one that fails when read, so later ones
    keep their z.
    """
    options = ReadOptions(**given)
    if remote.is_url(path):
        with reading(path):
            return [build_stack(remote.open_source(str(path)), remote.name_of(str(path)), kind, options)], []
    with reading(path):
        found = paths.find(path)
    stacks: list[Stack] = []
    errors: list[InputError] = []
    gaps = []
    for (file, inner), stem in zip(found, paths.unique_stems([file for file, _ in found]), strict=True):
        try:
            with reading(file):
                source = open_source(file, inner, axistags=options.axes is None)
                stack = build_stack(source, file, kind, options)
            stacks.append(replace(stack, stem=stem))
        except InputError as error:
            gaps.append((len(stacks) + len(errors), file, stem, str(error)))
            errors.append(error)
    if not stacks:
        others = f"\nNone of the {len(errors)} files in {path} can be used." * (len(errors) > 1)
        raise InputError(f"{errors[0]}{others}") from errors[0].__cause__
    if keep_places and all(stack.shape[0] == 1 for stack in stacks):
        like = stacks[0]
        for place, file, stem, message in gaps:
            source = replace(like.source, read=partial(_refuse, message), set_name="")
            stacks.insert(place, replace(like, path=file, stem=stem, source=source, is_missing=True))
    return places.in_order(stacks), errors


def array_stack(array: Any, kind: str, **given: Any) -> Stack:
    """An array or a tensor, under the same rules as a file."""
    options = ReadOptions(**given)
    if isinstance(array, str | Path):
        raise InputError(f"{array} is a path, not an array. Read the file first, or use stc-infer.")
    if hasattr(array, "detach"):
        array = array.detach().cpu()
        array = array.float() if array.is_floating_point() and array.element_size() < 4 else array
    try:
        pixels = np.asarray(array)
    except (TypeError, ValueError):
        raise InputError("array: is not a regular grid of numbers. Give sections of one shape.") from None
    source = Source(pixels.shape, pixels.dtype, partial(_copy, pixels))
    with reading("array"):
        stack = build_stack(source, Path("array"), kind, options)
    return replace(stack, in_memory=True)


def build_stack(source: Source, path: Path, kind: str, options: ReadOptions) -> Stack:
    """Settle axes, channel and pixel size, and refuse now what would fail later."""
    if source.dtype.kind not in "buif":
        raise InputError(f"holds {source.dtype.name} values, not pixels. Give integers or floats.")
    if len(source.shape) < 2 or min(source.shape) < 1:
        raise InputError(f"has the shape {source.shape}, which is no image. Give a section or a stack.")
    stack = Stack(
        path, path.stem, kind, source, "", invert=options.invert, region=parse_region(options.region)
    )
    if kind == "affinities":
        stack = _as_affinities(stack, options)
    elif options.offsets is not None:
        raise InputError("offsets= goes with affinities. Add classifier=affinities, or leave it out.")
    else:
        stack = _interpret_values(
            _choose_channel(_check_region(_settle_axes(stack, options)), options.channel)
        )
    if source.dtype.kind == "f" and stack.shape[0] == 1 and math.prod(stack.shape) <= 2**22:
        stack.read(0)  # finds NaN; in a stack, that spoils only the section that has it
    # The rulers are settled as the file states them, and then move to the region's corner.
    return replace(geometry.settled(stack, options.pixel_size), region=None).with_region(stack.region)


def _check_region(stack: Stack) -> Stack:
    """Returns it with the open ends of its region filled in, or with none if that is all."""
    if not stack.region:
        return stack
    sides = stack.whole_shape[1:]
    y, x = (slice(side.start, side.stop or n) for side, n in zip(stack.region, sides, strict=True))
    if not (y.start < y.stop <= sides[0] and x.start < x.stop <= sides[1]):
        raise InputError("region= reaches beyond its sections. Stay within 0:{},0:{}.".format(*sides))
    return replace(stack, region=None if (y, x) == whole(sides) else (y, x))


def _settle_axes(stack: Stack, options: ReadOptions) -> Stack:
    stored, shape, is_map = stack.source.axes, stack.source.shape, stack.kind == "map"

    def with_axes(axes: str) -> Stack:
        return _within_limits(replace(stack, axes=axes), options.max_pixels)

    def holds_channels(proposal: str) -> bool:
        if options.channel is not None and "?" in stored:
            return True
        # Three equal sections of a bare stack stay sections.
        may_be_colour = "?" in stored or (not is_map and sum(size > 1 for size in shape) > 3)
        if not (may_be_colour or is_map):
            return False
        samples = _samples(with_axes(proposal))
        if may_be_colour and channels.is_grey_as_colour(samples):
            return True
        return is_map and channels.are_classes(samples)

    if options.axes is None:
        return with_axes(guess_axes(stored, shape, holds_channels))
    return with_axes(typed_axes(options.axes, shape))


def _as_affinities(stack: Stack, options: ReadOptions) -> Stack:
    """To all but the stage that cuts fragments, they are a map."""
    if options.channel is not None:
        raise InputError("affinities are read with all their channels. Leave out channel=.")
    shape = stack.source.shape
    axes = typed_axes(options.axes or affinities.usual_axes(stack.source.axes, shape), shape)
    stack = _within_limits(
        _check_region(replace(stack, kind="map", axes=axes, channel=None)), options.max_pixels
    )
    offsets = affinities.channel_offsets(options.offsets, stack.channels, stack.shape[0])
    note = f"affinities, {len(offsets)} of {stack.channels} channels"
    stack = _interpret_values(replace(stack, offsets=offsets, notes=(note,)))
    first, window = max(stack.shape[0] - JUDGED_SECTIONS, 0) // 2, stack.middle(SAMPLE_SIDE)
    with suppress(InputError):  # a damaged section fails in its own turn
        sections = range(first, min(first + JUDGED_SECTIONS, stack.shape[0]))
        for doubt in affinities.doubts(np.stack([stack.affinities(z, window) for z in sections], 1), offsets):
            log.warning("%s: %s.", stack.path, doubt)
    if len(offsets) < stack.channels:
        log.warning("%s: only %d channels are used. Name the others with offsets=.", stack.path, len(offsets))
    return stack


def _within_limits(stack: Stack, max_pixels: int) -> Stack:
    count, height, width = stack.shape
    if height * width > max_pixels:
        raise InputError(
            f"claims sections of {height} x {width} pixels, over the limit of {int(max_pixels):,}. "
            f"If that is real, give stc-infer a region=, or max_pixels={height * width}."
        )
    if count > MAX_SECTIONS:
        raise InputError(f"claims {count:,} sections, over the limit of {MAX_SECTIONS:,}. Split the stack.")
    if stack.channels > MAX_CHANNELS:
        raise InputError(f"claims {stack.channels} channels, over the limit of {MAX_CHANNELS}. Check axes=.")
    if stack.source.truncated:
        raise InputError("is truncated or damaged: pixels are missing. Copy or export it again.")
    return stack


def _sampled_sections(stack: Stack) -> list[int]:
    return sorted({stack.shape[0] * tenth // 10 for tenth in (1, 3, 5, 7, 9)})


def _samples(stack: Stack, channel: int | None = None) -> list[np.ndarray]:
    """The middle of up to five sections. A damaged one is passed over, to fail when its own turn comes."""
    window, samples, errors = stack.middle(SAMPLE_SIDE), [], []
    for z in _sampled_sections(stack):
        try:
            with reading(stack.path):
                samples.append(np.nan_to_num(stack.read_channels(z, window, channel), posinf=0, neginf=0))
        except InputError as error:
            errors.append(error)
    if not samples:
        raise errors[0]
    return [sample.astype(np.uint8) * 255 if sample.dtype == bool else sample for sample in samples]


def _choose_channel(stack: Stack, channel: int | None) -> Stack:
    count, colour = stack.channels, "s" in stack.axes
    if channel is not None and not 0 <= channel < count:
        held = f"channels 0 to {count - 1}" if count > 1 else "one channel"
        raise InputError(f"has {held} with the axes {stack.axes}. Change channel={channel}, or set axes=.")
    if count == 1:
        return replace(stack, notes=("one channel",))
    if sum(a in "cs" and n > 1 for a, n in zip(stack.axes, stack.source.shape, strict=True)) > 1:
        raise InputError("has both channels and colours. Save the channel that is needed on its own.")
    reason = ""
    if channel is None and stack.kind == "map":
        channel, reason = channels.membrane_channel(_samples(stack)), " (taken as the membrane)"
    elif channel is None and stack.kind == "labels" and count in (3, 4) and (colour or stack.axes[-1] == "c"):
        return replace(stack, channel=None, notes=("an id for each colour",))
    elif channel is None:
        channel = channels.image_channel(_samples(stack), colour)
    note = "colour read as grey" if channel is None else f"channel {channel} of {count}{reason}"
    return replace(stack, channel=channel, notes=(note,))


def _interpret_values(stack: Stack) -> Stack:
    source = stack.source
    if stack.kind == "labels":
        return replace(stack, source=replace(source, palette=None))
    if stack.kind == "image" and source.dtype.kind != "i":
        return stack
    samples = _samples(stack, stack.channel)
    if source.dtype.kind == "i" and not stack.offsets and values.wraps_round(samples):
        note = f"{'bytes' if source.dtype.itemsize == 1 else 'values'} read as unsigned"
        stack, samples = (
            replace(stack, unsigned=True, notes=(*stack.notes, note)),
            [*map(values.as_unsigned, samples)],
        )
    if stack.kind == "image":
        return stack
    if source.palette is not None:
        colours = [source.palette[sample[0]] for sample in samples]
        if any(np.ptp(each, axis=-1).any() for each in colours):
            stack = replace(stack, source=replace(source, palette=None))  # false colours, only for display
        else:
            samples = colours
    if all(map(values.is_binary, samples)) and _is_mask(stack):
        return replace(stack, is_mask=True, notes=(*stack.notes, "a mask of 0 and 1"))
    values.check_map(samples)
    return stack


def _is_mask(stack: Stack) -> bool:
    """Whether integers are 0 and 1 alone. The middle cannot tell, as it may lie inside one cell."""
    if stack.source.dtype.kind not in "ui" or stack.source.palette is not None:
        return False
    windows = list(blocks(whole(stack.shape), SAMPLE_SIDE))
    has_ones = False
    for z in _sampled_sections(stack):
        for window in windows[:: math.ceil(len(windows) / MASK_SAMPLES)]:
            with suppress(InputError), reading(stack.path):  # a damaged section fails in its own turn
                pixels = stack.read_channels(z, window, stack.channel)
                if not values.is_binary(pixels):
                    return False
                has_ones |= bool(pixels.any())
    return has_ones


def _refuse(message: str, _: Index) -> np.ndarray:
    raise InputError(message)


def _copy(pixels: np.ndarray, index: Index) -> np.ndarray:
    return pixels[index].copy()
