"""A segmented section as linking sees it: its pieces and cues on a coarse grid, read a window at a time."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from stc.arrays.growing import seeded_watershed
from stc.volume.boxes import Window, blocks, shape_of, within

LINK_PIXEL = 12.0  # nm; sections lie further apart than this, so finer detail does not go on in the next
USUAL_PIXEL = 6.0  # nm, where neither the input nor the model states a size
IMAGE_STEPS = 32  # per standard deviation, in a cue of signed bytes
READ_SIDE = 2048  # input px that are held at a time

Reader = Callable[[str, Window], np.ndarray]  # "labels" or a cue, on the input's grid; 0 beyond the section


def as_cues(
    tissue: np.ndarray, image: np.ndarray | None, probabilities: np.ndarray, edge_prior: np.ndarray | None
) -> dict[str, np.ndarray]:
    """What a solved tile keeps for linking, a byte for each pixel. What is missing counts as 0."""
    nothing = np.zeros(tissue.shape, np.float32)
    prior = nothing if edge_prior is None else np.nan_to_num(edge_prior.clip(1 / 255))  # 0 means unjudged
    return {
        "tissue": tissue.astype(np.uint8),
        "image": np.rint((nothing if image is None else image) * IMAGE_STEPS).clip(-127, 127).astype(np.int8),
        "map": np.rint(probabilities * 255).astype(np.uint8),
        "prior": np.rint(prior * 255).astype(np.uint8),
    }


@dataclass(frozen=True)
class Crop:
    """A window of a sheet. All four are 0 where there is no tissue."""

    pieces: np.ndarray  # from 1; each pixel of membrane has joined one beside it
    image: np.ndarray
    probabilities: np.ndarray
    edge_prior: np.ndarray  # on the boundaries that the section's edge classifier has judged

    def shifted(self, shift: tuple[int, int]) -> "Crop":
        return Crop(*(moved(getattr(self, field.name), shift) for field in fields(self)))


def moved(picture: np.ndarray, shift: tuple[int, int]) -> np.ndarray:
    """Down and to the right by `shift`, with 0 in what that uncovers."""
    target, source = (
        tuple(
            slice(max(sign * d, 0), n + min(sign * d, 0)) for d, n in zip(shift, picture.shape, strict=True)
        )
        for sign in (1, -1)
    )
    result = np.zeros_like(picture)
    result[target] = picture[source]
    return result


@dataclass(frozen=True)
class Sheet:
    size: tuple[int, int]  # of the section, in input px
    pixel_size: float | None  # nm, of the input
    centroids: np.ndarray  # (pieces, 2), in input px
    read: Reader

    @property
    def stride(self) -> int:
        """Input pixels along one of the sheet's."""
        return stride_for(self.pixel_size)

    @property
    def step(self) -> float:
        """The nm of one of the sheet's pixels."""
        return self.stride * (self.pixel_size or USUAL_PIXEL)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.size[0] // self.stride, 1), max(self.size[1] // self.stride, 1)

    def patch(self, window: Window) -> Crop:
        stride, shape = self.stride, shape_of(window)
        labels = np.zeros(shape, np.int32)
        tissue, image, probabilities, prior = np.zeros((4, *shape), np.float32)
        for part in blocks(window, max(READ_SIDE // stride, 1)):
            y, x = (slice(side.start * stride, side.stop * stride) for side in part)
            here = within(part, window)
            labels[here] = sampled(self.read("labels", (y, x)), stride)
            tissue[here] = sampled(self.read("tissue", (y, x)), stride)
            image[here] = _pooled(self.read("image", (y, x)), stride, np.add) / (IMAGE_STEPS * stride**2)
            probabilities[here] = _pooled(self.read("map", (y, x)), stride, np.add) / (255 * stride**2)
            prior[here] = _pooled(self.read("prior", (y, x)), stride, np.maximum) / 255
        pieces = seeded_watershed(labels, probabilities, labels.size, apart=False) * (tissue > 0)
        return Crop(pieces, image * (pieces > 0), probabilities * (pieces > 0), prior)


def stride_for(pixel_size: float | None) -> int:
    return max(1, round(LINK_PIXEL / (pixel_size or USUAL_PIXEL)))


def sampled(picture: np.ndarray, stride: int) -> np.ndarray:
    """The middle pixel of each square."""
    return picture[stride // 2 :: stride, stride // 2 :: stride]


def _pooled(picture: np.ndarray, stride: int, combine: np.ufunc) -> np.ndarray:
    rows = combine.reduce([picture[y::stride] for y in range(stride)], dtype=np.float32)
    return combine.reduce([rows[:, x::stride] for x in range(stride)])
