"""A shipped model is one for each kind of tissue. This picks the one that is at home in a stack, if any."""

import functools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np

from stc.errors import InputError
from stc.methods.protocol import Options
from stc.models.folder import GENERAL, cnn_of, load_parts
from stc.pipeline.confidence import HALVING, Uncertainty
from stc.pipeline.tiles import image_of_tile, uncertainty_of_tile
from stc.pipeline.work import one_thread
from stc.project.plan import Plan, Section, Tiling, plan_section, replanned

if TYPE_CHECKING:
    from stc.models.parts import ModelParts

PROBES = 3  # tiles: the middle one of so many sections, or several of each if there are fewer
LEARNT_FROM = 16  # tiles, where a net adapts to a stack
PROBE = Tiling(tile=512, halo=16)
AT_HOME = 0.25  # bits of expected VoI; under it, no further model is tried
FAR_BEHIND = 2.0  # times the expected VoI
# How far a net's texture of an image may lie from that of its own tissue, in spreads. A net can be as unsure
# of its own hard tissue as of a strange one, so its confidence cannot tell the two apart.
FAMILIAR, LEAST_SPREAD = 0.085, 0.02


_cnn = functools.cache(load_parts)


def spread(count: int, probes: int = PROBES) -> list[int]:
    """Which of `count` sections to probe. The first and the last are the likeliest to be blank."""
    return np.unique((np.arange(probes) * 2 + 1) * count // (2 * probes)).tolist()


def sample_of(sections: Sequence[Section]) -> tuple[list[Section], float]:
    """The sections of a stack that a model adapts to, and how many pixels the whole has."""
    pixels = sum(math.prod(each.stack.shape[1:]) for each in sections)
    return [sections[index] for index in spread(len(sections), LEARNT_FROM)], float(pixels)


def usable(names: Sequence[str], options: Options, section: Section) -> list[str]:
    """The candidates for a stack. Only the default method on raw images adapts."""
    may_adapt = options.adapt and options.method == "stc" and section.stack.kind == "image"
    return [name for name in names if name != GENERAL or (may_adapt and not section.segments)]


def most_confident(names: Sequence[str], uncertainty: Callable[[str], Uncertainty]) -> str:
    best, least = names[0], math.inf
    for name in names if len(names) > 1 else ():
        if (voi := uncertainty(name).expected_voi) < least:
            best, least = name, voi
        if least < AT_HOME:
            break
    return best


def is_at_home(
    parts: "ModelParts", uncertainty: Uncertainty, images: Iterable[tuple[np.ndarray, np.ndarray]]
) -> bool:
    """Whether a CNN is sure of these images, or knows their look. Each comes with where it is tissue."""
    if uncertainty.expected_voi < AT_HOME or not parts.net or not parts.info.get("texture"):
        return True
    seen = [parts.net.texture(image, tissue)[0] for image, tissue in images if tissue[::4, ::4].any()]
    mean, spread = np.array(parts.info["texture"])
    return not seen or np.sqrt(np.mean(((np.mean(seen, 0) - mean) / (spread + LEAST_SPREAD)) ** 2)) < FAMILIAR


def choose(names: Sequence[str], load: Callable[[str], "ModelParts"], sections: Sequence[Section]) -> str:
    """The model for a stack, from some of its sections. `GENERAL` is taken only if no other is at home.

    Where there are images, the CNN of each tissue speaks for its other models: a refiner redraws a strange
    tissue with conviction.
    """
    has_images = all(section.stack.kind == "image" or section.raw for section in sections)
    if len(names) == 1:
        return names[0]
    plans: dict[int, Plan] = {}

    def speaker(name: str) -> "ModelParts":
        parts = load(name)
        return _cnn(cnn_of(name), parts.device) if has_images and parts.classifier != "cnn" else parts

    @functools.cache
    def probe(name: str, number: int) -> tuple[Uncertainty, tuple[Section, Plan, int] | None]:
        turn, index = divmod(number, len(sections))
        parts, section = speaker(name), sections[index]
        try:
            if index not in plans:
                plans[index] = plan_section(section, name, parts.scale, PROBE)
            plan = replanned(plans[index], section, name, parts.scale, PROBE)
            if turn >= (tiles := len(plan.tiles)):
                return Uncertainty(), None
            place = section, plan, (plan.tiles.middle + turn * max(tiles // PROBES, 1)) % tiles
            return uncertainty_of_tile(parts, *place), place
        except InputError:  # a damaged section is named when its own turn comes
            return Uncertainty(), None

    def uncertainty(name: str) -> Uncertainty:
        return sum((probe(name, number)[0] for number in range(PROBES)), Uncertainty())

    def images(name: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        return (image_of_tile(*place) for number in range(PROBES) if (place := probe(name, number)[1]))

    special = [name for name in names if name != GENERAL]
    rivals = _rivals(special, lambda name: probe(name, len(sections) // 2)[0].expected_voi)
    best = most_confident(rivals, uncertainty)
    if GENERAL not in names:
        return best
    # A lone rival has had only one look, and where that has made it sure, no more are needed.
    looked = probe(best, len(sections) // 2)[0] if len(rivals) == 1 else uncertainty(best)
    with one_thread():
        return best if is_at_home(load(best), looked, images(best)) else GENERAL


def _rivals(names: Sequence[str], first_look: Callable[[str], float]) -> Sequence[str]:
    """Where one model is confident on one section, those that are far behind there need no second look."""
    if len(names) == 1 or first_look(names[0]) < AT_HOME:
        return names
    least = min(map(first_look, names))
    return [name for name in names if least > HALVING or first_look(name) <= FAR_BEHIND * least]
