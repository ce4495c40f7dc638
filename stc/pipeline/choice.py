"""The shipped forests and refiners are one for each kind of tissue. This picks the one that suits a stack."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stc.errors import InputError
from stc.models.folder import cnn_of, load_parts
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.tiles import uncertainty_of_tile
from stc.project.plan import Plan, Section, Tiling, plan_section, replanned

if TYPE_CHECKING:
    from stc.models.parts import ModelParts

PROBES = 3  # tiles: the middle one of so many sections, or several of each if there are fewer
PROBE = Tiling(tile=512, halo=16)
IN_DOMAIN = 0.25  # bits of expected VoI; under it, no further model is tried

_cnn = functools.cache(load_parts)


def spread(count: int, probes: int = PROBES) -> list[int]:
    """Returns which of `count` sections to probe. The first and the last are the likeliest to be blank."""
    return np.unique((np.arange(probes) * 2 + 1) * count // (2 * probes)).tolist()


def most_confident(names: Sequence[str], uncertainty: Callable[[str], Uncertainty]) -> str:
    best, least = names[0], math.inf
    for name in names if len(names) > 1 else ():
        if (voi := uncertainty(name).expected_voi) < least:
            best, least = name, voi
        if least < IN_DOMAIN:
            break
    return best


def choose(names: Sequence[str], load: Callable[[str], "ModelParts"], sections: Sequence[Section]) -> str:
    """Returns the model for a stack, from some of its sections.

    Where there are images, the CNN of each tissue is asked in place of its other models, because a refiner
    redraws even an unknown tissue with conviction.
    """
    has_images = all(section.image for section in sections)
    plans: dict[int, Plan] = {}

    def probe(name: str, number: int) -> Uncertainty:
        (turn, index), parts = divmod(number, len(sections)), load(name)
        parts, section = _cnn(cnn_of(name), parts.device) if has_images else parts, sections[index]
        try:
            if index not in plans:
                plans[index] = plan_section(section, name, parts.scale, PROBE)
            plan = replanned(plans[index], section, name, parts.scale, PROBE)
            if turn >= (tiles := len(plan.tiles)):
                return Uncertainty()
            tile = (plan.tiles.middle + turn * max(tiles // PROBES, 1)) % tiles
            return uncertainty_of_tile(parts, section, plan, tile)
        except InputError:  # a damaged section is named when its own turn comes
            return Uncertainty()

    return most_confident(names, lambda name: sum((probe(name, n) for n in range(PROBES)), Uncertainty()))
