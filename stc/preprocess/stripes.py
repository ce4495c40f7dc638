"""Removes stripes that run along an axis: the curtains of a milling beam, or uneven scan lines."""

import numpy as np
from scipy import ndimage

LEAST_SIDE = 200  # px; in less, tissue may pass for stripes
WIDEST = 12  # px; the net copes with shading that is smoother than this
AGREEMENT = 0.7  # of the steps from one column to the next, in two far parts; by chance it is a half


def without_stripes(image: np.ndarray, is_tissue: np.ndarray) -> np.ndarray:
    """Returns a standardised image, which is unchanged unless it has stripes."""
    if min(image.shape) < LEAST_SIDE:
        return image
    return _without_columns(_without_columns(image, is_tissue).T, is_tissue.T).T


def _without_columns(image: np.ndarray, is_tissue: np.ndarray) -> np.ndarray:
    # A straight membrane crosses both parts too, but it moves only a few of the columns.
    part = 2 * len(image) // 5
    first, last = (
        np.diff(_column_means(image[own], is_tissue[own])) for own in (np.s_[:part], np.s_[-part:])
    )
    if (first * last > 0).mean() < AGREEMENT:
        return image
    means = _column_means(image, is_tissue)
    return image - (means - ndimage.gaussian_filter1d(means, WIDEST)) * is_tissue


def _column_means(image: np.ndarray, is_tissue: np.ndarray) -> np.ndarray:
    return ((image * is_tissue).sum(0) / is_tissue.sum(0).clip(1)).astype(np.float32)
