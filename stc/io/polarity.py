"""Whether the membranes of a picture are its bright or its dark parts.

The mean cannot tell, since a map with fat membranes is half white. Shape can: membranes are lines, and
they join into one net, while interiors and organelles are separate blobs.
"""

import numpy as np
from scipy import ndimage

from stc.arrays.smoothing import blur

SIDE = 512  # a window of this size is evidence enough
SMALLEST = 24  # and a smaller one than this is none
CLEAR = 0.15  # ISBI sections, inverted, and their maps score 0.4 to 0.8
FAINT = 0.05  # the least that each kind of evidence must give


def net_score(pixels: np.ndarray) -> float:
    """From -1 for a dark net on bright, through 0 for no evidence, to 1 for a bright net on dark."""
    pyramid = _pyramid(pixels)
    return (_lines_in(pyramid) + _net(pyramid[0])) / 2 if pyramid else 0.0


def has_bright_membranes(pixels: np.ndarray) -> bool:
    """True only if both kinds of evidence agree: a small window may show a single cell."""
    pyramid = _pyramid(pixels)
    if not pyramid or (lines := _lines_in(pyramid)) <= FAINT:
        return False
    net = _net(pyramid[0])
    return net > FAINT and (lines + net) / 2 > CLEAR


def _pyramid(pixels: np.ndarray) -> list[np.ndarray]:
    """The middle of a picture, smoothed at three scales. Empty if it shows nothing."""
    top, left = (max(size - SIDE, 0) // 2 for size in pixels.shape)
    smooth = pixels[top : top + SIDE, left : left + SIDE].astype(np.float64)
    if min(smooth.shape) < SMALLEST or smooth.min() == smooth.max():
        return []
    pyramid = [blur((smooth - smooth.mean()) / smooth.std(), 1.5)]
    for _ in range(2):
        pyramid.append(blur(pyramid[-1][::2, ::2], 1.3))
    return pyramid


def _lines_in(pyramid: list[np.ndarray]) -> float:
    return float(np.mean([_lines(level) for level in pyramid]))


def _lines(smooth: np.ndarray) -> float:
    """The balance of ridges over valleys: the sign of the curvature, weighted by how line-like it is."""
    yy, xx = np.diff(smooth, 2, axis=0)[:, 1:-1], np.diff(smooth, 2, axis=1)[1:-1]
    xy = (smooth[2:, 2:] + smooth[:-2, :-2] - smooth[2:, :-2] - smooth[:-2, 2:]) / 4
    ridges = -(xx + yy) * ((xx - yy) ** 2 + 4 * xy**2)
    return float(ridges.sum() / (abs(ridges).sum() + 1e-12))


def _net(smooth: np.ndarray) -> float:
    """How much better the bright pixels hang together than as many dark ones."""
    low, middle, high = np.quantile(smooth, [0.35, 0.5, 0.65])
    bright = _connected(smooth > high) + _connected(smooth > middle)
    return (bright - _connected(smooth < low) - _connected(smooth < middle)) / 2


def _connected(mask: np.ndarray) -> float:
    """The chance that two pixels of a mask lie in one piece."""
    sizes = np.bincount(ndimage.label(mask)[0].ravel())[1:]
    return float((sizes**2).sum() / max(sizes.sum(), 1) ** 2)
