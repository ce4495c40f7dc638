"""Makes crops look like other tissues, for a net that must cope with labs that it has never seen.

A net that knows one tissue cuts another's large cells along their organelles. So these are drawn in.
"""

import numpy as np
from scipy import ndimage
from skimage.segmentation import expand_labels, find_boundaries

from stc.arrays.depth import depth_inside
from stc.arrays.smoothing import blur
from stc.training.augment import smooth_noise

ZOOMS = (0.47, 1.9)  # a stated pixel size may be wrong, and one tissue's profiles are twice another's
GROWTH = 3  # px by which neurons grow toward each other, before an even membrane is drawn between them
ROOM = 5  # px from a membrane, from which a cell has room for an organelle


def random_zoom(rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(*np.log(ZOOMS))))


def even_targets(truth: np.ndarray) -> np.ndarray:
    """The loss weights of membrane and interior, with membranes of one width: each lab draws its own.

    The middle of a wide gap is left out. Myelin would teach that large, dark mitochondria are membrane.
    """
    grown = expand_labels(truth.clip(0), GROWTH)
    middle = find_boundaries(grown) | (grown == 0)
    is_wide = depth_inside(grown == 0, 2 * GROWTH) > GROWTH
    membrane = np.maximum(middle, 0.5 * ndimage.binary_dilation(middle))
    return (np.stack([membrane, 1 - membrane]) * ((truth >= 0) & ~is_wide)).astype(np.float32)


def as_other_tissue(image: np.ndarray, interior: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A standardised crop with other organelles, cytoplasm and membranes. `interior` is its target."""
    inside = interior > 0.75
    if inside.all() or not inside.any():
        return image
    cells, count = ndimage.label(inside)
    depth, dark = depth_inside(inside, len(image) // 3), float(np.quantile(image[~inside], 0.3))
    if rng.random() < 0.3:  # emptier cytoplasm
        image = _painted(
            image, np.quantile(image[inside], 0.7), (depth - 2).clip(0, 3) / 3 * rng.uniform(0, 0.8)
        )
    if rng.random() < 0.3:  # some cells are darker than others
        image = image + blur(np.r_[0, rng.normal(-0.1, 0.4, count)][cells], 1)
    if rng.random() < 0.3:  # bolder or fainter membranes, not all alike
        change = rng.normal(-0.3, 0.4) + 0.3 * smooth_noise(rng, 1, 6, image.shape)[0]
        image = image + blur(~inside, rng.uniform(0.5, 2)) * change
    if rng.random() < 0.35:
        image = _painted(image, dark + rng.normal(0, 0.4), _reticulum(depth, rng))
    if rng.random() < 0.25:
        image = _painted(image, dark + rng.normal(0, 0.4), _vesicles(depth, rng))
    for _ in range(rng.integers(1, 5) if rng.random() < 0.55 and depth.max() > ROOM else 0):
        image = _with_mitochondrion(image, cells, depth, dark, rng)
    if rng.random() < 0.15:  # a sharper microscope
        image = image + rng.uniform(0, 1.5) * (image - blur(image, rng.uniform(1, 3)))
    return image


def _painted(image: np.ndarray, shade: np.ndarray | float, cover: np.ndarray) -> np.ndarray:
    return image + (shade - image) * cover.clip(0, 1)


def _reticulum(depth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Short bent lines and small rings."""
    field = smooth_noise(rng, 1, int(rng.integers(4, 14)), depth.shape)[0]
    kept = smooth_noise(rng, 1, int(rng.integers(6, 14)), depth.shape)[0] > rng.uniform(0.3, 1)
    distance = abs(field) / (np.hypot(*np.gradient(field)) + 1e-6)
    return blur((distance < rng.uniform(0.6, 2.2)) & kept & (depth > ROOM - 1), 0.8) * rng.uniform(0.6, 1.2)


def _vesicles(depth: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Clouds of dots or rings."""
    radius = rng.uniform(1.2, 4)
    cloud = (smooth_noise(rng, 1, 4, depth.shape)[0] > rng.uniform(-0.5, 0.7)) & (depth > radius + 1)
    centres = cloud & (rng.random(depth.shape) < rng.uniform(0.02, 0.15) / radius**2)
    distance = depth_inside(~centres, 8)
    ring = np.exp(-((distance - radius) ** 2) / 1.2)
    return np.maximum(ring, (distance < radius) * rng.uniform(-0.5, 1)) * rng.uniform(0.5, 1)


def _with_mitochondrion(
    image: np.ndarray, cells: np.ndarray, depth: np.ndarray, dark: float, rng: np.random.Generator
) -> np.ndarray:
    """A bent ellipse within one cell, with a rim and cristae. It may press against the cell's membrane."""
    room = np.flatnonzero(depth > max(ROOM, depth.max() * rng.uniform(0, 0.8)))
    centre = np.unravel_index(rng.choice(room), depth.shape)
    radius, angle = max(depth[centre] * rng.uniform(0.4, 1.1), 3), rng.uniform(0, np.pi)
    y, x = np.indices(depth.shape, np.float32) - np.reshape(centre, (2, 1, 1)).astype(np.float32)
    y, x = (y, x) + smooth_noise(rng, 2, 4, depth.shape) * np.float32(radius * rng.uniform(0, 0.4))
    along, across = y * np.cos(angle) + x * np.sin(angle), x * np.cos(angle) - y * np.sin(angle)
    within = radius - np.hypot(along / np.exp(rng.uniform(0, 1.8)), across)
    body = (within > 0) & (cells == cells[centre]) & (depth > rng.uniform(1, 4))
    grain = blur(rng.standard_normal(depth.shape, np.float32), rng.uniform(0.6, 2))
    grain /= grain.std()
    stripes = np.sin((along + across * rng.normal()) * rng.uniform(0.4, 1.2) + grain * rng.uniform(0.3, 2))
    shade = dark + rng.uniform(-0.9, 1.1) + rng.uniform(0.1, 0.45) * grain + rng.uniform(0, 0.45) * stripes
    rim = depth_inside(body, 4) < rng.uniform(1.5, 3.5)
    shade = np.where(rim, np.minimum(shade, dark + rng.normal(-0.2, 0.4)), shade)
    return _painted(image, blur(shade, 0.6), blur(body, rng.uniform(0.6, 1.5)))
