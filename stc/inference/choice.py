"""A shipped model is one for each kind of tissue. This picks the one that is at home in a stack."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stc.errors import InputError
from stc.inference.confidence import Doubt
from stc.inference.plan import Section, Tiling, plan_section
from stc.inference.solving import doubt_of_tile
from stc.io.model_folder import cnn_of, load_pipeline

if TYPE_CHECKING:
    from stc.methods.pipeline import Pipeline

PROBES = 3  # sections
PROBE = Tiling(tile=512, halo=16)  # of each, the middle tile
AT_HOME = 0.25  # bits of expected VoI; under it, no further model is tried
CLEARLY = 0.8  # a later model must expect less than this share of the VoI, as the estimates are rough


_cnn = functools.cache(load_pipeline)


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
    """The model for a stack, from some of its sections.

    Where there are images, the CNN of each tissue speaks for its other models: a refiner redraws a strange
    tissue with conviction.
    """
    has_images = all(section.stack.kind == "image" or section.raw for section in sections)

    def doubt(name: str) -> Doubt:
        pipeline, total = load(name), Doubt()
        if has_images and pipeline.classifier != "cnn":
            pipeline = _cnn(cnn_of(name), pipeline.device)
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
