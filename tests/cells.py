"""A drawn isotropic volume: cells round random points, with bent walls."""

import numpy as np
from scipy import ndimage
from scipy.spatial import KDTree
from skimage.segmentation import find_boundaries


def draw_cells(shape, seed=0, width=22):
    """The image, a membrane map and the ids."""
    rng = np.random.default_rng(seed)
    points = rng.uniform(0, shape, (max(np.prod(shape) // width**3, 3), 3))
    bend = ndimage.gaussian_filter(rng.normal(0, 60, (3, *shape)), (0, 6, 6, 6))
    ids = KDTree(points).query(np.moveaxis(np.indices(shape) + bend, 0, -1))[1] + 1
    walls = ndimage.gaussian_filter(find_boundaries(ids).astype(np.float32), 0.6)
    image = 180 - 110 * walls + ndimage.gaussian_filter(rng.normal(0, 25, shape), 0.6)
    return image.clip(0, 255).astype(np.uint8), (0.03 + 0.94 * walls).clip(0, 1), ids
