"""Opens the files or the arrays that a config names."""

import logging
import math
import re
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from stc.config import Config
from stc.errors import InputError
from stc.export.given import check_segments, with_colour_ids
from stc.export.truth import check_truth
from stc.io.opening import array_stack, open_stacks
from stc.io.places import are_one_set, with_gaps
from stc.io.remote import is_url
from stc.io.stack import Stack
from stc.io.units import check_thickness
from stc.project.inputs import Input, select
from stc.project.project import AFFINITIES

SAMPLE_SEED = 2012
FOR_AFFINITIES = "maps-mouse"
READING = ("axes", "channel", "invert", "pixel_size", "max_pixels", "offsets", "region")

log = logging.getLogger(__name__)


def open_inputs(config: Config, kind: str) -> tuple[list[Input], list[str]]:
    """Returns the chosen sections, and a message for each file that cannot be read."""
    reading = {key: getattr(config, key) for key in READING}
    errors: list[InputError] = []
    truth: list[Stack] = []
    if not isinstance(config.input, str):
        stacks = [array_stack(config.input, kind, **reading)]
    elif config.input == "sample" and not Path("sample").exists():
        if kind != "image":
            raise InputError(
                "input=sample is a raw image, not a map. Use classifier=cnn or classifier=forest."
            )
        image, its_truth = _sample(reading)
        stacks, truth = [image], [its_truth]
    else:
        stacks, errors = open_stacks(for_workers(config, config.input), kind, keep_places=True, **reading)
        stacks = _along_z(stacks, errors, config)
    raw, mask, segments = (_partners(config, key, stacks[0]) for key in ("raw", "mask", "segments"))
    truth = _partners(config, "truth", stacks[0]) or truth
    check_thickness(thickness := config.section_thickness)
    if thickness:
        stacks, raw = (
            [replace(each, section_thickness=thickness, doubt="") for each in part] for part in (stacks, raw)
        )
    for error in errors:
        log.error("%s", error)
    if len(errors) > sum(stack.is_missing for stack in stacks) and config.sections is not None:
        raise InputError("sections= cannot be counted while a file is unreadable. Mend it, or move it away.")
    inputs = select(stacks, config.sections, raw, truth, mask, segments)
    if truth:
        check_truth([each for one in inputs for each in one.truths], truth)
    if segments:
        check_segments([each for one in inputs for each in one.sections], config.link)
    return inputs, [str(error) for error in errors]


def joins(config: Config, stacks: list[Stack]) -> bool:
    """Tells whether all files are parts of one volume: by the user's word, or by their own."""
    return config.join or are_one_set([stack for stack in stacks if not stack.is_missing])


def _along_z(stacks: list[Stack], errors: list[InputError], config: Config) -> list[Stack]:
    if config.join and not config.link:
        raise InputError("join=true makes one volume of the files, which needs link=true. Add that.")
    if not config.link:
        return stacks
    if joins(config, stacks) and len(errors) > sum(stack.is_missing for stack in stacks):
        raise InputError(
            f"{errors[0]}\nThe parts of a volume cannot be joined while one of them is unreadable."
        )
    return with_gaps(stacks, joins(config, stacks))


def named_model(config: Config) -> str:
    """Returns the name of a config's model. Affinities need none, but for the linker of `segments=`."""
    named = config.model or config.classifier or "cnn"
    return FOR_AFFINITIES if config.classifier == AFFINITIES and not config.model else named


def _partners(config: Config, key: str, first: Stack) -> list[Stack]:
    """Opens what goes with the input, whose `first` stack is open."""
    given, kind = getattr(config, key), "image" if key == "raw" else "labels"
    if given is None:
        return []
    if not isinstance(given, str):
        return [_array_beside(first, given, key, kind)]
    limit = math.inf if config.region else config.max_pixels  # only the region is read
    try:
        stacks, errors = open_stacks(for_workers(config, given), kind, max_pixels=limit)
        if errors:
            raise errors[0]
    except InputError as error:
        if re.search(r"\b(axes|channel)=", str(error)):
            raise InputError(
                f"{error}\nThose options do not reach {key}=. Save it with one channel."
            ) from None
        raise
    stacks = with_colour_ids(stacks) if key == "segments" else stacks
    more = f", and {len(stacks) - 1} more files" if len(stacks) > 1 else ""
    log.info("%s: %s%s", key, stacks[0].describe(), more)
    return stacks


def _array_beside(stack: Stack, pixels: Any, key: str, kind: str) -> Stack:
    """Opens an array that goes with the input. It states no geometry, so it must have the input's shape."""
    shape = tuple(np.shape(pixels))
    if shape != stack.shape and not (
        shape[-2:] == stack.shape[1:]
        and math.prod(shape[:-2]) == 1
        and (key == "mask" or stack.shape[0] == 1)
    ):
        raise InputError(f"{key} has the shape {shape}, the input {stack.shape}. Give both one size.")
    try:
        return array_stack(pixels, kind, axes="zyx"[-len(shape) :])
    except InputError as error:
        raise InputError(f"{key}: {str(error).removeprefix('array: ')}") from None


def _sample(reading: dict[str, Any]) -> tuple[Stack, Stack]:
    from stc.data.synthetic import PIXEL_SIZE, draw_section

    image, truth = draw_section(SAMPLE_SEED)
    named = partial(replace, path=Path("sample"), stem="sample")
    reading = {**reading, "pixel_size": reading["pixel_size"] or PIXEL_SIZE}
    return named(array_stack(image, "image", **reading)), named(array_stack(truth, "labels"))


def for_workers(config: Config, path: str) -> str:
    """Returns a path for the workers, whose working folder differs on a cluster that we did not start."""
    return str(Path(path).absolute()) if config.engine.get("address") and not is_url(path) else path
