"""What a label file means: a membrane mask, one id per neuron, or brush strokes."""

import itertools
import logging
from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage
from skimage import measure

from stc.arrays.labels import UNLABELLED, faces_between, neurons_of, touching
from stc.data.masks import BRUSH, MOSTLY_EMPTY, box_share, encloses_neurons, is_high_membrane
from stc.data.special_ids import RESERVED, are_interpolated, membrane_id, placeholder_id, undrawn
from stc.data.untraced import Tracing, find_untraced, judged_sections, style_of
from stc.errors import InputError
from stc.io.polarity import has_bright_membranes
from stc.volume.boxes import Window, whole

log = logging.getLogger(__name__)

Labelled = tuple[np.ndarray | None, np.ndarray | None]
PerSection = Sequence[np.ndarray | None] | None
Decoder = Callable[[np.ndarray], np.ndarray]  # from a section as stored to ids, 0 and UNLABELLED


class PlaceholderError(InputError):
    """The labels have an id that is no neuron."""

    def __init__(self, name: object, value: int, sign: str, ignored: Sequence[int] = ()) -> None:
        wanted = str([*ignored, value]).replace(" ", "") if ignored else value
        otherwise = "" if value == UNLABELLED else " If it is a neuron, set data.ignore=-1."
        super().__init__(
            f"{name}: id {value} {sign}, so it looks like no neuron. If it means unlabelled, set "
            f"data.ignore={wanted}.{otherwise}"
        )
        self.value, self.sign = value, sign


def interpret(
    arrays: list[np.ndarray],
    name: object,
    images: PerSection = None,
    *,
    maps: PerSection = None,
    outside: PerSection = None,
    ignore: int | Sequence[int] | None = None,
    boxes: Sequence[Window | None] = (),
    keep: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> list[Labelled]:
    """Returns (strokes, truth) for each section: one of the two, or neither if nothing in it is labelled.

    All sections are judged together. `images` or `maps` tell the two classes of strokes apart, and `images`
    also untraced neurons from myelin. A truth is UNLABELLED where nobody traced, where the labels have a
    value of `ignore`, where they have 0 `outside` the tissue, and beyond a section's box, if it has one of
    the `boxes`. `keep` may move each truth out of memory.
    """
    ignored = ignored_ids(ignore)
    windows = [box or whole(array.shape) for array, box in itertools.zip_longest(arrays, boxes)]
    images, maps, outside = (
        given and [each if each is None else each[w] for each, w in zip(given, windows, strict=True)]
        for given in (images, maps, outside)
    )
    own = [array[window] for array, window in zip(arrays, windows, strict=True)]
    first, own = _as_one_id(own, ignored, keep)
    try:
        found = _interpreted(own, name, images, maps, outside, first, keep)
    except PlaceholderError as error:
        raise PlaceholderError(name, error.value, error.sign, ignored) from None

    def pasted(part: np.ndarray | None, index: int, beyond: int) -> np.ndarray | None:
        if part is None or part.shape == arrays[index].shape:
            return part
        section = np.full(arrays[index].shape, beyond, part.dtype)
        section[windows[index]] = part
        return keep(section)

    return [(pasted(strokes, n, 0), pasted(truth, n, UNLABELLED)) for n, (strokes, truth) in enumerate(found)]


def ignored_ids(ignore: int | Sequence[int] | None) -> list[int]:
    """Returns the ids to ignore as a list, from one id, several or none."""
    return [] if ignore is None else np.ravel(np.array(ignore, object)).tolist()


def _as_one_id(
    arrays: list[np.ndarray], ignored: list[int], keep: Callable[[np.ndarray], np.ndarray]
) -> tuple[int | None, list[np.ndarray]]:
    """Returns the first ignored id, and the arrays with that for all. One reserved id stands for all."""
    if any(value in RESERVED for value in ignored):
        ignored = [*ignored, *RESERVED]
    present = [v for v in ignored if any((array == v).any() for array in arrays)] if len(ignored) > 1 else []
    if len(present) < 2:
        return next(iter(present or ignored), None), arrays
    return present[0], [keep(np.where(sum(a == v for v in present), present[0], a)) for a in arrays]


def _interpreted(
    arrays: list[np.ndarray],
    name: object,
    images: PerSection,
    maps: PerSection,
    outside: PerSection,
    ignore: int | None,
    keep: Callable[[np.ndarray], np.ndarray],
) -> list[Labelled]:
    marked = [i for i, array in enumerate(arrays) if _is_marked(array, ignore)]
    if not marked:
        raise InputError(f"{name}: every pixel has the same label. Label both membrane and interior.")
    sections = [_sharpen(arrays[i], name) for i in marked]
    images, maps, outside = (
        [given[i] if given else None for i in marked] for given in (images, maps, outside)
    )
    values = np.unique(np.concatenate([np.unique(section) for section in sections]))
    if ignore not in (None, UNLABELLED) and ignore not in values.tolist():
        log.warning("%s: no pixel has the id %d of data.ignore=", name, ignore)
    values = values[~_ignored(values, ignore)]
    found: list[Labelled]
    if classes := _stroke_classes(sections, values, ignore):
        strokes = [(s == classes[0]) + (s == classes[1]) * np.uint8(2) for s in sections]
        # The membrane is the darker class, and in a map the likelier one.
        guides = [image if its_map is None else -its_map for image, its_map in zip(images, maps, strict=True)]
        found = [(marks, None) for marks in membrane_first(strokes, name, guides)]
    else:
        sample = [sections[i] for i in judged_sections(len(sections))]
        form = _masks if _are_masks(sections, values, ignore) else _ids
        decode = form(sample, name, ignore)
        found = [(None, truth) for truth in _truths(sections, decode, images, outside, name, keep)]
    by_section = dict(zip(marked, found, strict=True))
    return [by_section.get(i, (None, None)) for i in range(len(arrays))]


def as_strokes(array: np.ndarray, name: object) -> np.ndarray:
    """Checks strokes, and takes them as they are numbered.

    Nothing is guessed, as strokes on a model's errors often lie on faint membranes and dark interiors.
    """
    if not np.isin(array, (0, 1, 2)).all():
        raise InputError(
            f"{name}: data.strokes= takes 0, 1 for membrane and 2 for interior. Else use data.labels=."
        )
    return array.astype(np.uint8)


def membrane_first(
    strokes: list[np.ndarray], name: object, images: Sequence[np.ndarray | None] | None
) -> list[np.ndarray]:
    """Numbers the classes 1 and 2 so that 1 is the membrane: the darker one, or without images the first."""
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
    """Undoes what JPEG or resizing does to a mask, whose grey values would otherwise pass for ids."""
    if are_interpolated(section):
        raise InputError(
            f"{name}: its ids were resized with interpolation, which has made up new ones along all borders. "
            "Resize them by the nearest neighbour, or give them on their own grid."
        )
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


def _ignored(section: np.ndarray, ignore: int | None) -> np.ndarray:
    return np.zeros(section.shape, bool) if ignore is None else section == ignore


def _is_marked(section: np.ndarray, ignore: int | None) -> bool:
    return bool(section.size and section.min() < section.max() and section[~_ignored(section, ignore)].any())


def _is_binary(section: np.ndarray) -> bool:
    """Tells whether a section is a mask of 0/1 or of 0/255, as a batch may mix the two."""
    return section.max() in (1, 255) and bool(((section == 0) | (section == section.max())).all())


def _stroke_classes(sections: list[np.ndarray], values: np.ndarray, ignore: int | None) -> list[int]:
    """Returns the values of the two classes, if these are strokes."""
    if len(values) == 2 and ignore is not None:
        # In a mask the classes border mainly on each other; strokes, on what is unlabelled.
        cracks = np.hstack([s.flat[faces_between(s)] for s in sections])
        return values.tolist() if np.mean((cracks == ignore).any(axis=0)) > 0.75 else []
    if len(values) != 3 or values[0] > 0 or all(map(_is_binary, sections)):
        return []
    sample = [sections[i] for i in judged_sections(len(sections))]
    if all(_is_one_neuron([s == value for s in sample]) for value in values[1:]):
        return []
    sparse = np.mean([np.mean((s == values[0]) | _ignored(s, ignore)) for s in sections]) > 0.5
    # Generous strokes come in many pieces, unlike a section with just the neurons 1 and 2.
    pieces = (ndimage.label(s == v)[1] for s in sections for v in values[1:])
    return values[1:].tolist() if sparse or (values[2] == 2 and any(n > 1 for n in pieces)) else []


def _is_one_neuron(masks: list[np.ndarray]) -> bool:
    """Tells whether masks show one neuron: few pieces in each, and too wide for a brush on a membrane."""
    outline = sum(faces_between(mask.view(np.uint8)).shape[1] for mask in masks)
    wide = 2 * sum(map(np.count_nonzero, masks)) > 1.5 * BRUSH * outline
    return wide and all(neurons_of(~mask).max() <= 3 for mask in masks)


def _are_masks(sections: list[np.ndarray], values: np.ndarray, ignore: int | None) -> bool:
    if len(values) != 2:
        return all(_is_binary(s[~_ignored(s, ignore)]) for s in sections)
    # Without a 0, two values in one piece each are two neurons.
    return values[0] <= 0 or any(ndimage.label(s == v)[1] > 1 for s in sections for v in values)


def _masks(sample: list[np.ndarray], name: object, ignore: int | None) -> Decoder:
    def classes(section: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        known = ~_ignored(section, ignore)
        high = section == section[known].max()
        return known & ~high, high

    both = [(low, high) for low, high in map(classes, sample) if low.any()]
    high_is_membrane = bool(both) and is_high_membrane(both)
    if not both or not encloses_neurons([pair[not high_is_membrane] for pair in both]):
        raise InputError(
            f"{name}: only one class is marked, and it encloses no neuron. "
            "Paint membrane as 1 and interior as 2, or give a full membrane mask."
        )
    known = sample[0][~_ignored(sample[0], ignore)]
    value, shade = (known.max(), "white") if high_is_membrane else (known.min(), "black")
    log.info("%s: a mask; %g (%s) is taken as membrane", name, value, shade)

    def decode(section: np.ndarray) -> np.ndarray:
        interior, membranes = classes(section)[:: 1 if high_is_membrane else -1]
        unlabelled = _ignored(section, ignore)
        if not unlabelled.any():
            unlabelled = undrawn(membranes)
        return np.where(unlabelled, UNLABELLED, neurons_of(~interior | unlabelled))

    return decode


def _ids(sample: list[np.ndarray], name: object, ignore: int | None) -> Decoder:
    between = membrane_id(sample, ignore)

    def decode(section: np.ndarray) -> np.ndarray:
        unlabelled = _ignored(section, ignore)
        interior = ~unlabelled & (section != 0) & (section != (between or 0))
        pieces = measure.label(np.where(interior, section, 0).astype(np.int64), connectivity=1)
        return np.where(unlabelled, UNLABELLED, pieces)

    traced = [np.where(decode(ids) > 0, ids, 0) for ids in sample]
    count = len(np.unique(np.concatenate([np.unique(ids) for ids in traced]))) - 1
    outline = sum(faces_between(ids).shape[1] for ids in traced)
    thin = count < 10 and 2 * sum(map(np.count_nonzero, traced)) < BRUSH * outline
    if thin and np.mean([box_share(ids != 0) for ids in traced if ids.any()] or 0) < 1 - MOSTLY_EMPTY:
        raise InputError(
            f"{name}: has {count} labels, painted as strokes. Strokes need exactly two classes, "
            "membrane and interior; neuron ids must fill their neurons."
        )
    if ignore != UNLABELLED and (placeholder := placeholder_id(traced)):
        raise PlaceholderError(name, *placeholder)
    log.info(
        "%s: one id per neuron; %d and the borders between ids are taken as membrane", name, between or 0
    )
    return decode


def _truths(
    sections: list[np.ndarray],
    decode: Decoder,
    images: Sequence[np.ndarray | None],
    outside: Sequence[np.ndarray | None],
    name: object,
    keep: Callable[[np.ndarray], np.ndarray],
) -> list[np.ndarray]:
    def tracing(i: int) -> Tracing:
        return Tracing(decode(sections[i]), images[i], outside[i])

    style = style_of([tracing(i) for i in judged_sections(len(sections))])
    truths, shares = [], []
    for section in map(tracing, range(len(sections))):
        ids = section.neurons
        untraced, membranes = find_untraced(section, style)
        unlabelled = untraced | (ids == UNLABELLED)
        shares.append(np.mean(unlabelled))
        if section.outside is not None:
            unlabelled |= section.outside & (ids == 0)
        membranes = membranes | (ids == 0) | touching(ids)
        truths.append(
            keep(np.where(unlabelled, UNLABELLED, neurons_of(membranes | unlabelled)).astype(np.int32))
        )
    if any(shares):
        log.info(
            "%s: partly traced; %.1f%% of the pixels, in %d of %d sections, are unlabelled and left out",
            *(name, 100 * np.mean(shares), np.count_nonzero(shares), len(shares)),
        )
    return truths
