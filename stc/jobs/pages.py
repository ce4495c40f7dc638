"""Keeps what the report shows of a section, so that a resumed job need not solve it again."""

import functools
from typing import TYPE_CHECKING, Any

import numpy as np

from stc.jobs.store import Store
from stc.pipeline.ids import with_ids
from stc.pipeline.plan import Plan, Section
from stc.volume.boxes import Window, overlap, shape_of

if TYPE_CHECKING:
    from stc.export.report.html import Page

LARGEST_SIDE = 2048  # px
FILE = "page.npz"


def window_of(plan: Plan) -> Window:
    """All of a section, or of a larger one the middle of its tissue."""
    sides = []
    for length, tissue in zip(plan.levels.shape, plan.levels.window, strict=True):
        start = max(0, min((tissue.start + tissue.stop - LARGEST_SIDE) // 2, length - LARGEST_SIDE))
        sides.append(slice(start, min(start + LARGEST_SIDE, length)))
    return sides[0], sides[1]


def shown_tiles(plan: Plan) -> list[int]:
    grid, window = plan.grid, window_of(plan)
    return [tile for tile in range(len(grid)) if min(shape_of(overlap(grid.core(tile), window))) > 0]


def save(store: Store, section: Section, truth: np.ndarray | None) -> None:
    plan, stages = store.plan(), functools.cache(store.stages)
    crop, grid = window_of(plan), plan.grid

    def stage(name: str, tile: int) -> np.ndarray:
        return stages(tile).get(name, np.zeros(shape_of(grid.core(tile))))  # a tile without tissue has none

    types = {name: picture.dtype for tile in shown_tiles(plan) for name, picture in stages(tile).items()}
    arrays = {
        name: grid.assemble(crop, functools.partial(stage, name), dtype) for name, dtype in types.items()
    }
    is_map = section.stack.kind == "map"
    arrays["probabilities"] = (
        section.stack.read(section.z, crop) if is_map else store.reader("probabilities")(crop)
    )
    arrays["labels"] = store.reader("labels")(crop)
    if store.has_ids:
        arrays["ids"] = store.slices().ids
    if truth is not None:
        arrays["truth"] = truth[crop]
    small = {
        name: array.astype(np.float16) if array.dtype.kind == "f" else array for name, array in arrays.items()
    }
    store.save(FILE, {**small, "crop": [(side.start, side.stop) for side in crop]}, compress=True)


def side_line(store: Store, ids: np.ndarray) -> dict[str, Any]:
    """The middle row of a linked section: its image, or else its map, and its ids."""
    joined = store.joined()
    height, width = joined.plan.levels.shape
    left = max((width - LARGEST_SIDE) // 2, 0)
    line = slice(height // 2, height // 2 + 1), slice(left, min(left + LARGEST_SIDE, width))
    image = joined.read("image", line)[0].astype(np.int16)
    return {
        "y": height // 2,
        "grey": image if image.any() else 127 - joined.read("map", line)[0].astype(np.int16),
        "ids": with_ids(store.reader("labels")(line)[0], ids, np.int64),
    }


def load(store: Store, section: Section, title: str, facts: dict[str, Any]) -> "Page":
    from stc.export.report.html import Page

    arrays = {
        name: a.astype(np.float32) if a.dtype.kind == "f" else a for name, a in store.load(FILE).items()
    }
    (top, bottom), (left, right) = arrays.pop("crop").tolist()
    if (bottom - top, right - left) != section.stack.shape[1:]:
        facts = {**facts, "shown": f"only rows {top}-{bottom - 1} and columns {left}-{right - 1}"}
    image, truth = arrays.pop("image", None), arrays.pop("truth", None)
    probabilities, labels = arrays.pop("probabilities"), arrays.pop("labels")
    ids = arrays.pop("ids", None)
    return Page(title, image, probabilities, labels, truth, arrays, facts, ids)
