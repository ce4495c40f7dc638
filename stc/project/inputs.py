"""Which sections a job takes, and the raw image, mask and truth that go with each."""

import functools
import math
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from stc.data.pairing import Page, fitted, matched, names, pages, pair
from stc.errors import InputError
from stc.io.places import blank_like
from stc.io.ranges import parse_sections
from stc.io.regridding import placed
from stc.io.stack import Stack
from stc.project.plan import SAME_SIZE, Section

FORMATS = ("tiff", "zarr")


@dataclass(frozen=True)
class Input:
    """The chosen sections of one file, or the files of single sections that become one stack."""

    sections: list[Section]
    numbers: list[int]  # from 1, along the whole input
    truths: list[Section | None]
    format: str | None = None  # of its outputs; None: Zarr for a store, else TIFF
    named: str | None = None  # the stem of its outputs, if they were written before it got another name

    @property
    def stack(self) -> Stack:
        return self.sections[0].stack

    @property
    def is_gathered(self) -> bool:
        return self.sections[-1].stack is not self.stack

    @property
    def stem(self) -> str:
        return self.named or (_folder_name(self.stack) if self.is_gathered else self.stack.stem)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of its outputs."""
        is_2d = self.stack.is_2d and not self.is_gathered
        return self.stack.shape[1:] if is_2d else (len(self.sections), *self.stack.shape[1:])

    @property
    def is_zarr(self) -> bool:
        """Whether its outputs are Zarr stores."""
        return self.format == "zarr" if self.format else self.stack.is_zarr

    @property
    def outputs(self) -> dict[str, str]:
        """The name of each kind of output, in the folder of that kind."""
        kinds = ["labels", "membranes"]
        if self.stack.kind == "image":
            kinds.append("probabilities")
        image = self.sections[0].image
        if self.format == "zarr" and image and (self.is_gathered or not image.stack.is_zarr):
            kinds.append("image")  # viewers cannot open the input itself
        return dict.fromkeys(kinds, self.stem + (".zarr" if self.is_zarr else ".tif"))

    @property
    def sources(self) -> list[Section]:
        """All sections that it reads."""
        raws, masks = [s.raw for s in self.sections], [s.mask for s in self.sections]
        segments = [s.segments for s in self.sections]
        return [s for s in (*self.sections, *raws, *self.truths, *masks, *segments) if s]


@dataclass(frozen=True)
class Series:
    """The inputs that share their ids: without `link` each alone, and with it a volume."""

    inputs: list[Input]

    @property
    def sections(self) -> list[Section]:
        return [section for each in self.inputs for section in each.sections]

    @property
    def numbers(self) -> list[int]:
        return [number for each in self.inputs for number in each.numbers]

    @property
    def truths(self) -> list[Section | None]:
        return [truth for each in self.inputs for truth in each.truths]

    @property
    def stem(self) -> str:
        """The name of its project."""
        return self.inputs[0].stem

    @property
    def name(self) -> str:
        first, last = self.inputs[0].stack, self.inputs[-1].sections[-1].stack
        return first.path.name if first is last else _folder_name(first)

    @property
    def whole(self) -> Input:
        """The volume as one stack, even where each of its files has outputs of its own."""
        return self.inputs[0] if len(self.inputs) == 1 else Input(self.sections, self.numbers, self.truths)

    @property
    def voxel(self) -> tuple[float | None, ...]:
        """The nm along z, y and x, as far as they are known."""
        return self.thickness, *self.inputs[0].sections[0].pixel_sides

    @property
    def thickness(self) -> float | None:
        return self._spaced.section_thickness

    @property
    def doubt(self) -> str:
        """The reason why the `thickness` is not sure."""
        return self._spaced.doubt

    @property
    def _spaced(self) -> Stack:
        first = self.inputs[0].sections[0]
        return first.raw.stack if first.raw and not first.stack.section_thickness else first.stack


def in_series(inputs: list[Input], link: bool, output_format: str | None, join: bool = False) -> list[Series]:
    """Groups the inputs into volumes.

    Linked, each stack is a volume, as are all files of single sections together; with `join`, all are one.
    """
    if output_format not in (None, *FORMATS):
        raise InputError(f"There is no format={output_format}. Choose from {', '.join(FORMATS)}.")
    groups = defaultdict(list)
    for each in inputs:
        groups[None if link and (join or each.stack.shape[0] == 1) else each.stack].append(
            replace(each, format=output_format)
        )
    if singles := groups.get(None):
        _check_alike([each.sections[0] for each in singles])
        if output_format == "zarr":
            whole = Series(singles)
            groups[None] = [Input(whole.sections, whole.numbers, whole.truths, "zarr")]
    found = [*map(Series, groups.values())]
    stems = Counter(each.stem for series in found for each in series.inputs)
    if twice := [stem for stem, count in stems.items() if count > 1]:
        raise InputError(
            f"A stack and the folder of the single sections are both named {twice[0]}. Rename one."
        )
    return found


def _check_alike(sections: list[Section]) -> None:
    first = sections[0]
    for other in sections:
        if other.stack.shape[1:] != first.stack.shape[1:]:
            sizes = ["{}x{}".format(*each.stack.shape[1:]) for each in (first, other)]
            raise InputError(
                f"{first.stack.path} is {sizes[0]} pixels, but {other.stack.path} is {sizes[1]}. "
                "link=true needs aligned sections of one size."
            )
        if not math.isclose(other.pixel_size or 0, first.pixel_size or 0, rel_tol=SAME_SIZE):
            raise InputError(
                f"{first.stack.path} and {other.stack.path} differ in pixel size, and link=true needs one. "
                "If a file is wrong about it, give pixel_size=."
            )
        spacings = first.stack.section_thickness, other.stack.section_thickness
        if all(spacings) and not math.isclose(*spacings, rel_tol=SAME_SIZE):  # type: ignore[arg-type]
            raise InputError(
                f"{first.stack.path} and {other.stack.path} differ in the spacing of their sections. "
                "If a file is wrong about it, give section_thickness=."
            )


def _folder_name(stack: Stack) -> str:
    return stack.path.absolute().parent.name or "volume"


def select(
    stacks: list[Stack],
    sections: Any,
    raw: list[Stack],
    truth: list[Stack],
    mask: list[Stack] | None = None,
    segments: list[Stack] | None = None,
) -> list[Input]:
    """Groups the chosen `sections` by file, and refuses now what would spoil the job later."""
    every = pages(stacks)
    chosen = parse_sections(sections, len(every))
    raws, truths, given = (_in_region(_partners, stacks, chosen, e or []) for e in (raw, truth, segments))
    if raw and None in raws:
        lone = every[chosen[raws.index(None)]].stack.path
        raise InputError(f"{lone} has no raw image among {names(raw)}. Give one for each map.")
    if segments and None in given:
        lone = every[chosen[given.index(None)]].stack.path
        raise InputError(f"{lone} has no segments among {names(segments)}. Give them for each section.")
    masks = _in_region(_masks, stacks, chosen, mask or [])
    by_file = defaultdict(list)
    for index, its_truth, *partners in zip(chosen, truths, raws, masks, given, strict=True):
        page = every[index]
        by_file[page.stack].append((Section(page.stack, page.z, *partners), index + 1, its_truth))
    return [
        Input([row[0] for row in rows], [row[1] for row in rows], [row[2] for row in rows])
        for rows in by_file.values()
    ]


def signatures(inputs: list[Input]) -> dict[str, list[Any]]:
    """Returns for each stem a value that changes when any pixel that it reads changes."""
    signature = functools.cache(Stack.signature)
    contents: dict[str, list[Any]] = {}
    for each in inputs:
        role = ["mask"] if each.sections[0].mask else []  # the same file as truth= is another job
        role += ["segments"] if each.sections[0].segments else []
        contents[each.stem] = [
            *((signature(s.stack) + s.stack.signature_of(s.z), s.z) for s in each.sources),
            *role,
        ]
    return contents


def _in_region(
    pairing: Callable[..., list[Section | None]], stacks: list[Stack], chosen: list[int], others: list[Stack]
) -> list[Section | None]:
    """Pairs files with the whole input, and cuts the same region from them; unless they are that region."""
    if not others or not any(each.region for each in stacks) or others[0].shape[1:] == stacks[0].shape[1:]:
        return pairing(stacks, chosen, others)
    found, ours = pairing([each.with_region(None) for each in stacks], chosen, others), pages(stacks)
    cut = functools.cache(lambda other, own: other.with_region(own.region))
    return [
        each and Section(cut(each.stack, ours[index].stack), each.z)
        for each, index in zip(found, chosen, strict=True)
    ]


def _masks(stacks: list[Stack], chosen: list[int], masks: list[Stack]) -> list[Section | None]:
    """Finds each chosen section's mask. They pair like raw images, but a single one serves all sections."""
    every = pages(stacks)
    if len(pages(masks)) == 1:
        on_grid = {stack: fitted(Page(stack, 0), Page(masks[0], 0)).stack for stack in stacks}
        return [Section(on_grid[every[index].stack], 0) for index in chosen]
    found = _partners(stacks, chosen, masks)
    if masks and None in found:
        lone = every[chosen[found.index(None)]].stack.path
        raise InputError(f"{lone} has no mask among {names(masks)}. Give one for each, or one for all.")
    return found


def _partners(stacks: list[Stack], chosen: list[int], others: list[Stack]) -> list[Section | None]:
    if not others:
        return [None] * len(chosen)
    ours, theirs = pages(stacks), pages(others)
    if any(stack.is_gap for stack in stacks) and len(theirs) != len(ours):
        real = {index: n for n, index in enumerate(i for i, page in enumerate(ours) if not page.stack.is_gap)}
        wanted = [real[index] for index in chosen if index in real]
        partners = _partners([stack for stack in stacks if not stack.is_gap], wanted, others)
        like = next((each.stack for each in partners if each), others[0])
        return [partners.pop(0) if index in real else Section(blank_like(like, "gap"), 0) for index in chosen]
    is_chosen = len(others) == 1 and 1 < len(theirs) == len(chosen) < len(ours)  # a stack of just those
    if len(stacks) == len(others) == 1 and not (is_chosen and others[0].shape[1:] == stacks[0].shape[1:]):
        others = [placed(others[0], stacks[0])]
        theirs, is_chosen = pages(others), is_chosen and not others[0].made_of
    found: list[Page | None]
    if len(theirs) > len(ours):
        back = {(p.stack, p.z): other for other, p in zip(theirs, matched(others, stacks), strict=True) if p}
        found = [fitted(ours[index], back[ours[index].stack, ours[index].z]) for index in chosen]
    elif is_chosen:
        found = [fitted(ours[index], other) for index, other in zip(chosen, theirs, strict=True)]
    else:
        paired = pair(stacks, others)
        found = [paired[index] for index in chosen]
    return [Section(page.stack, page.z) if page else None for page in found]
