"""A user's own images and labels."""

import functools
import itertools
import logging
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from stc.arrays.channels import ORGANELLES
from stc.arrays.spill import spilled
from stc.data import reading
from stc.data.alignment import find_misfit
from stc.data.annotations import Labelled, as_strokes, ignored_ids, interpret
from stc.data.dataset import Dataset, LabelledSection
from stc.data.organelles import STROKES, masks_in
from stc.data.pairing import Page, names, pages, pair
from stc.data.volumes import DO_NOT_HOLD, LabelledVolume, LinkedSection, flaw_of_ids, neuron_ids
from stc.errors import InputError
from stc.io.geometry import spacing
from stc.io.stack import Stack
from stc.io.units import check_thickness

log = logging.getLogger(__name__)

Row = tuple[Page | None, Page | None, Page | None]  # one section's image, map and labels


@reading.data_options()
def load(
    images: str | None = None,
    labels: str | None = None,
    maps: str | None = None,
    raw: bool = True,
    partial: bool = False,
    pixel_size: float | None = None,
    invert: bool = False,
    axes: str | None = None,
    channel: int | None = None,
    ignore: int | Sequence[int] | None = None,
    link: bool = False,
    section_thickness: float | None = None,
    strokes: str | None = None,
    train_all: bool = False,
    mitochondria: str | None = None,
    clefts: str | None = None,
    vesicles: str | None = None,
    organelles: str | None = None,
) -> Dataset:
    """Reads the labelled sections and holds some out. configs/data/folder.yaml explains the options."""
    reading.check_inputs(raw, maps)
    paths = *zip(ORGANELLES, (mitochondria, clefts, vesicles), strict=True), (STROKES, organelles)
    masks = {name: path for name, path in reversed(paths) if path}  # a mask overrules strokes
    source = labels or strokes or next(iter(masks.values()), None)
    if source is None or (maps is None and images is None):
        raise InputError(
            "data=folder needs data.labels= and data.images= (or data.maps=). Each is a file, folder or glob."
        )
    ignored = ignored_ids(ignore)
    if any(isinstance(each, bool) or not isinstance(each, int | np.integer) for each in ignored):
        raise InputError(
            f"data.ignore={ignore} is no id. Give the whole number that means unlabelled, or a list."
        )
    check_thickness(section_thickness)
    options: dict[str, Any] = {"axes": axes, "pixel_size": pixel_size}
    image_stacks, map_stacks = [], []
    if images is not None and raw:
        image_stacks = reading.open_all(
            images, "image", invert=invert, channel=None if maps else channel, **options
        )
    if maps is not None and image_stacks:
        map_stacks = _open_alike(maps, "map", axes, channel=channel)
    elif maps is not None:
        map_stacks = reading.open_all(maps, "map", invert=invert and not images, channel=channel, **options)
    pixel_size = pixel_size or reading.common_pixel_size(image_stacks or map_stacks)
    whole: dict[int, LabelledSection] = {}
    paddings: dict[int, np.ndarray] = {}
    rows: list[Row] = []
    for path, are_strokes in ((strokes, True), (labels, False)):  # where a section has both, the labels count
        if path is not None:
            rows = _rows(image_stacks, map_stacks, _open_alike(path, "labels", axes))
            usable = [i for i, row in enumerate(rows) if row[2] and (row[1] or maps is None)]
            found = _read(rows, usable, path, ignored, pixel_size, are_strokes)
            whole, paddings = whole | found[0], paddings | found[1]
    volumes = _volumes(rows, whole, source, section_thickness, train_all) if link else []
    for name, path in masks.items():
        own, is_empty = _rows(image_stacks, map_stacks, _open_alike(path, "labels", axes)), True
        for i, (image, its_map, page) in enumerate(own):
            if page and (pixels := page.read()).any():
                if i not in whole:
                    whole[i], paddings[i] = _unlabelled_section(image, its_map, pixel_size)
                whole[i], is_empty = (
                    replace(whole[i], masks={**whole[i].masks, **masks_in(pixels, name, path)}),
                    False,
                )
        if is_empty:
            raise InputError(
                f"{path}: no section has a labelled pixel. Give masks that are set on the organelle."
            )
    sections = [kept for i in paddings if (kept := reading.without_padding(whole.pop(i), paddings[i]))]
    lone = [
        image or its_map for i, (image, its_map, label) in enumerate(rows) if not label and i not in paddings
    ]
    unlabelled = list(dict.fromkeys(page.stack for page in lone if page))
    if unlabelled:
        # Strokes are partial by nature. A missing file of dense labels is more often an accident.
        if not partial and all(section.strokes is None for section in sections):
            raise InputError(
                f"{source} has no labels for {names(unlabelled)}. "
                "Add them, or set data.partial=true to train on the labelled files alone."
            )
        log.info("Left out, as they have no labels: %s", names(unlabelled))
    train, test = (sections, []) if train_all else hold_out(sections)
    if labels or strokes:
        reading.check_classes(train, source)
    return Dataset("folder", train, test, pixel_size, volumes=volumes)


def _volumes(
    rows: list[Row],
    sections: dict[int, LabelledSection],
    source: str,
    thickness: float | None,
    train_all: bool,
) -> list[LabelledVolume]:
    """Returns a volume for each stack, and one for all files of single sections. Test sections stay out."""
    tested = {id(section) for section in hold_out([*sections.values()])[1] if not train_all}
    by_stack: dict[Stack | None, list[tuple[LinkedSection, Page]]] = defaultdict(list)
    for index, section in sections.items():
        image, its_map, label = rows[index]
        if (page := image or its_map) and label and section.truth is not None and id(section) not in tested:
            ids = spilled(neuron_ids(label.read(), section.truth))
            own = page.stack if page.stack.shape[0] > 1 else None
            by_stack[own].append((LinkedSection(index, image, its_map, ids), label))
    volumes = []
    for stack, found in by_stack.items():
        linked, labels = map(list, zip(*found, strict=True))
        if not any(second.number == first.number + 1 for first, second in itertools.pairwise(linked)):
            continue
        if flaw := DO_NOT_HOLD if len({each.ids.shape for each in linked}) > 1 else flaw_of_ids(labels):
            raise InputError(
                f"{source}: {flaw}. Give each neuron one id in all sections, or leave out data.link."
            )
        stated = thickness or (stack.section_thickness if stack else None)
        doubt = stack.doubt if stack and not thickness else ""
        volumes.append(LabelledVolume(linked, spacing(stated, source, doubt, "data.section_thickness")))
    if not volumes:
        raise InputError(
            f"{source}: data.link=true needs neuron ids in neighbouring sections. Label some, or drop it."
        )
    return volumes


def hold_out(sections: list[LabelledSection]) -> tuple[list[LabelledSection], list[LabelledSection]]:
    """Parts training from test sections: from three dense ones on, their last fifth, at least one."""
    dense = [i for i, section in enumerate(sections) if section.truth is not None]
    held = dense[-max(1, len(dense) // 5) :] if len(dense) >= 3 else []
    return [section for i, section in enumerate(sections) if i not in held], [sections[i] for i in held]


def _open_alike(path: str, kind: str, axes: str | None, **options: Any) -> list[Stack]:
    """Opens files that go with the images. They have the images' axes, unless they lack or add a channel."""
    if axes is not None:
        for guess in (axes, axes.lower().replace("c", "")):
            try:
                return reading.open_all(path, kind, axes=guess, **options)
            except InputError:
                continue
    return reading.open_all(path, kind, **options)


def _rows(images: list[Stack], maps: list[Stack], labels: list[Stack]) -> list[Row]:
    leading = images or max(maps, labels, key=len)

    def column(stacks: list[Stack]) -> list[Page | None]:
        if stacks is leading:
            return [*pages(leading)]
        return pair(leading, stacks) if stacks else [None] * len(pages(leading))

    return list(zip(column(images), column(maps), column(labels), strict=True))


def _read(
    rows: list[Row],
    usable: list[int],
    source: str,
    ignore: Sequence[int],
    pixel_size: float | None,
    are_strokes: bool,
) -> tuple[dict[int, LabelledSection], dict[int, np.ndarray]]:
    """Reads the sections, uncropped, and where each is padding. Both go by their row."""
    # In a stack of strokes most sections are empty; their images are never read.
    painted = {i: spilled(array) for i in usable if (page := rows[i][2]) and (array := page.read()).any()}
    if not painted:
        raise InputError(f"{source}: no section has a labelled pixel. Label membranes and interiors.")
    sections, paddings = {}, {}
    for i in painted:
        sections[i], paddings[i] = _unlabelled_section(*rows[i][:2], pixel_size)
    labels: list[Labelled] = (
        [(as_strokes(each, source), None) for each in painted.values()]
        if are_strokes
        else interpret(
            list(painted.values()),
            source,
            [section.image for section in sections.values()],
            maps=[section.probabilities for section in sections.values()],
            outside=list(paddings.values()),
            ignore=ignore,
            boxes=[page.stack.box_in(page.z) for i in painted if (page := rows[i][2])],
            keep=spilled,
        )
    )
    painted.clear()
    for i in sections:
        strokes, truth = labels.pop(0)
        sections[i] = reading.off_padding(replace(sections[i], strokes=strokes, truth=truth), paddings[i])
    _check_alignment(rows, sections, source)
    return sections, paddings


def _unlabelled_section(
    image_page: Page | None, map_page: Page | None, pixel_size: float | None
) -> tuple[LabelledSection, np.ndarray]:
    """Returns a section's image and map, and where it is padding."""
    image, in_image = reading.read(image_page) if image_page else (None, None)
    probabilities, in_map = reading.read(map_page) if map_page else (None, None)
    padded = np.asarray(in_image if image_page else in_map)
    page = next(page for page in (image_page, map_page) if page)
    size = reading.own_pixel_size(page, pixel_size)
    section = LabelledSection(page.name, image, probabilities, pixel_size=size, stack=f"{size or ''}")
    # Most sections have no padding, and need no memory for it.
    return section.on_disk(), spilled(padded) if padded.any() else np.broadcast_to(False, padded.shape)


def _check_alignment(rows: list[Row], sections: dict[int, LabelledSection], source: str) -> None:
    """Refuses labels that are turned or shifted against the images or the maps."""
    truths = {i: s.truth for i, s in sections.items() if s.truth is not None}
    labels = truths or {i: s.strokes for i, s in sections.items() if s.strokes is not None}
    for column, field in enumerate(("image", "probabilities")):
        pictures = [row[column] for row in rows]
        loaded = {i: getattr(section, field) for i, section in sections.items()}
        if not any(pictures):
            continue
        misfit = find_misfit(
            labels, functools.partial(_picture, pictures, loaded), len(rows), dense=bool(truths)
        )
        if misfit:
            row = rows[next(iter(labels)) if misfit.section is None else misfit.section]
            picture, label = (page for page in (row[column], row[2]) if page)
            where = "" if misfit.section is None else f", at {picture.name}"
            cause = misfit.explain((label.stack.path.suffix, picture.stack.path.suffix))
            raise InputError(f"{source} against {picture.stack.name}{where}: {cause}")


def _picture(pictures: list[Page | None], loaded: dict[int, np.ndarray], index: int) -> np.ndarray | None:
    page = pictures[index]
    return loaded[index] if index in loaded else page.read() if page else None
