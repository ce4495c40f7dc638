"""A shipped model is one for each kind of tissue. This picks the one that is at home in a stack."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stc.errors import InputError
from stc.models.folder import cnn_of, load_parts
from stc.pipeline.confidence import HALVING, Uncertainty
from stc.pipeline.tiles import uncertainty_of_tile
from stc.project.plan import Plan, Section, Tiling, plan_section, replanned

if TYPE_CHECKING:
    from stc.models.parts import ModelParts

PROBES = 3  # tiles: the middle one of so many sections, or several of each if there are fewer
PROBE = Tiling(tile=512, halo=16)
AT_HOME = 0.25  # bits of expected VoI; under it, no further model is tried
FAR_BEHIND = 2.0  # times the expected VoI


_cnn = functools.cache(load_parts)


def spread(count: int) -> list[int]:
    """Which of `count` sections to probe. The first and the last are the likeliest to be blank."""
    return np.unique((np.arange(PROBES) * 2 + 1) * count // (2 * PROBES)).tolist()


def most_confident(names: Sequence[str], uncertainty: Callable[[str], Uncertainty]) -> str:
    best, least = names[0], math.inf
    for name in names if len(names) > 1 else ():
        if (voi := uncertainty(name).expected_voi) < least:
            best, least = name, voi
        if least < AT_HOME:
            break
    return best


def choose(names: Sequence[str], load: Callable[[str], "ModelParts"], sections: Sequence[Section]) -> str:
    """The model for a stack, from some of its sections.

    Where there are images, the CNN of each tissue speaks for its other models: a refiner redraws a strange
    tissue with conviction.
    """
    has_images = all(section.stack.kind == "image" or section.raw for section in sections)

    plans: dict[int, Plan] = {}

    @functools.cache
    def probe(name: str, number: int) -> Uncertainty:
        turn, index = divmod(number, len(sections))
        parts, section = load(name), sections[index]
        if has_images and parts.classifier != "cnn":
            parts = _cnn(cnn_of(name), parts.device)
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

    rivals = _rivals(names, lambda name: probe(name, len(sections) // 2).expected_voi)
    return most_confident(rivals, lambda name: sum((probe(name, n) for n in range(PROBES)), Uncertainty()))


def _rivals(names: Sequence[str], first_look: Callable[[str], float]) -> Sequence[str]:
    """Where one model is confident on one section, those that are far behind there need no second look."""
    if len(names) == 1 or first_look(names[0]) < AT_HOME:
        return names
    least = min(map(first_look, names))
    return [name for name in names if least > HALVING or first_look(name) <= FAR_BEHIND * least]
