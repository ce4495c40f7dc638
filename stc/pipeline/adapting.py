"""Makes a model for a stack in which no shipped one is at home, without any labels."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from stc.errors import InputError
from stc.fragments.measuring import regions_of
from stc.graph.costs import LEVEL, mean_height
from stc.methods.stc import Stc
from stc.models.folder import GENERAL, load_parts
from stc.models.parts import ModelParts
from stc.nets.ensemble import Ensemble
from stc.nets.tuning import tuned
from stc.nets.unet import UNet
from stc.pipeline.choice import LEARNT_FROM, PROBE, spread
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.tiles import image_of_tile, uncertainty_of_views
from stc.pipeline.work import one_thread
from stc.project.plan import Section, plan_section

# The pixel sizes in nm at which each net looks. `cnn-mouse` is left out, as it merges strange tissue.
SIZES = {GENERAL: (6, 9, 13), "cnn-fly": (6, 9), "cnn-fib": (9, 13)}
# Nets draw one lab's membranes more faintly than another's. So the map is scaled until a boundary counts as
# a membrane from this far under the usual one: the median of those that are over `FAINTEST`.
UNDER_USUAL, FAINTEST, MOST_GAIN = 0.17, 0.15, 2.0
# Model pixels from which the ensemble would cost more than it does to teach its map to one net.
WORTH_DISTILLING = 40e6
DISTILLING_STEPS, DISTILLING_RATE = 240, 1.5e-3
FEW_TILES = 9  # that set the gain; with fewer it varies by a tenth, which costs more than they save

Tiles = list[tuple[np.ndarray, np.ndarray]]  # the image on the model's grid, and where it is tissue


def shipped_models(device: str) -> dict[str, ModelParts]:
    """Those whose nets make up the ensemble."""
    return {name: load_parts(name, device) for name in SIZES}


def adapt(models: Mapping[str, ModelParts], sections: Sequence[Section], pixels: float) -> ModelParts:
    """From the shipped `models` by name. The arguments after them are those of `sample_of`."""
    general = models[GENERAL]
    is_large = pixels * sections[0].zoom(general.scale) ** 2 > WORTH_DISTILLING
    tiles = _tiles(general, sections, LEARNT_FROM if is_large else FEW_TILES)
    parts, maps = combined(models, tiles)
    with one_thread():
        return _distilled(parts, tiles, maps) if tiles and is_large else parts


def combined(models: Mapping[str, ModelParts], tiles: Tiles) -> tuple[ModelParts, list[np.ndarray]]:
    """The ensemble of the shipped `models`, with its gain set on the tiles; and its maps of those."""
    used, general = [name for name in SIZES if name in models], models[GENERAL]
    size, nets = general.pixel_size or 1.0, [models[name].pixels for name in used]
    passes = [(index, size / each) for index, name in enumerate(used) for each in SIZES[name]]
    ensemble = Ensemble([net for net in nets if isinstance(net, UNet)], passes)
    info = {"adapted_from": used, "credit": general.credit, "borrowed": general.info.get("borrowed", {})}
    # A shipped edge classifier harms a strange map, so the map's mean along a boundary decides.
    parts = replace(general, pixels=ensemble, stc=Stc.plain(), info=info)
    with one_thread():
        maps = [ensemble.predict(image[None, None])[0] for image, _ in tiles]
        ensemble.gain = _gain([each * tissue for each, (_, tissue) in zip(maps, tiles, strict=True)])
    return parts, [(each * ensemble.gain).clip(0, 1) for each in maps]


def _distilled(parts: ModelParts, tiles: Tiles, maps: list[np.ndarray]) -> ModelParts:
    """With one net that has learnt the ensemble's maps, and is as confident."""
    assert parts.net
    layers = [
        np.stack([image, tissue * target, tissue * (1 - target)])
        for (image, tissue), target in zip(tiles, maps, strict=True)
    ]
    student = replace(parts, pixels=tuned(parts.net, layers, DISTILLING_STEPS, DISTILLING_RATE))

    def expected_voi(model: ModelParts) -> float:
        few = (tiles[index] for index in spread(len(tiles)))
        doubts = (
            uncertainty_of_views(model, model.predict(x).cpu().numpy(), x, ~tissue) for x, tissue in few
        )
        return sum(doubts, Uncertainty()).expected_voi

    ratio = np.nan_to_num(expected_voi(parts) / expected_voi(student), nan=1.0).clip(1 / 4, 4)
    return replace(student, info=parts.info | {"calibration": float(ratio)})


def _gain(maps: list[np.ndarray]) -> float:
    graphs = [regions_of(each, None).graph for each in maps]
    heights = np.concatenate([[], *map(mean_height, graphs)])
    lengths = np.concatenate([[], *(each.edge_stats["length"] for each in graphs)]) * (heights > FAINTEST)
    if not lengths.any():
        return 1.0
    usual = float(np.quantile(heights, 0.5, method="inverted_cdf", weights=lengths))
    return LEVEL / max(usual - UNDER_USUAL, LEVEL / MOST_GAIN)


def _tiles(parts: ModelParts, sections: Sequence[Section], count: int) -> Tiles:
    """About so many from all over the sections."""
    found, each = [], math.ceil(count / len(sections))
    for number, section in enumerate(sections[index] for index in spread(len(sections), count)):
        try:
            plan = plan_section(section, "", parts.scale, PROBE)
            order = np.random.default_rng(number).permutation(len(plan.tiles))
            found += [image_of_tile(section, plan, tile) for tile in order[:each].tolist()]
        except InputError:  # a damaged section is named when its own turn comes
            continue
    return [(image, tissue) for image, tissue in found if tissue.any()]
