"""Where the outputs of an input lie in space."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from stc.fragments.downsampled import USUAL_PIXEL
from stc.io.rulers import CORNER, Ruler
from stc.io.units import USUAL_THICKNESS
from stc.project.inputs import Input, Series
from stc.project.plan import Section

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Frame:
    """A series as an even grid in space, along z, y and x."""

    shape: tuple[int, int, int]
    pages: Sequence[int | None]  # for each z, which of its sections lies there
    voxel: Sequence[float]  # nm
    origin: Sequence[float]  # nm: the centre of the first voxel
    is_stated: bool  # whether no size had to be assumed


def frame_of(series: Series, assumed_pixel: float | None = None) -> Frame:
    each, usual = series.whole, (USUAL_THICKNESS, *[assumed_pixel or USUAL_PIXEL] * 2)
    sections, stride = _placed(each.sections), math.gcd(*np.diff(each.numbers).tolist()) or 1
    steps = [size or assumed for size, assumed in zip(series.voxel, usual, strict=True)]
    origin = [
        ruler.with_step(step).centre for ruler, step in zip(sections[0].stack.rulers, steps, strict=True)
    ]
    origin[0] += steps[0] * _places(each, sections)[0]
    indices = {number: z for z, number in enumerate(each.numbers)}
    pages = [*map(indices.get, range(each.numbers[0], each.numbers[-1] + 1, stride))]
    shape = len(pages), *each.stack.shape[1:]
    return Frame(shape, pages, (steps[0] * stride, *steps[1:]), origin, all(series.voxel))


def output_rulers(each: Input) -> list[Ruler]:
    """One for each axis of the outputs.

    Viewers place a store by its metadata, so its outputs repeat that even where `pixel_size=` overrules it.
    TIFFs are laid over each other pixel by pixel, so theirs get the sizes that the job went by.
    """
    sections = _placed(each.sections)
    stack, sizes = sections[0].stack, (sections[0].stack.section_thickness, *each.sections[0].pixel_sides)
    through, down, across = (
        stated if stack.is_zarr and each.is_zarr and _has_scale(stated) else stated.with_step(believed)
        for stated, believed in zip(stack.rulers, sizes, strict=True)
    )
    if len(each.shape) == 2:
        return [down, across]
    return [_of_chosen(through, _places(each, sections), stack.path), down, across]


def _places(each: Input, sections: list[Section]) -> list[int]:
    """Of its sections, along the ruler of the first one's file. A part that states no offset lies at 0."""
    first = (
        sections[0].z if sections[0].stack.rulers[0].start or not each.is_gathered else each.numbers[0] - 1
    )
    return (
        [first + number - each.numbers[0] for number in each.numbers]
        if each.is_gathered
        else [s.z for s in sections]
    )


def _has_scale(ruler: Ruler) -> bool:
    return ruler.unit is not None or ruler.step != 1


def _placed(sections: list[Section]) -> list[Section]:
    """A map that has lost its geometry takes that of its raw images, if they are one stack."""
    raws = [section.raw for section in sections if section.raw]
    is_bare = not sections[0].stack.section_thickness and not any(r.start for r in sections[0].stack.rulers)
    if is_bare and len(raws) == len(sections) and len({raw.stack for raw in raws}) == 1:
        raw = raws[0].stack
        if raw.section_thickness or any(ruler.start for ruler in raw.rulers):
            return raws
    return sections


def _of_chosen(ruler: Ruler, places: list[int], path: Path) -> Ruler:
    """The ruler of some of a stack's sections. Uneven ones have none, and a wrong one would misplace them."""
    strides = np.unique(np.diff(places)).tolist() or [1]
    if len(strides) == 1 and strides[0] > 0:
        start = ruler.start + ruler.step * places[0]
        if strides[0] > 1 and ruler.origin == CORNER:  # the centres must stay where they are
            return Ruler(ruler.step * strides[0], start + ruler.step / 2, ruler.unit)
        return replace(ruler, step=ruler.step * strides[0], start=start)
    if ruler != Ruler():
        log.warning(
            "%s: the chosen sections are unevenly spaced, so the outputs state no spacing or offset along z. "
            "To overlay the input, run each range of sections= on its own.",
            path,
        )
    return Ruler()
