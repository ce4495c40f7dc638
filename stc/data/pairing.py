"""Decides which section of one set of files belongs to which section of another."""

import functools
import logging
import re
from collections.abc import Callable, Hashable
from dataclasses import dataclass

import numpy as np

from stc.errors import InputError
from stc.io.regridding import placed
from stc.io.stack import Stack

log = logging.getLogger(__name__)

# Words that tools and people add to a file's name to say what kind of file it is.
KIND_WORDS = {
    *("image", "images", "img", "raw", "em", "volume", "label", "labels", "mask", "masks", "truth", "gt"),
    *("seg", "strokes", "membrane", "membranes", "map", "maps", "prob", "probs", "probabilities"),
}


@dataclass(frozen=True, eq=False)
class Page:
    """One section of a file, not yet read."""

    stack: Stack
    z: int

    @property
    def name(self) -> str:
        return self.stack.stem if self.stack.shape[0] == 1 else f"{self.stack.stem}:{self.z + 1}"

    def read(self) -> np.ndarray:
        return self.stack.read(self.z)


def pages(stacks: list[Stack]) -> list[Page]:
    return [Page(stack, z) for stack in stacks for z in range(stack.shape[0])]


def names(stacks: list[Stack]) -> str:
    """Lists up to three paths, for a message."""
    more = f" and {len(stacks) - 3} more" if len(stacks) > 3 else ""
    return ", ".join(str(stack.name) for stack in stacks[:3]) + more


def pair(leading: list[Stack], others: list[Stack]) -> list[Page | None]:
    """Returns for each section of `leading` its section in `others` on the same grid, or None."""
    found = matched(leading, others, placed)
    return [other and fitted(page, other) for page, other in zip(pages(leading), found, strict=True)]


def matched(
    leading: list[Stack], others: list[Stack], place: Callable[[Stack, Stack], Stack] = lambda stack, _: stack
) -> list[Page | None]:
    """Pairs sections: by the files' names where those agree, and by order where they share nothing."""
    if len(leading) == len(others) == 1:
        others = [place(others[0], leading[0])]
    # The same sections, split into files in another way: a stack against a folder, say.
    regrouped = len(leading) != len(others) and len(pages(leading)) == len(pages(others))
    partners = None if regrouped else _by_name(leading, others)
    if partners is None:
        _check_counts(leading, others)
        paired: list[Page | None] = [*pages(others)]
        if max(len(leading), len(others)) > 1:
            log.info("Pairing sections by order, starting with %s and %s.", leading[0].path, others[0].path)
    else:
        paired = []
        for stack, partner in zip(leading, partners, strict=True):
            if partner is not None:
                partner = place(partner, stack) if len(leading) > 1 else partner
                _check_counts([stack], [partner])
            paired += [None] * stack.shape[0] if partner is None else pages([partner])
    return paired


def fitted(page: Page, other: Page) -> Page:
    """Returns `other` on the grid of `page`."""
    shapes = page.stack.shape[1:], other.stack.shape[1:]
    if shapes[0] == shapes[1]:
        return other
    if (stack := _in_plane(other.stack, page.stack)) is other.stack:
        way_out = "Export both at the same size, or with their voxel size and offset."
        raise InputError(
            "{} is {}x{} pixels, but {} is {}x{}. ".format(
                page.stack.name, *shapes[0], stack.name, *shapes[1]
            )
            + (
                "One is transposed or rotated; save both the same way up."
                if shapes[0] == shapes[1][::-1]
                else way_out
            )
        )
    return Page(stack, other.z)


_in_plane = functools.lru_cache(4)(functools.partial(placed, in_plane=True))


def _words(stem: str) -> Hashable:
    words = re.findall(r"\d+|[^\W\d_]+", stem.lower())
    return tuple(int(word) if word.isdecimal() else word for word in words if word not in KIND_WORDS)


def _numbers(stem: str) -> Hashable:
    return tuple(int(number) for number in re.findall(r"\d+", stem))


def _by_name(leading: list[Stack], others: list[Stack]) -> list[Stack | None] | None:
    """Reads the names ever more loosely, until all `others` have a partner."""
    readings: tuple[Callable[[str], Hashable], ...] = (str, _words, _numbers)
    strays: list[Stack] = []
    for reading in readings:
        keys = [reading(stack.stem) for stack in leading]
        by_key = {reading(stack.stem): stack for stack in others}
        if len(set(keys)) < len(leading) or len(by_key) < len(others) or () in by_key:
            continue
        unmatched = [stack for key, stack in by_key.items() if key not in keys]
        if not unmatched:
            return [by_key.get(key) for key in keys]
        if len(unmatched) < len(others):
            strays = strays or unmatched
    if strays:  # pairing by order would contradict the names that do agree
        _check_numbering(leading, others)
        raise InputError(
            f"{names(strays)}: no file of that name among {names(leading)}. "
            "Give files that belong together the same name."
        )
    return None


def _check_numbering(leading: list[Stack], others: list[Stack]) -> None:
    """Refuses files whose numbers would all agree but for an offset."""
    numbers = [[re.findall(r"\d+", stack.stem) for stack in stacks] for stacks in (leading, others)]
    if not all(found for side in numbers for found in side):
        return
    ours, theirs = ({int(found[-1]) for found in side} for side in numbers)
    offset = min(theirs) - min(ours)
    if offset and {number - offset for number in theirs} == ours:
        raise InputError(
            f"{names(others)} count from {min(theirs)}, but {names(leading)} from {min(ours)}: an offset of "
            f"{abs(offset)}. Give files that belong together the same number."
        )


def _check_counts(leading: list[Stack], others: list[Stack]) -> None:
    first, second = (sum(stack.shape[0] for stack in stacks) for stacks in (leading, others))
    if first != second:
        raise InputError(
            f"The numbers of sections differ: {first} in {names(leading)}, but {second} in {names(others)}. "
            "Give one for each section, or one file per section under the same names."
        )
