"""What proofreading needs of a section beyond its labels: how to know it again, and where it is unsure."""

from dataclasses import replace
from typing import TYPE_CHECKING

from stc.fragments.links import Evidence, gather
from stc.io.stack import Stack
from stc.methods.protocol import Options
from stc.pipeline.memory import solve_section
from stc.pipeline.plan import Section, Tiling
from stc.proofreading.file import Sign, sign_of

if TYPE_CHECKING:
    from stc.models.parts import ModelParts


def sign(section: Section) -> Sign:
    return sign_of([(each.stack, each.z) for each in (section, section.raw) if each])


def as_map(section: Section, maps: Stack, z: int) -> Section:
    """A section of raw image, as the map that a run has made of it. One that is a map stays."""
    if section.stack.kind == "map":
        return section
    return Section(replace(maps, pixel_size=section.pixel_size), z, replace(section, mask=None), section.mask)


def evidence_within(parts: "ModelParts", its_map: Section) -> Evidence:
    """Of a section that is not linked. It is judged anew from its map, which spares every run that work."""
    solved = solve_section(parts, "", its_map, Options(link=True), Tiling())
    return gather(solved.joined.sheet, [], None)
