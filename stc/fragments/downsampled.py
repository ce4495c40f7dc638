"""A section as linking sees it: its fragments, image and map on a coarse grid, read a window at a time."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np

from stc.arrays.growing import seeded_watershed
from stc.volume.blocking import READ_SIDE, blocks
from stc.volume.boxes import Window, shape_of, within

LINK_PIXEL = 12.0  # nm; sections lie further apart than this, so finer detail does not go on in the next
USUAL_PIXEL = 6.0  # nm, where neither the input nor the model states a size
IMAGE_STEPS = 32  # per standard deviation, in signed bytes

# Reads "fragments", "tissue", "image" or "boundaries" on the input's grid, as bytes but for the first.
Reader = Callable[[str, Window], np.ndarray]


def as_bytes(image: np.ndarray) -> np.ndarray:
    return np.rint(image * IMAGE_STEPS).clip(-127, 127).astype(np.int8)


@dataclass(frozen=True)
class Crop:
    """A window of a downsampled section. All three are 0 where there is no tissue."""

    fragments: np.ndarray  # from 1; each pixel of membrane has joined one beside it
    image: np.ndarray
    probabilities: np.ndarray

    def shifted(self, shift: tuple[int, int]) -> "Crop":
        return Crop(*(moved(getattr(self, field.name), shift) for field in fields(self)))


def moved(picture: np.ndarray, shift: tuple[int, int]) -> np.ndarray:
    """Shifts a picture down and to the right by `shift` px, with 0 in what that uncovers."""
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
class Downsampled:
    z: int
    size: tuple[int, int]  # of the section, in input px
    pixel_size: float | None  # nm, of the input
    is_blank: bool
    read: Reader

    @property
    def stride(self) -> int:
        """The number of input pixels along one of its own."""
        return stride_for(self.pixel_size)

    @property
    def step(self) -> float:
        """The nm of one of its own pixels."""
        return self.stride * (self.pixel_size or USUAL_PIXEL)

    @property
    def shape(self) -> tuple[int, int]:
        return max(self.size[0] // self.stride, 1), max(self.size[1] // self.stride, 1)

    def crop(self, window: Window) -> Crop:
        stride, shape = self.stride, shape_of(window)
        labels = np.zeros(shape, np.int32)
        tissue, image, probabilities = np.zeros((3, *shape), np.float32)
        for part in blocks(window, max(READ_SIDE // stride, 1)):
            y, x = (slice(side.start * stride, side.stop * stride) for side in part)
            here = within(part, window)
            labels[here] = sampled(self.read("fragments", (y, x)), stride)
            tissue[here] = sampled(self.read("tissue", (y, x)), stride)
            image[here] = _pooled(self.read("image", (y, x)), stride) / (IMAGE_STEPS * stride**2)
            probabilities[here] = _pooled(self.read("boundaries", (y, x)), stride) / (255 * stride**2)
        fragments = seeded_watershed(labels, probabilities, labels.size, apart=False) * (tissue > 0)
        return Crop(fragments, image * (fragments > 0), probabilities * (fragments > 0))


def stride_for(pixel_size: float | None) -> int:
    return max(1, round(LINK_PIXEL / (pixel_size or USUAL_PIXEL)))


def sampled(picture: np.ndarray, stride: int) -> np.ndarray:
    """Returns the middle pixel of each square."""
    return picture[stride // 2 :: stride, stride // 2 :: stride]


def _pooled(picture: np.ndarray, stride: int) -> np.ndarray:
    rows = np.add.reduce([picture[y::stride] for y in range(stride)], dtype=np.float32)
    return np.add.reduce([rows[:, x::stride] for x in range(stride)])
