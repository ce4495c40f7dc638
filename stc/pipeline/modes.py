"""The mode in which a volume goes through the stages."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from stc.config import Config
from stc.errors import InputError
from stc.fragments.downsampled import USUAL_PIXEL
from stc.io.units import USUAL_THICKNESS
from stc.project.plan import Section
from stc.project.project import AFFINITIES, MAP, SEGMENTS
from stc.volume.voxels import Voxel, is_isotropic

LEAST_DEPTH = 8  # sections; in fewer there is nothing to see along z

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Mode:
    source: str  # what its fragments are cut from
    isotropic: bool
    voxel: Voxel  # stated or assumed, between the sections that are taken

    def announce(self, name: object) -> None:
        if self.isotropic and self.source != SEGMENTS:
            log.info(
                "%s: its voxels of %g x %g x %g nm are isotropic, so it is segmented in 3D. "
                "isotropic=false takes it section by section.",
                *(name, *self.voxel),
            )


def mode_of(
    sections: Sequence[Section],
    numbers: Sequence[int],
    thickness: float | None,
    config: Config,
    name: object,
) -> Mode:
    """Chooses the mode in which a volume is segmented.

    `thickness` is in nm, and None unless the file or the user states it. `name` is for messages.
    """
    first, strides = sections[0], {*np.diff(numbers).tolist()}
    source = SEGMENTS if first.segments else AFFINITIES if first.stack.offsets else MAP
    if source != MAP and config.method != "stc":
        raise InputError(f"method={config.method} cannot start from {source}. Leave it out.")
    goes_on = strides == {1} and any(z for z, _, _ in first.stack.offsets)
    if source == AFFINITIES and config.link and strides and not goes_on:
        raise InputError(
            f"{name}: link=true needs affinities along z, and sections in a row. "
            "Check offsets= and sections=."
        )
    size, spacing = first.pixel_size, thickness and thickness * min(strides, default=1)
    is_deep = len(sections) >= LEAST_DEPTH and len(strides) == 1
    may = config.link and config.isotropic and config.method == "stc"
    voxel = spacing or USUAL_THICKNESS, size or USUAL_PIXEL, size or USUAL_PIXEL
    return Mode(source, may and is_deep and is_isotropic(spacing, size), voxel)
