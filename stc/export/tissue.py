"""Reads a block as its neurons are measured: without dividing lines, and with its gaps bridged."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from stc.export.images import Layer
from stc.fragments.links import FURTHEST, MOST_BACK
from stc.preprocess.normalisation import Normalisation, padding
from stc.preprocess.padding import box_of
from stc.shapes.bridging import bridge
from stc.volume.boxes import Box, Window, shape_of, whole

DENSE = 8  # profiles in a section, from which labels that cover half of the tissue are those of neuropil


@dataclass(frozen=True)
class Plane:
    """One z of a volume's grid, and what is known of where it has no tissue."""

    layer: Layer | None  # None where the job took no section
    is_lost: bool = False  # whether the neurons pass over it: it is empty, or was not linked to the others
    levels: Normalisation | None = None  # what they leave out is no tissue; None if all is

    @property
    def has_gaps(self) -> bool:
        return self.is_lost or bool(self.levels)

    def unseen(self, window: Window) -> np.ndarray:
        """Where it shows no tissue."""
        if not (self.layer and self.levels) or self.levels.blank:
            return np.full(shape_of(window), bool(self.levels))
        section, pixels = self.layer.section, np.zeros(shape_of(window), np.uint8)
        if self.levels.ragged or self.levels.shades:
            shown = (
                section.raw if section.raw and self.layer.project.plan(self.layer.z).raw_levels else section
            )
            pixels = shown.stack.read(shown.z, window)
        return padding(pixels, self.levels, window, section.kept)


def planes_of(pages: Sequence[Layer | None], shape: Sequence[int]) -> list[Plane]:
    """The sections must be described, as their profiles tell which of them the neurons pass over."""
    nothing = Normalisation((shape[1], shape[2]), box_of(whole(shape)))
    sound = {z: page for z, page in enumerate(pages) if page and not page.failed}
    saved = {z: page.facts.load(f"{page.z}.npz", "profile_") for z, page in sound.items()}
    found = {
        z: (each["profile_ids"], each["profile_areas"])
        for z, each in saved.items()
        if len(each["profile_ids"])
    }
    plans = {z: page.project.plan(page.z) for z, page in sound.items()}
    levels = {z: plan.raw_levels or plan.levels for z, plan in plans.items()}
    tissue = sum(np.prod(shape_of(levels[z].window)) for z in found)
    is_dense = sum(len(ids) for ids, _ in found.values()) >= DENSE * len(found)
    is_dense &= sum(areas.sum() for _, areas in found.values()) > tissue / 2
    planes, linked = [Plane(page, True, replace(nothing, blank=True)) for page in pages], _linked(found)
    for z, page in sound.items():
        own = levels[z]
        # The plain background round a few neurons looks like padding in a map, but their membranes are real.
        is_sure = (
            is_dense or page.section.image or (own.fill is not None and own.fill < 0.5 and not own.blank)
        )
        if is_dense and z not in found:
            own = replace(nothing, blank=True)
        elif not is_sure or (own.blank and z in found):
            own = nothing
        is_partial = own.marks or own.boxes or own.hull or own.ragged or own.box != nothing.box
        planes[z] = Plane(
            page, z not in linked, own if own.blank or is_partial or page.section.mask else None
        )
    return planes


def _linked(found: dict[int, tuple[np.ndarray, np.ndarray]]) -> set[int]:
    """The sections but those which most of the last one's neurons miss, only to come back just after."""
    linked: list[int] = []
    order = [*found]
    for index, z in enumerate(order):
        ids, areas = found[linked[-1] if linked else z]
        later = np.concatenate([ids[:0], *(found[each][0] for each in order[index + 1 : index + MOST_BACK])])
        if areas[np.isin(ids, later) & ~np.isin(ids, found[z][0])].sum() <= areas.sum() / 2:
            linked.append(z)
    return {*linked}


def furthest_for(thickness: float) -> int:
    """How many sections apart the two sides of a gap may be, if it is to be bridged."""
    return max(int(FURTHEST / thickness + 1e-6), 1)


def read_labels(planes: Sequence[Plane], window: Window) -> tuple[np.ndarray, np.ndarray]:
    """The ids as they are drawn, and as they are measured."""
    drawn, measured = (np.zeros((len(planes), *shape_of(window)), np.int32) for _ in range(2))
    for z, layer in enumerate(plane.layer for plane in planes):
        if layer:
            ids = (lookup := layer.lookup).ids.astype(np.int32)
            for page, picture in zip(
                (drawn, measured), layer.project.drawings(layer.z, window, lookup), strict=True
            ):
                ids.take(picture, out=page[z], mode="clip")  # only in that mode does NumPy need no buffer
    return drawn, measured


def bridge_gaps(
    labels: np.ndarray, planes: Sequence[Plane], box: Box, wanted: range, voxel: Sequence[float]
) -> np.ndarray:
    """Draws the `wanted` sections of the box's `labels` across their gaps. Returns what has no tissue."""
    unseen = np.stack([plane.unseen(box[1:]) for plane in planes]) & (labels == 0)
    is_lost = unseen.copy()
    is_lost[[plane.is_lost for plane in planes]] = True
    return unseen & bridge(labels, is_lost, wanted, furthest_for(voxel[0]), voxel[0] / min(voxel[1:]))
