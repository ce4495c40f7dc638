"""Keeps what the report shows of a section, so that a resumed job need not solve it again."""

from typing import TYPE_CHECKING, Any

import numpy as np

from stc.arrays.windows import Window, overlap, shape_of, within
from stc.inference.plan import Section
from stc.jobs.store import Store

if TYPE_CHECKING:
    from stc.report.html import Page

LARGEST_SIDE = 1280
FILE = "page.npz"


def save(store: Store, section: Section, truth: np.ndarray | None) -> None:
    """The core of the middle tile, which for most sections is all of the tissue."""
    grid = store.plan().grid
    core = grid.core(grid.middle)
    crop = _middle(core)
    arrays = {name: stage[within(crop, core)] for name, stage in store.stages(grid.middle).items()}
    is_map = section.stack.kind == "map"
    arrays["probabilities"] = (
        section.stack.read(section.z, crop) if is_map else store.reader("probabilities")(crop)
    )
    arrays["labels"] = store.reader("labels")(crop)
    if truth is not None:
        arrays["truth"] = truth[crop]
    small = {
        name: array.astype(np.float16) if array.dtype.kind == "f" else array for name, array in arrays.items()
    }
    store.save(FILE, {**small, "crop": [(side.start, side.stop) for side in crop]}, compress=True)


def load(store: Store, section: Section, title: str, facts: dict[str, Any]) -> "Page":
    from stc.report.html import Page

    arrays = {
        name: a.astype(np.float32) if a.dtype.kind == "f" else a for name, a in store.load(FILE).items()
    }
    (top, bottom), (left, right) = arrays.pop("crop").tolist()
    if (bottom - top, right - left) != section.stack.shape[1:]:
        facts = {**facts, "shown": f"only rows {top}-{bottom - 1} and columns {left}-{right - 1}"}
    image, truth = arrays.pop("image", None), arrays.pop("truth", None)
    probabilities, labels = arrays.pop("probabilities"), arrays.pop("labels")
    return Page(title, image, probabilities, labels, truth, arrays, facts)


def _middle(core: Window) -> Window:
    starts = (
        side.start + (length - LARGEST_SIDE) // 2 for side, length in zip(core, shape_of(core), strict=True)
    )
    y, x = (slice(start, start + LARGEST_SIDE) for start in starts)
    return overlap((y, x), core)
