"""Where the outputs of an input lie in space."""

import logging
from pathlib import Path

import numpy as np

from stc.io.rulers import Ruler
from stc.project.inputs import Input
from stc.project.plan import Section

log = logging.getLogger(__name__)


def output_rulers(each: Input) -> list[Ruler]:
    """One for each axis of the outputs.

    Viewers place a store by its metadata, so its outputs repeat that even where `pixel_size=` overrules it.
    TIFFs are laid over each other pixel by pixel, so theirs get the sizes that the job went by.
    """
    sections = _placed(each.sections)
    stack, size = sections[0].stack, each.sections[0].pixel_size
    through, down, across = (
        stated if stack.is_zarr and each.is_zarr and _has_scale(stated) else stated.with_step(believed)
        for stated, believed in zip(stack.rulers, (stack.section_thickness, size, size), strict=True)
    )
    if len(each.shape) == 2:
        return [down, across]
    places = [number - 1 for number in each.numbers] if each.is_gathered else [s.z for s in sections]
    return [_of_chosen(through, places, stack.path), down, across]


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
        return Ruler(ruler.step * strides[0], ruler.start + ruler.step * places[0], ruler.unit)
    if ruler != Ruler():
        log.warning(
            "%s: the chosen sections are unevenly spaced, so the outputs state no spacing or offset along z. "
            "To overlay the input, run each range of sections= on its own.",
            path,
        )
    return Ruler()
