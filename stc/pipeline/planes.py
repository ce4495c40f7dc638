"""The membrane map of an isotropic volume, from a 2D classifier that looks along all three axes."""

import numpy as np

from stc.arrays.trees import Forest
from stc.migrations.ensemble import Ensemble
from stc.nets.forest import forest_map
from stc.nets.unet import UNet
from stc.preprocess.scale import middles, resample
from stc.volume.voxels import Voxel


def along_axis(
    classifier: UNet | Ensemble | Forest,
    pixel_size: float | None,
    image: np.ndarray,
    voxel: Voxel,
    shape: tuple,
    axis: int,
    channels: int = 1,
) -> np.ndarray:
    """Predicts the planes across an axis, and returns the first `channels` maps, each of that `shape`."""
    planes, others = np.moveaxis(image, axis, 0), [n for n in range(3) if n != axis]
    scaled = [max(round(image.shape[n] * voxel[n] / (pixel_size or voxel[2])), 1) for n in others]
    maps = np.empty((channels, *shape), np.float32)
    for found, index in zip(np.moveaxis(maps, axis + 1, 0), middles(len(planes), shape[axis]), strict=True):
        plane = resample(planes[index], scaled)
        if isinstance(classifier, Forest):
            predicted = forest_map(classifier, plane)[None]
        else:
            predicted = classifier.predict(plane[None, None])[0]
        found[:] = [resample(each, found.shape[1:]) for each in predicted[:channels]]
    return maps


def along_all_axes(
    classifier: UNet | Ensemble | Forest,
    pixel_size: float | None,
    image: np.ndarray,
    voxel: Voxel,
    shape: tuple,
    channels: int = 1,
) -> np.ndarray:
    """Predicts the first `channels` maps of a volume. All but the membranes come from the sections alone.

    The membranes are half the mean and half the maximum, as one that lies in a plane shows only across it.
    """
    maps = along_axis(classifier, pixel_size, image, voxel, shape, 0, channels)
    total, highest = maps[0].copy(), maps[0].copy()
    for axis in (1, 2):
        across = along_axis(classifier, pixel_size, image, voxel, shape, axis)[0]
        total += across
        np.maximum(highest, across, out=highest)
    maps[0] = (total / 3 + highest) / 2
    return maps
