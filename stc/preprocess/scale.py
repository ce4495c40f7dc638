"""Between the input's grid and the model's."""

from collections.abc import Sequence

import numpy as np
from PIL import Image

from stc.arrays.labels import neurons_of


def resample(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The same field of view on another grid, without aliasing and within the range of the input."""
    pixels = np.ascontiguousarray(array, np.float32)
    if pixels.shape == tuple(shape):
        return pixels
    if pixels.ndim == 3:
        sections = np.stack([resample(each, shape[1:]) for each in pixels]).reshape(len(pixels), -1)
        return resample(sections, (shape[0], sections.shape[1])).reshape(shape)
    resized = Image.fromarray(pixels).resize((shape[1], shape[0]), Image.Resampling.LANCZOS)
    return np.clip(np.asarray(resized), pixels.min(), pixels.max())


def middles(old: int, new: int) -> np.ndarray:
    """Along an axis of `new` pixels, in which of `old` ones the middle of each lies."""
    return (2 * np.arange(new) + 1) * old // (2 * new)


def nearest(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
    """The same field of view on another grid, for values that must not be mixed."""
    for axis, (old, new) in enumerate(zip(array.shape, shape, strict=True)):
        array = array if old == new else array.take(middles(old, new), axis)
    return array


def membranes_to_grid(membranes: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    """Membranes on another grid. Where one is too thin for that grid, a pixel still parts the neurons."""
    if membranes.shape == tuple(shape):
        return membranes
    ids = nearest(neurons_of(membranes), shape)
    result = ids == 0
    result[1:] |= (ids[1:] != ids[:-1]) & (ids[:-1] > 0)
    result[:, 1:] |= (ids[:, 1:] != ids[:, :-1]) & (ids[:, :-1] > 0)
    return result
