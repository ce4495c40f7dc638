"""`corrections=`: lays a user's corrections over the finished sections of a series, as the editor does."""

import functools
from dataclasses import replace

import numpy as np

from stc.errors import InputError
from stc.jobs.store import SLICES, Store
from stc.jobs.tasks import Item
from stc.pipeline import doubts
from stc.pipeline.ids import id_ranges, with_ids
from stc.pipeline.volumes import Slices
from stc.project.inputs import Series
from stc.proofreading.canvas import Canvas, Segmentation
from stc.proofreading.corrections import MERGE, SPLIT, Correction, of_kind
from stc.proofreading.file import CorrectionsFile
from stc.proofreading.proofreader import check_reach, replay
from stc.volume.boxes import Window


def checked(file: CorrectionsFile, series: list[Series], link: bool, is_whole: bool) -> list[Correction]:
    """Those that change labels. Refuses now what could not hold. `is_whole`: no section is left out."""
    sections = {
        number - 1: section
        for each in series
        for number, section in zip(each.numbers, each.sections, strict=True)
    }
    signs = {z: functools.partial(doubts.sign, section) for z, section in sections.items()}
    file.check(signs, is_whole, series[0].inputs[0].stack.path)
    corrections = [each for each in of_kind(file.corrections, MERGE, SPLIT) if each.sections <= signs.keys()]
    volume = {number - 1: index for index, each in enumerate(series) for number in each.numbers}
    for each in corrections:
        try:
            check_reach(each, link)
            if each.kind == MERGE and len({volume[z] for z in each.sections}) > 1:
                raise InputError(f"No neuron spans two stacks, so {each} cannot hold. Join them into one.")
        except InputError as error:
            raise InputError(f"{file.path}: {error}") from None
    return corrections


def correct(items: dict[int, Item], corrections: list[Correction], linked: bool) -> list[int]:
    """Of the sections that did not fail, by their z. Returns those that have changed."""
    stores = {z: item.store for z, item in items.items()}
    before = _slices(stores)
    readers = functools.lru_cache(2)(lambda z, kind: stores[z].reader(kind))

    def labels(z: int, window: Window) -> np.ndarray:
        return with_ids(readers(z, "labels")(window), before[z].ids, np.int64)

    def probabilities(z: int, window: Window) -> np.ndarray:
        section = items[z].section
        is_map = section.stack.kind == "map"
        return section.stack.read(section.z, window) if is_map else readers(z, "probabilities")(window)

    shape = next(iter(items.values())).section.stack.shape[1:]
    ids = {z: slices.ids for z, slices in before.items()}
    canvas = Canvas(Segmentation([*items], shape, labels, probabilities, lambda: ids, linked))
    replay(canvas, [each for each in corrections if each.sections <= items.keys()])
    changed = []
    for z, store in stores.items():
        overlay = canvas.overlay(z)
        after = replace(before[z], ids=overlay.renamed(ids[z]))
        if overlay.paints or (overlay.names and not linked):
            painted = overlay.renamed(np.array([paint.id for paint in overlay.paints], np.int64))
            after = _measured(canvas, z, np.setdiff1d(np.r_[after.ids, painted], 0))
            store.save_edits(after, ids[z], overlay)
        else:
            store.save_edits(after)
        changed += [z] * bool(overlay.paints or not np.array_equal(after.ids, ids[z]))
    return changed


def _slices(stores: dict[int, Store]) -> dict[int, Slices]:
    if all(store.has(SLICES) for store in stores.values()):
        return {z: store.slices() for z, store in stores.items()}
    neurons = [store.neurons() for store in stores.values()]
    return {
        z: Slices(
            np.zeros(0, int), np.array(ids, int), each.areas, each.centroids, np.zeros((len(ids), 4), int)
        )
        for z, each, ids in zip(stores, neurons, id_ranges(len(each.areas) for each in neurons), strict=True)
    }


def _measured(canvas: Canvas, z: int, ids: np.ndarray) -> Slices:
    """One for each of the rising `ids` that the section still holds."""
    found = Slices.measured(
        np.zeros(0, int), ids, canvas.base.shape, lambda w: np.searchsorted(np.r_[0, ids], canvas.read(z, w))
    )
    kept = found.areas > 0
    return Slices(found.of_pieces, ids[kept], found.areas[kept], found.centroids[kept], found.boxes[kept])
