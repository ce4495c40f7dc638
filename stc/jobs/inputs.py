"""Which sections a job takes, and the raw image, mask and truth that go with each."""

import functools
from collections import defaultdict
from dataclasses import dataclass
from typing import Any

from stc.data.pairing import Page, names, pages, pair
from stc.errors import InputError
from stc.inference.plan import Section
from stc.io.ranges import parse_sections
from stc.io.stack import Stack
from stc.jobs.truth import check_truth


@dataclass(frozen=True)
class Input:
    """The chosen sections of one file."""

    sections: list[Section]
    numbers: list[int]  # from 1, along the whole input
    truths: list[Section | None]

    @property
    def stack(self) -> Stack:
        return self.sections[0].stack

    @property
    def shape(self) -> tuple[int, ...]:
        """Of its outputs."""
        return self.stack.shape[1:] if self.stack.is_2d else (len(self.sections), *self.stack.shape[1:])

    @property
    def outputs(self) -> dict[str, str]:
        """The name of each kind of output, in the folder of that kind."""
        kinds = ["labels", "membranes", *["probabilities"] * (self.stack.kind == "image")]
        return dict.fromkeys(kinds, self.stack.stem + (".zarr" if self.stack.is_zarr else ".tif"))

    @property
    def sources(self) -> list[Section]:
        """All that it reads."""
        raws, masks = [s.raw for s in self.sections], [s.mask for s in self.sections]
        return [s for s in (*self.sections, *raws, *self.truths, *masks) if s]


def select(
    stacks: list[Stack], sections: Any, raw: list[Stack], truth: list[Stack], mask: list[Stack] | None = None
) -> list[Input]:
    """Groups the chosen `sections` by file, and refuses now what would spoil the job later."""
    every = pages(stacks)
    chosen = parse_sections(sections, len(every))
    raws, truths = (_partners(stacks, chosen, others) for others in (raw, truth))
    if raw and None in raws:
        lone = every[chosen[raws.index(None)]].stack.path
        raise InputError(f"{lone} has no raw image among {names(raw)}. Give one for each map.")
    if truth:
        check_truth(truths, truth)
    masks = _masks(stacks, chosen, mask or [])
    by_file = defaultdict(list)
    for index, its_raw, its_mask, its_truth in zip(chosen, raws, masks, truths, strict=True):
        page = every[index]
        by_file[page.stack].append((Section(page.stack, page.z, its_raw, its_mask), index + 1, its_truth))
    return [Input(*map(list, zip(*rows, strict=True))) for rows in by_file.values()]


def signatures(inputs: list[Input]) -> dict[str, list[Any]]:
    """For each stem, what changes when any pixel that it reads changes."""
    signature = functools.cache(Stack.signature)
    contents: dict[str, list[Any]] = {}
    for each in inputs:
        role = ["mask"] if each.sections[0].mask else []  # the same file as truth= is another job
        contents[each.stack.stem] = [*((signature(s.stack), s.z) for s in each.sources), *role]
    return contents


def _masks(stacks: list[Stack], chosen: list[int], masks: list[Stack]) -> list[Section | None]:
    """They pair like raw images, but a single one serves all sections."""
    every = pages(stacks)
    if len(pages(masks)) == 1:
        for stack in (every[index].stack for index in chosen):
            if stack.shape[1:] != masks[0].shape[1:]:
                sizes = ["{}x{}".format(*each.shape[1:]) for each in (stack, masks[0])]
                raise InputError(
                    f"{stack.path} is {sizes[0]} pixels, but the mask {masks[0].path} is {sizes[1]}. "
                    "Export both at the same size."
                )
        return [Section(masks[0], 0)] * len(chosen)
    found = _partners(stacks, chosen, masks)
    if masks and None in found:
        lone = every[chosen[found.index(None)]].stack.path
        raise InputError(f"{lone} has no mask among {names(masks)}. Give one for each, or one for all.")
    return found


def _partners(stacks: list[Stack], chosen: list[int], others: list[Stack]) -> list[Section | None]:
    ours, theirs = pages(stacks), pages(others)
    found: list[Page | None]
    if not others:
        found = [None] * len(chosen)
    elif len(theirs) > len(ours):
        back = {(p.stack, p.z): other for other, p in zip(theirs, pair(others, stacks), strict=True) if p}
        found = [back[ours[index].stack, ours[index].z] for index in chosen]
    elif len(others) == 1 and 1 < len(theirs) == len(chosen) < len(ours):  # a stack of just the chosen ones
        if any(ours[index].stack.shape[1:] != others[0].shape[1:] for index in chosen):
            raise InputError(f"{others[0].path} and {names(stacks)} differ in size. Give both one size.")
        found = [*theirs]
    else:
        paired = pair(stacks, others)
        found = [paired[index] for index in chosen]
    return [Section(page.stack, page.z) if page else None for page in found]
