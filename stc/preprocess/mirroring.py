"""Continues the tissue into what is none, for a pixel classifier.

A net takes flat grey for one large cell, and lets the membranes fade that lead into it. So neurons would
merge all along the edge of an aligned section.
"""

import numpy as np
from scipy import ndimage

FRINGE = 2  # px of tissue that interpolation has blended with the padding; mirrored, they would be a membrane


def mirrored_outward(image: np.ndarray, outside: np.ndarray) -> np.ndarray:
    """Gives each pixel that is `outside` the grey of its mirror image in the nearest edge of the tissue."""
    if not outside.any() or (outside := ndimage.maximum_filter(outside, 2 * FRINGE + 1)).all():
        return image
    nearest = ndimage.distance_transform_edt(outside, return_distances=False, return_indices=True)
    sources = 2 * nearest[:, outside] - np.nonzero(outside)
    filled = image.copy()
    filled[outside] = image.take(np.ravel_multi_index(tuple(sources), image.shape, "clip"))
    return filled
