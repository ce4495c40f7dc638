"""The files of a folder as places along z: their order, the gaps between them, and parts of one volume."""

import itertools
import logging
import re
import statistics
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
from scipy import ndimage

from stc.errors import InputError
from stc.io.source import Index
from stc.io.stack import Stack

NUMBERS = (r"([0-9]+)", r"([-+]?[0-9]+)", r"([0-9]+(?:\.[0-9]+)?)", r"([-+]?[0-9]+(?:\.[0-9]+)?)")
SLACK = 0.2  # of a step, by which a rounded position may lie off its place
GOES_ON = 0.5  # of the likeness of two neighbours within a file, from which the next file goes on from it
LEAST_LIKENESS, PROBED_SIDE = 0.1, 512
NAMED = 5  # numbers in a warning

log = logging.getLogger(__name__)


def numbers_in(paths: Sequence[Path]) -> list[float] | None:
    """The number that tells their names apart. With or without sign and fraction, whichever is more even."""
    names = [str(path.with_suffix("")) for path in paths]
    readings = [found for pattern in NUMBERS if len(names) > 1 and (found := _read_as(pattern, names))]
    return min(readings, key=_unevenness, default=None)


def _read_as(pattern: str, names: list[str]) -> list[float] | None:
    parts = [re.split(pattern, name) for name in names]
    if len({tuple(each[::2]) for each in parts}) > 1:
        return None
    column = next((each for each in [*zip(*parts, strict=True)][1::2] if len({*each}) > 1), ())
    fractions = [text.partition(".")[2] for text in column]
    # As in 1.9, 1.10 and 1.11, where the point parts two whole numbers.
    if len({*map(len, fractions)}) > 1 and any(len(each) > 1 and each.endswith("0") for each in fractions):
        return None
    numbers = [float(text) for text in column if len(text) < 16]
    return numbers if len({*numbers}) == len(names) else None


def _unevenness(numbers: list[float]) -> float:
    steps = np.diff(sorted(numbers))
    return round(float(steps.sum() / steps.min()), 1)


def in_order(stacks: list[Stack]) -> list[Stack]:
    """The files of one OME-TIFF image go by their own count, whatever their names."""
    return sorted(stacks, key=lambda each: each.source.first_section) if are_one_set(stacks) else stacks


def are_one_set(stacks: Sequence[Stack]) -> bool:
    sets = {each.source.set_name for each in stacks}
    return len(sets) == 1 and "" not in sets


def with_gaps(stacks: list[Stack], join: bool) -> list[Stack]:
    """For linking: with a blank section for each that is missing between two files."""
    if all(each.shape[0] == 1 for each in stacks):
        numbers = _stated_places(stacks) or numbers_in([each.path for each in stacks])
        gaps = _gaps_between_sections(stacks, numbers) if numbers and numbers == sorted(numbers) else []
    elif join:
        stacks, gaps = _gaps_between_parts(stacks)
    else:
        _warn_of_parts(stacks)
        gaps = []
    found = []
    for stack, count in itertools.zip_longest(stacks, gaps, fillvalue=0):
        assert isinstance(stack, Stack) and isinstance(count, int)
        found += [stack, *(blank_like(stack, f"{stack.stem}-gap{n + 1}") for n in range(count))]
    return found


def blank_like(stack: Stack, stem: str) -> Stack:
    """One section of zeros, in place of a file that is not there."""
    shape = tuple(
        1 if axis in "ztq?" else side for axis, side in zip(stack.axes, stack.source.shape, strict=True)
    )
    source = replace(stack.source, shape=shape, read=partial(_zeros, stack.source.dtype), data_bar=0)
    path = stack.path.with_name(stem + stack.path.suffix)
    return replace(stack, path=path, stem=stem, source=source, is_gap=True, is_missing=False, covered=None)


def _zeros(dtype: np.dtype, index: Index) -> np.ndarray:
    return np.zeros([side.stop - side.start for side in index], dtype)


def _stated_places(stacks: list[Stack]) -> list[float] | None:
    if are_one_set(stacks):
        return [float(each.source.first_section) for each in stacks]
    starts = [each.rulers[0].start_in_voxels for each in stacks]
    return starts if len({*starts}) == len(stacks) > 1 else None


def _gaps_between_sections(stacks: list[Stack], numbers: list[float]) -> list[int]:
    """The usual step of the numbers counts as one section. Those without one, such as times, say nothing."""
    steps = np.diff(numbers)
    usual, folder = statistics.median_low(steps.tolist() or [1]) or 1, stacks[0].path.parent
    counts = np.rint(steps / usual)
    is_even = (abs(steps / usual - counts) <= SLACK) & (counts >= 1)
    if is_even.all() and (counts - 1).sum() <= len(stacks):
        missing = [
            f"{n + k * usual:g}"
            for n, count in zip(numbers, counts, strict=False)
            for k in range(1, int(count))
        ]
        if missing:
            log.warning(
                "%s has no file with the number %s. A blank section takes that place, so that the later ones "
                "keep theirs. If no section is lost, number the files in a row.",
                *(folder, ", ".join(missing[:NAMED]) + ", ..." * (len(missing) > NAMED)),
            )
        return (counts - 1).astype(int).tolist()
    if (is_usual := is_even & (counts == 1)).mean() >= 0.5:
        odd = int(is_usual.argmin())
        log.warning(
            "%s: the numbers of its files are unevenly spaced, as from %g to %g. They are linked as if one "
            "section apart, so sizes along z may be wrong.",
            *(folder, numbers[odd], numbers[odd + 1]),
        )
    return []


def _gaps_between_parts(stacks: list[Stack]) -> tuple[list[Stack], list[int]]:
    """By their offsets along z, or by the ranges in their names."""
    starts = _stated_places(stacks) or _named_starts(stacks)
    if not starts:
        numbers = numbers_in([each.path for each in stacks]) or []
        if len({*np.diff(numbers).tolist()}) > 1 and 1 in np.diff(numbers):
            after = stacks[int((np.diff(numbers) != 1).argmax())]
            raise InputError(
                f"A part is missing after {after.path}. Put it back, or number the parts in a row."
            )
        return stacks, []
    order, gaps = np.argsort(starts).tolist(), []
    for first, second in itertools.pairwise(order):
        gaps.append(gap := round(starts[second] - starts[first]) - stacks[first].shape[0])
        names = stacks[first].path, stacks[second].path
        if gap < 0:
            raise InputError("{} and {} overlap along z. Give join=true parts that abut.".format(*names))
        if gap > sum(each.shape[0] for each in stacks):
            raise InputError("{} and {} lie far apart along z. Leave out join=true.".format(*names))
        if gap:
            log.warning(
                "Between %s and %s, %d sections are missing. Blank ones take their place.", *names, gap
            )
    return [stacks[index] for index in order], gaps


def _named_starts(stacks: list[Stack]) -> list[float] | None:
    """From names such as z0000-0099, with or without the last; or from starts such as z0000, z0100."""
    ranges = [
        re.findall(r"([0-9]{1,15})(?:-|_|to)[a-zA-Z]?([0-9]{1,15})(?![0-9])", each.stem) for each in stacks
    ]
    if all(ranges):
        spans = [(int(found[-1][0]), int(found[-1][1])) for found in ranges]
        if {each.shape[0] - last + first for each, (first, last) in zip(stacks, spans, strict=True)} in (
            {0},
            {1},
        ):
            return [float(first) for first, _ in spans]
    numbers = numbers_in([each.path for each in stacks]) or []
    pairs = zip(stacks, np.diff(numbers).tolist(), strict=False)
    return numbers if any(each.shape[0] == step > 1 for each, step in pairs) else None


def _warn_of_parts(stacks: list[Stack]) -> None:
    for first, second in itertools.pairwise(stacks):
        if first.shape[1:] == second.shape[1:] and _goes_on(first, second):
            log.warning(
                "%s and %s look like parts of one volume, but each is linked on its own. Add join=true to "
                "link them as one.",
                *(first.name, second.name),
            )
            return


def _goes_on(first: Stack, second: Stack) -> bool:
    starts = _stated_places([first, second]) or _named_starts([first, second])
    if starts and round(starts[1] - starts[0]) == first.shape[0]:
        return True
    last, window = first.shape[0] - 1, first.middle(PROBED_SIDE)
    third = (first, last - 1) if last else (second, min(1, second.shape[0] - 1))
    try:
        pictures = [
            stack.read(z, window).astype(np.float32) for stack, z in ((first, last), (second, 0), third)
        ]
    except InputError:
        return False
    details = [(ndimage.gaussian_filter(p, 2) - ndimage.gaussian_filter(p, 12)).ravel() for p in pictures]
    if not all(each.any() for each in details):
        return False
    likeness = np.corrcoef(details)
    return bool(likeness[0, 1] > max(GOES_ON * likeness[2, 0 if last else 1], LEAST_LIKENESS))
