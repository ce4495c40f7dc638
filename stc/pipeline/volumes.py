"""The steps of `link=true` that the API and the jobs share."""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from stc.arrays.sums import NO_BOX, moments_and_boxes
from stc.fragments.downsampled import READ_SIDE, Sheet
from stc.fragments.links import MOST_BACK, Evidence, gather
from stc.fragments.mending import REACH, mended, slices_of_pieces
from stc.models.folder import is_shipped, load_parts
from stc.pipeline.joined import Joined
from stc.pipeline.solving import one_thread
from stc.volume.boxes import Window, blocks, whole, within

if TYPE_CHECKING:
    from stc.fragments.linker import Linker
    from stc.models.parts import ModelParts

THIN = 20.0  # nm; sections closer than this are those of an ion beam
LINK_LIMIT = "The 3D solver hit its limit of time or memory, at an optimality gap of {gap:.2%}."


def linker_for(parts: "ModelParts", name: str, thickness: float) -> "Linker":
    """A model's own, or else the shipped one that has learnt from sections of about that thickness."""
    if parts.linker and not is_shipped(name):
        return parts.linker
    return _shipped_linker("cnn-fib" if thickness < THIN else "cnn-mouse", parts.device)


@functools.cache
def _shipped_linker(model: str, device: str) -> "Linker":
    linker = load_parts(model, device).linker
    assert linker
    return linker


def evidence_of(
    z: int, sheet_of: Callable[[int], Sheet], depths: Sequence[float], linker: "Linker"
) -> Evidence:
    """Of section `z`, among sections that lie at `depths`, in nm."""
    earlier = [(sheet_of(other), depths[z] - depths[other]) for other in range(z - 1, -1, -1)[:MOST_BACK]]
    with one_thread():
        return gather(sheet_of(z), earlier, linker)


@dataclass(frozen=True)
class Slices:
    """The neuron slices of a linked section. Two of them may belong to one neuron."""

    of_pieces: np.ndarray  # each piece's slice, from 0
    ids: np.ndarray  # of each slice's neuron
    areas: np.ndarray
    centroids: np.ndarray  # (y, x)
    boxes: np.ndarray  # the first row and column, and the last

    @classmethod
    def of(cls, section: Joined, evidence: Evidence, neurons: np.ndarray) -> "Slices":
        """From the id of each piece's neuron."""
        of_pieces, ids = slices_of_pieces(evidence, neurons)
        read = functools.partial(read_slices, section, of_pieces)
        return cls.measured(of_pieces, ids, section.plan.levels.shape, read)

    @classmethod
    def measured(
        cls,
        of_pieces: np.ndarray,
        ids: np.ndarray,
        shape: Sequence[int],
        read: Callable[[Window], np.ndarray],
    ) -> "Slices":
        """`read` gives the slices from 1."""
        sums, boxes = np.zeros((len(ids), 3)), np.tile(NO_BOX, (len(ids), 1))
        for window in blocks(whole(tuple(shape)), READ_SIDE):
            moments, own = (each[1:] for each in moments_and_boxes(read(window), len(ids) + 1))
            (top, left), here = (side.start for side in window), moments[:, 0] > 0
            sums += moments + np.outer(moments[:, 0], [0, top, left])
            boxes[here, :2] = np.minimum(boxes[here, :2], own[here, :2] + [top, left])
            boxes[here, 2:] = np.maximum(boxes[here, 2:], own[here, 2:] + [top, left])
        return cls(of_pieces, ids, sums[:, 0].astype(np.int64), sums[:, 1:] / sums[:, :1].clip(1), boxes)


def read_slices(section: Joined, of_pieces: np.ndarray, window: Window) -> np.ndarray:
    """Any window of a linked section's slices, from 1."""
    reach = max(math.ceil(REACH / section.plan.grid.zoom), REACH)
    y, x = (slice(side.start - reach - 1, side.stop + reach + 1) for side in window)
    pieces, tissue = section.read("labels", (y, x)), section.read("tissue", (y, x)) > 0
    return mended(pieces, of_pieces, tissue, reach)[within(window, (y, x))]
