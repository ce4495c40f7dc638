"""A shipped model is one for each kind of tissue. This picks the one that is at home in a stack."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stc.errors import InputError
from stc.inference.confidence import Doubt
from stc.inference.plan import Section, Tiling, plan_section
from stc.inference.solving import doubt_of_tile

if TYPE_CHECKING:
    from stc.methods.pipeline import Pipeline

PROBES = 3  # sections
PROBE = Tiling(tile=512, halo=16)  # of each, the middle tile
AT_HOME = 0.25  # bits of expected VoI; under it, no further model is tried
CLEARLY = 0.8  # a later model must expect less than this share of the VoI, as the estimates are rough


def spread(count: int) -> list[int]:
    """Which of `count` sections to probe. The first and the last are the likeliest to be blank."""
    return np.unique((np.arange(PROBES) * 2 + 1) * count // (2 * PROBES)).tolist()


def most_confident(names: Sequence[str], doubt: Callable[[str], Doubt]) -> str:
    best, least = names[0], math.inf
    for name in names if len(names) > 1 else ():
        if (voi := doubt(name).expected_voi) < CLEARLY * least:
            best, least = name, voi
        if least < AT_HOME:
            break
    return best


def choose(names: Sequence[str], load: Callable[[str], "Pipeline"], sections: Sequence[Section]) -> str:
    """The model for a stack, from some of its sections."""

    def doubt(name: str) -> Doubt:
        pipeline, total = load(name), Doubt()
        for section in sections:
            try:
                plan = plan_section(section, name, pipeline.scale, PROBE)
                total += (
                    doubt_of_tile(pipeline, section, plan, plan.grid.middle) if len(plan.grid) else Doubt()
                )
            except InputError:  # a damaged section is named when its own turn comes
                continue
        return total

    return most_confident(names, doubt)
