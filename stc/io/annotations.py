"""What a label file means: a membrane mask, one id per neuron, or brush strokes."""

import logging
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from stc.errors import InputError
from stc.preprocess.polarity import has_bright_membranes

log = logging.getLogger(__name__)

Labelled = tuple[np.ndarray | None, np.ndarray | None]
MOSTLY_EMPTY = 0.7  # no membranes cover this much of a section


def interpret(
    arrays: list[np.ndarray], name: object, images: Sequence[np.ndarray | None] | None = None
) -> list[Labelled]:
    """(strokes, truth) for each section: one of the two, or neither if nothing in it is labelled.

    All sections are judged together. `images`, with dark membranes, tell the two classes of strokes apart.
    """
    marked = [i for i, array in enumerate(arrays) if array.min() < array.max()]
    if not marked:
        raise InputError(f"{name}: every pixel has the same label. Label both membrane and interior.")
    sections = [_sharpen(arrays[i], name) for i in marked]
    values = np.unique(np.concatenate([np.unique(section) for section in sections]))
    found: list[Labelled]
    if _are_strokes(sections, values):
        classes = [(s == values[1]) + (s == values[2]) * np.uint8(2) for s in sections]
        raw = [images[i] for i in marked] if images else None
        found = [(strokes, None) for strokes in membrane_first(classes, name, raw)]
    elif _are_masks(sections, values):
        found = [(None, truth) for truth in _from_masks(sections, name)]
    else:
        found = [(None, truth) for truth in _from_ids(sections, len(values), name)]
    by_section = dict(zip(marked, found, strict=True))
    return [by_section.get(i, (None, None)) for i in range(len(arrays))]


def membrane_first(
    strokes: list[np.ndarray], name: object, images: Sequence[np.ndarray | None] | None
) -> list[np.ndarray]:
    """Number the classes 1 and 2 so that 1 is the membrane: the darker one, or without images the first."""
    totals, counts = np.zeros(3), np.zeros(3)
    for marks, image in zip(strokes, images or [None] * len(strokes), strict=True):
        if image is not None and image.shape == marks.shape and image.min() < image.max():
            grey = (image[marks > 0] - image.mean(dtype=np.float64)) / image.std(dtype=np.float64)
            grey = -grey if has_bright_membranes(image) else grey
            totals += np.bincount(marks[marks > 0], grey, 3)
            counts += np.bincount(marks[marks > 0], minlength=3)
    judged = counts[1:].all()
    swap = judged and totals[2] / counts[2] < totals[1] / counts[1]
    reason = "judging by the image" if judged else "by convention"
    log.info("%s: brush strokes; class %d is taken as membrane, %s", name, 2 if swap else 1, reason)
    return [np.array([0, 2, 1], np.uint8)[marks] if swap else marks for marks in strokes]


def _sharpen(section: np.ndarray, name: object) -> np.ndarray:
    """Undo what JPEG or resizing does to a mask, whose grey values would otherwise pass for ids."""
    low, high = float(section.min()), float(section.max())
    fractional = section.dtype.kind == "f" and bool((section % 1).any())
    # Ids come in patches, so few pixels differ from both of their neighbours in a row.
    lone = (section[:, 1:-1] != section[:, :-2]) & (section[:, 1:-1] != section[:, 2:])
    between = (section[:, 1:-1] > low) & (section[:, 1:-1] < high)
    # Thin strokes are lone too, but they have one value between the extremes where JPEG leaves many.
    speckled = (lone & between).sum() > max(between.sum() / 2, 16) and np.ptp(section[:, 1:-1][between]) > 0
    if not fractional and not speckled:
        return section.astype(np.uint8) if section.dtype == bool else section
    level = (section.astype(np.float64) - low) / (high - low)
    if np.mean((level > 0.25) & (level < 0.75)) > 0.15:
        raise InputError(
            f"{name}: looks like an image or a probability map, not like labels. "
            "Give a membrane mask, one id per neuron, or brush strokes."
        )
    log.warning("%s: a mask with grey values, as JPEG or resizing leaves them; cut at half its range", name)
    return (level > 0.5) * np.uint8(255)


def _is_binary(section: np.ndarray) -> bool:
    """For a batch that mixes masks of 0/1 and of 0/255."""
    return section.max() in (1, 255) and bool(((section == 0) | (section == section.max())).all())


def _are_strokes(sections: list[np.ndarray], values: np.ndarray) -> bool:
    if len(values) != 3 or values[0] > 0 or all(map(_is_binary, sections)):
        return False
    if np.mean([np.mean(section == values[0]) for section in sections]) > 0.5:
        return True
    # Generous strokes come in many pieces, unlike a section with just the neurons 1 and 2.
    return values[2] == 2 and any(ndimage.label(s == v)[1] > 1 for s in sections for v in values[1:])


def _are_masks(sections: list[np.ndarray], values: np.ndarray) -> bool:
    if len(values) != 2:
        return all(map(_is_binary, sections))
    # Without a 0, two values in one piece each are two neurons.
    return values[0] <= 0 or any(ndimage.label(s == v)[1] > 1 for s in sections for v in values)


def _from_masks(sections: list[np.ndarray], name: object) -> list[np.ndarray]:
    highs = [section == section.max() for section in sections]
    # Within the box of its own pixels the membrane is the smaller class, whatever pads the section.
    high_share = np.mean([_share(high) for high in highs])
    low_share = np.mean([_share(~high) for high in highs])
    # Fat membranes are not, but they still are the class that hangs together.
    lead = np.mean([_in_one_piece(high) - _in_one_piece(~high) for high in highs])
    fat = abs(lead) > 0.3 and min(high_share, low_share) > 1 - MOSTLY_EMPTY
    high_is_membrane = lead > 0 if fat else high_share < low_share
    interiors = [~high if high_is_membrane else high for high in highs]
    if min(map(_in_one_piece, interiors)) > 0.98:
        raise InputError(
            f"{name}: only one class is marked, and it encloses no neuron. "
            "Paint membrane as 1 and interior as 2, or give a full membrane mask."
        )
    value = sections[0].max() if high_is_membrane else sections[0].min()
    log.info(
        "%s: a mask; %g (%s) is taken as membrane", name, value, "white" if high_is_membrane else "black"
    )
    return [ndimage.label(interior)[0] for interior in interiors]


def _from_ids(sections: list[np.ndarray], count: int, name: object) -> list[np.ndarray]:
    if np.mean([_share(ids != 0) for ids in sections]) < 1 - MOSTLY_EMPTY:
        raise InputError(
            f"{name}: has {count - 1} labels, yet most pixels have none. Strokes need exactly two classes, "
            "membrane and interior; neuron ids must fill the section."
        )
    log.info("%s: one id per neuron; 0 and the borders between ids are taken as membrane", name)
    truths = []
    for ids in sections:
        interior = ids != 0
        for values, keep in ((ids, interior), (ids.T, interior.T)):
            border = (values[1:] != values[:-1]) & (values[1:] != 0) & (values[:-1] != 0)
            keep[1:] &= ~border
            keep[:-1] &= ~border
        truths.append(ndimage.label(interior)[0])
    return truths


def _share(mask: np.ndarray) -> float:
    """How much of its bounding box a mask fills."""
    return mask[ndimage.find_objects(mask.astype(np.uint8))[0]].mean()


def _in_one_piece(mask: np.ndarray) -> float:
    """The share of a mask that lies in its largest piece."""
    sizes = np.bincount(ndimage.label(mask)[0].ravel())[1:]
    return sizes.max() / sizes.sum()
