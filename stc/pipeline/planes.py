"""The membrane map of an isotropic volume, from a 2D classifier that looks along all three axes."""

import numpy as np

from stc.arrays.trees import Forest
from stc.nets.ensemble import Ensemble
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
) -> np.ndarray:
    """The maps of the planes across an axis, in a volume of that `shape`. `pixel_size` is the model's."""
    planes, others = np.moveaxis(image, axis, 0), [n for n in range(3) if n != axis]
    scaled = [max(round(image.shape[n] * voxel[n] / (pixel_size or voxel[2])), 1) for n in others]
    maps = np.empty(shape, np.float32)
    for found, index in zip(np.moveaxis(maps, axis, 0), middles(len(planes), shape[axis]), strict=True):
        plane = resample(planes[index], scaled)
        if not isinstance(classifier, Forest):
            found[:] = resample(classifier.predict(plane[None, None])[0, 0], found.shape)
        else:
            found[:] = resample(forest_map(classifier, plane), found.shape)
    return maps


def along_all_axes(
    classifier: UNet | Ensemble | Forest,
    pixel_size: float | None,
    image: np.ndarray,
    voxel: Voxel,
    shape: tuple,
) -> np.ndarray:
    """Half the mean and half the maximum: a membrane that lies in a plane shows only in the other two."""
    total, highest = np.zeros((2, *shape), np.float32)
    for axis in range(3):
        maps = along_axis(classifier, pixel_size, image, voxel, shape, axis)
        total += maps
        np.maximum(highest, maps, out=highest)
    return (total / 3 + highest) / 2
