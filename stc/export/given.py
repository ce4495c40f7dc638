"""Checks the labels of `segments=`, as those of `truth=` are. It looks at a few of their sections."""

import logging
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from typing import TypeVar

import numpy as np
from skimage import measure

from stc.arrays.labels import slices_of
from stc.data.alignment import find_misfit
from stc.data.pairing import Page, pages
from stc.data.special_ids import FEW, are_interpolated, membrane_id, placeholder_id
from stc.data.volumes import flaw_of_ids
from stc.errors import InputError
from stc.export.truth import LARGEST_TRUTH, neighbours_of
from stc.io.source import reading
from stc.io.stack import Stack
from stc.project.plan import Section
from stc.volume.boxes import whole

SAMPLES, SIDE, IN_A_ROW = 5, 2048, 8  # sections; px of each; sections in which the ids must hold

Item = TypeVar("Item")

log = logging.getLogger(__name__)


def with_colour_ids(stacks: list[Stack]) -> list[Stack]:
    """Colours are read as VAST writes its ids, unless all that is seen of them is grey."""
    coloured = [each for each in stacks if each.channel is None and each.source.dtype == np.uint8]
    for page in _spread(pages(coloured)):
        with reading(page.stack.path):
            colours = page.stack.read_channels(page.z, page.stack.middle(SIDE))[:3]
        if (colours != colours[0]).any():
            packed = {"is_packed": True, "notes": ("ids read as 65536 R + 256 G + B",)}
            return [replace(each, **packed) if each in coloured else each for each in stacks]  # type: ignore[arg-type]
    return stacks


def check_segments(sections: Sequence[Section], linked: bool) -> None:
    """Refuses what cannot be ids, and warns of ids that are likely not what their user takes them for."""
    given = [Page(each.segments.stack, each.segments.z) for each in sections if each.segments]
    name, samples = given[0].stack.name, []
    for section, page in zip(_spread(sections), _spread(given), strict=True):
        try:
            stored = page.stack.read(page.z, window := page.stack.middle(SIDE))
        except InputError:  # a damaged section fails in its own turn
            continue
        if (ids := section.given_ids(window)).any():
            samples.append((section, stored, ids))
    if not samples:
        log.warning("%s: none of the sections looked at has an id other than 0. Check segments=.", name)
        return
    sampled, stored_ids, labels = zip(*samples, strict=True)
    if any(map(are_interpolated, labels)):
        raise InputError(
            f"{name}: its ids were resized with interpolation, which has made up new ones along all borders. "
            "Resize them by the nearest neighbour."
        )
    if all(np.count_nonzero(np.diff(ids)) > max(ids.size / 2, SIDE) for ids in labels):
        raise InputError(f"{name}: looks like an image or a probability map, not ids. Give a label image.")
    doubts = [_of_values([*labels])]
    if any(((stored != 0) & (ids == 0)).any() for stored, ids in zip(stored_ids, labels, strict=True)):
        doubts.append("its ids from -1 to -4 are taken as unlabelled, and become 0")
    if np.prod(given[0].stack.shape[1:]) <= LARGEST_TRUTH:
        row = given[max(len(given) - IN_A_ROW, 0) // 2 :][:IN_A_ROW]
        with suppress(InputError):
            doubts.append(_of_fit(sampled[len(sampled) // 2]))
            if linked and len(row) > 1 and (flaw := flaw_of_ids(row, needs_proof=False)):
                doubts.append(
                    f"{flaw}, so a neuron here may be unrelated profiles. Leave out segments= or link=true"
                )
    for doubt in filter(None, doubts):
        log.warning("%s: %s.", name, doubt)


def _of_values(labels: list[np.ndarray]) -> str:
    values = np.unique(np.concatenate([np.unique(ids) for ids in labels]))
    pieces = max(measure.label(ids > 0, background=-1, connectivity=1).max() for ids in labels)
    if np.count_nonzero(values) == 1 and pieces > 2 * FEW:
        return (
            f"it is a mask of 0 and {values[-1]}, so all of it is one neuron. Give an id for each neuron, "
            "or give the mask as the input, with classifier=maps"
        )
    if between := membrane_id(labels, None):
        return f"id {between} looks like the membrane, but counts as a neuron. If it is none, make it 0"
    if found := placeholder_id(labels):
        return "id {} {}, but counts as a neuron. If it means unlabelled, make it 0".format(*found)
    return ""


def _of_fit(section: Section) -> str:
    """Says if the ids are flipped against the images, or belong to other sections."""
    shown, ids = section.image or section, section.given_ids(whole(section.stack.shape))
    index, count, read = neighbours_of(shown)
    truth = slices_of(np.unique(ids, return_inverse=True)[1].reshape(ids.shape) + (ids.min() > 0))
    misfit = find_misfit({index: truth}, read, count, dense=True)
    if not (misfit and misfit.has_cause and section.segments):
        return ""
    return misfit.explain((section.segments.stack.path.suffix, shown.stack.path.suffix)).rstrip(".")


def _spread(items: Sequence[Item]) -> list[Item]:
    return [
        items[index]
        for index in np.unique(np.linspace(0, len(items) - 1, min(SAMPLES, len(items)), dtype=int))
    ]
