"""A section, and the plan for it: how it is normalised, rescaled and cut into tiles."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np

from stc.arrays.scale import Scale
from stc.config import Config
from stc.errors import InputError
from stc.io.stack import Stack
from stc.io.values import as_unsigned
from stc.preprocess.normalisation import LEFT_OUT, Normalisation, beside_map, measure_normalisation
from stc.preprocess.padding import Reader
from stc.volume.blocking import Blocking
from stc.volume.boxes import Window, whole

SAME_SIZE = 0.03  # pixel sizes this close to the model's are not worth the blur of resampling
LARGEST_ZOOM = 10
STRIDE = 16  # px; windows that start on its multiples meet the nets' pooling alike, in the finer levels
LARGEST_CORE = 4096  # input pixels; bounds a tile's memory where the input is much finer than the model
CUBE, CUBE_HALO = 256, 16  # voxels of the model: the widest isotropic block, and what it sees beyond itself
SLAB, SLAB_HALO = (16, 512), 3  # the same for affinities of thick sections: sections and px; and sections
UNLABELLED_IDS = (-1, -2, -3, -4)
NO_RAW = "This model also looks at the raw images, and makes more errors without them. Give them with raw=."
OTHER_RAW = "its raw image does not match the map and is not used; check the order and axes of both"

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tiling:
    """The layout of what is solved at a time, by the options of these names."""

    tile: int = Config.tile
    halo: int = Config.halo
    block: int = Config.block

    def of(self, window: Window, zoom: float = 1.0) -> Blocking:
        """Covers a window of the input with tiles of about one size."""
        tile, halo = min(self.tile, round(LARGEST_CORE * zoom)), math.ceil(self.halo / STRIDE) * STRIDE

        def cuts(side: slice) -> list[int]:
            length = (side.stop - side.start) * zoom
            count = 1 if length <= tile + 2 * halo else math.ceil(length / tile)
            starts = (round(n * length / count / STRIDE) * STRIDE for n in range(count))
            return [*(side.start + round(start / zoom) for start in starts), side.stop]

        return Blocking([*map(cuts, window)], [math.ceil(halo / zoom)] * 2)

    def blocks(self, shape: Sequence[int], zooms: Sequence[float], isotropic: bool, linked: bool) -> Blocking:
        """Covers a volume with blocks in which fragments are cut. `zooms` are those to the model's voxels."""
        if isotropic:
            sides, halo = [2 * self.block, *[min(self.tile, CUBE)] * 2], [CUBE_HALO] * 3
        else:
            sides = [min(self.block, SLAB[0]) if linked else 1, *[min(self.tile, SLAB[1])] * 2]
            halo = [SLAB_HALO if linked else 0, *[min(self.halo, 2 * CUBE_HALO)] * 2]
        sides, halo = (
            [math.ceil(n / zoom) for n, zoom in zip(each, zooms, strict=True)] for each in (sides, halo)
        )
        return Blocking.even(shape, sides, halo)


@dataclass(frozen=True)
class Section:
    """A section that is not yet read. A map may come with its raw image, and either with the user's mask."""

    stack: Stack
    z: int
    raw: "Section | None" = None
    mask: "Section | None" = None
    segments: "Section | None" = None  # someone else's ids

    @property
    def kept(self) -> Reader | None:
        """A reader of where the mask keeps the section, if there is a mask."""
        mask = self.mask
        return (lambda window: mask.stack.read(mask.z, window) != 0) if mask else None

    def given_ids(self, window: Window) -> np.ndarray:
        """Reads a window of the ids of `segments`, as unsigned numbers.

        Tools write -1 to -4 for "unlabelled", which becomes 0. Any other negative id has wrapped round.
        """
        assert self.segments
        ids, path = self.segments.stack.read(self.segments.z, window), self.segments.stack.path
        if ids.dtype.kind in "if":
            ids = np.where(np.isin(ids, UNLABELLED_IDS), 0, ids)
        if ids.dtype.kind == "f" and ((ids % 1).any() or ids.min() < 0):
            raise InputError(
                f"{path} holds fractions or negative numbers, not ids. "
                "Give a label image with segments=, or a map with classifier=maps."
            )
        if ids.dtype.kind == "f" and ids.max() > (exact := 2 ** (np.finfo(ids.dtype).nmant + 1)):
            raise InputError(
                f"{path} has ids over {exact:,}, which {ids.dtype} has rounded, so that neurons share them. "
                "Export the labels again, as integers."
            )
        return as_unsigned(ids).astype(np.uint64)

    @property
    def is_foreign(self) -> bool:
        """Whether another tool has decided its neurons, so that no advice on our nets applies."""
        return bool(self.segments or self.stack.offsets)

    @property
    def pixel_size(self) -> float | None:
        return self.stack.pixel_size or (self.raw.pixel_size if self.raw else None)

    @property
    def pixel_sides(self) -> tuple[float | None, float | None]:
        return (self.raw if self.raw and not self.stack.pixel_size else self).stack.pixel_sides

    @property
    def image(self) -> "Section | None":
        """The raw image: the section itself, or the one that goes with its map."""
        return self if self.stack.kind == "image" else self.raw

    def zoom(self, scale: Scale) -> float:
        """Returns the number of model pixels per input pixel."""
        size = self.pixel_size or scale.assumed
        if not size or not scale.working or abs(size / scale.working - 1) <= SAME_SIZE:
            return 1.0
        if not 1 / LARGEST_ZOOM <= size / scale.working <= LARGEST_ZOOM:
            if self.segments:  # the model only suggests where they could be split
                return 1.0
            raise InputError(
                f"{self.stack.path}: pixels of {size:g} nm are over {LARGEST_ZOOM} times off the model's "
                f"{scale.working:g} nm. Correct the size with pixel_size=, or train a model for it."
            )
        return size / scale.working


@dataclass(frozen=True)
class Plan:
    """What all tiles of a section share."""

    levels: Normalisation
    raw_levels: Normalisation | None
    tiles: Blocking = field(default_factory=Blocking)  # in the input's pixels
    zoom: float = 1.0  # model pixels per input pixel
    model: str = ""  # of the tissues of a shipped model, the chosen one
    pixel_size: float | None = None  # nm, stated or assumed
    channels: Sequence[str] = ()  # what the model has predicted besides membranes


def announce(model: str, scale: Scale, sections: list[Section], is_choice: bool) -> None:
    """Says what is done with some files, given a section of each that is like the others."""
    if sections[0].is_foreign:
        return
    name = str(sections[0].stack.path)
    if len(sections) > 1:
        name += f" and {len(sections) - 1} more"
    if is_choice:
        log.info("%s: the model %s suits it best. model= overrules that.", name, model)
    if (zoom := sections[0].zoom(scale)) != 1:
        log.info("%s: rescaled by %.3g for the model", name, zoom)
    if scale.assumed and not sections[0].pixel_size:
        log.warning(
            "%s: the pixel size is unknown, so the model's %g nm is assumed. "
            "If it is another, give it in nm with pixel_size=.",
            *(name, scale.assumed),
        )


def plan_section(section: Section, model: str, scale: Scale, tiling: Tiling) -> Plan:
    section.zoom(scale)  # a size that is refused should be so before the section is read
    levels, raw_levels = measure_normalisation(section.stack, section.z, section.kept), None
    if section.raw and not levels.blank:
        levels, raw_levels = _with_raw(section, section.raw, levels)
    measured = Plan(levels, raw_levels)
    return replanned(measured, section, model, scale, tiling)


def replanned(plan: Plan, section: Section, model: str, scale: Scale, tiling: Tiling) -> Plan:
    """Returns the plan for another model, without measuring the section again."""
    levels, raw_levels = plan.levels, plan.raw_levels
    # An image shows its padding more surely than a map, on which a classifier may have drawn anything.
    tissue = raw_levels if raw_levels and raw_levels.window != whole(levels.shape) else levels
    zoom = section.zoom(scale)
    tiles = Blocking() if levels.blank else tiling.of(tissue.window, zoom)
    return Plan(levels, raw_levels, tiles, zoom, model, section.pixel_size or scale.assumed)


def _with_raw(
    section: Section, raw: Section, levels: Normalisation
) -> tuple[Normalisation, Normalisation | None]:
    """Returns the normalisation of a map, and that of its raw image if that is of use."""
    of_raw = measure_normalisation(replace(raw.stack, pixel_size=section.pixel_size), raw.z, section.kept)
    if of_raw.blank:
        return replace(
            of_raw, warnings=["its raw image is blank or shows no tissue, so it has no neurons"]
        ), None
    read_raw, read_map = partial(raw.stack.read, raw.z), partial(section.stack.read, section.z)
    matched = beside_map(of_raw, read_raw, read_map, section.kept)
    # The map has settled the raw image's polarity, so a warning about that is void.
    more = [warning for warning in of_raw.warnings if LEFT_OUT in warning] if matched else [OTHER_RAW]
    return replace(levels, warnings=[*levels.warnings, *more]), matched
