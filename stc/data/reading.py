"""Reads paired files into sections that are ready to train on."""

import logging
import re
import statistics
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage

from stc.arrays.labels import UNLABELLED
from stc.data.dataset import LabelledSection
from stc.data.pairing import Page, pages, pair
from stc.errors import InputError
from stc.io.opening import open_stacks
from stc.io.stack import Stack
from stc.preprocess.normalisation import OVERRULE, measure_normalisation, padding, standardise

SAME_SIZE = 1.1  # pixel sizes within this factor count as one

log = logging.getLogger(__name__)


@contextmanager
def data_options() -> Iterator[None]:
    """Rewords the readers' errors, as options such as `channel=` lie under `data.` in training."""
    try:
        yield
    except InputError as error:
        raise InputError(_in_training_terms(str(error))) from None


def _in_training_terms(message: str) -> str:
    return re.sub(r"(?<=[ (`])(axes|channel|invert|pixel_size|section_thickness)=", r"data.\1=", message)


def check_inputs(raw: bool, maps: str | None) -> None:
    if maps is None and not raw:
        raise InputError("data.raw=false leaves nothing to learn from. Give data.maps= as well.")


def open_all(path: str, kind: str, **options: Any) -> list[Stack]:
    """Opens every file. One that is unreadable ends the training, as it could shift the pairing."""
    stacks, errors = open_stacks(path, kind, **options)
    if errors:
        raise errors[0]
    log.info("%s%s", stacks[0].describe(), f" (and {len(stacks) - 1} more files)" if stacks[1:] else "")
    return stacks


def paired_maps(images: list[Stack], maps: str | None) -> list[Page | None]:
    """Returns the map of each section, or None where it has none."""
    return pair(images, open_all(maps, "map")) if maps else [None] * len(pages(images))


def read(page: Page) -> tuple[np.ndarray, np.ndarray]:
    """Reads a standardised image or a map, and where it is padding: everywhere, in a blank section."""
    levels = measure_normalisation(page.stack, page.z)
    for warning in levels.warnings:
        log.warning("%s: %s", page.name, _in_training_terms(warning.removesuffix(f"; {OVERRULE}")))
    pixels = page.read()
    values = standardise(pixels, levels) if page.stack.kind == "image" else pixels
    return values, padding(pixels, levels) | levels.blank


def off_padding(section: LabelledSection, padded: np.ndarray) -> LabelledSection:
    """Makes all that is not tissue unlabelled."""
    if not padded.any():
        return section
    strokes = None if section.strokes is None else section.strokes * ~padded
    truth = None if section.truth is None else np.where(padded, np.int32(UNLABELLED), section.truth)
    masks = {name: np.where(padded, np.int8(UNLABELLED), mask) for name, mask in section.masks.items()}
    return replace(section, strokes=strokes, truth=truth, masks=masks)


def without_padding(section: LabelledSection, padded: np.ndarray) -> LabelledSection | None:
    """Crops to the tissue and takes the labels off the padding that is left. None if no label remains."""
    section = off_padding(section, padded)
    if not section.is_labelled:
        log.warning("%s is left out: it has no labels on tissue.", section.name)
        return None
    (box,) = ndimage.find_objects((~padded).astype(np.uint8))
    return section.changed(lambda _, array: array[box])


def check_classes(sections: list[LabelledSection], source: str) -> None:
    """Refuses labels from which a class is missing."""
    found = set()
    for section in sections:
        if section.strokes is not None:
            found |= set(np.unique(section.strokes))
        if section.truth is not None:
            found |= {
                value for value, mask in ((1, section.truth == 0), (2, section.truth > 0)) if mask.any()
            }
    for value, name in ((1, "membrane"), (2, "interior")):
        if value not in found:
            raise InputError(f"{source}: no pixel of the tissue is labelled as {name}. Label both classes.")


def common_pixel_size(stacks: list[Stack]) -> float | None:
    """Returns the median pixel size. Sections of another size are rescaled to it."""
    sizes = [page.stack.pixel_size for page in pages(stacks) if page.stack.pixel_size]
    return statistics.median_low(sizes) if sizes else None


def own_pixel_size(page: Page, common: float | None) -> float | None:
    """Returns a section's pixel size if it is clearly not the common one, else None."""
    size = page.stack.pixel_size
    return size if size and common and not 1 / SAME_SIZE <= size / common <= SAME_SIZE else None
