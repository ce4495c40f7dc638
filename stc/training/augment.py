"""Random changes that teach a net to cope with other labs' tissue, staining and classifiers."""

import functools

import numpy as np
import torch
from scipy import ndimage
from scipy.spatial.transform import Rotation
from torch.nn import functional as F

MOST_BLUR = {2: 1.8, 3: 1.1}  # px, by the count of dimensions: voxels are the coarser


def smooth_noise(rng: np.random.Generator, channels: int, knots: int, shape: tuple[int, ...]) -> np.ndarray:
    """Draws random values at so many knots along each axis, and interpolates between them."""
    noise = rng.standard_normal((channels, *[knots] * len(shape)), np.float32)
    for side in shape:  # each product takes the first axis of knots, and appends one of pixels
        noise = np.tensordot(noise, _interpolation(knots, side), (1, 0))
    return noise


@functools.cache
def _interpolation(knots: int, side: int) -> np.ndarray:
    """Returns (knots, side): the share of each knot in each pixel."""
    unit = torch.eye(knots)[None, None]
    return F.interpolate(unit, (knots, side), mode="bicubic", align_corners=True)[0, 0].numpy()


def warped_crop(
    layers: np.ndarray,
    centre: np.ndarray,
    size: int,
    rng: np.random.Generator,
    distort: bool,
    zoom: float = 1.0,
) -> np.ndarray:
    """A square or cube of (channels, ...) about `centre`: turned, flipped, and perhaps scaled and bent."""
    shape = (size,) * (count := len(centre))
    if count == 2:
        angle = rng.uniform(0, 2 * np.pi) if distort else rng.integers(4) * np.pi / 2
        turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    elif distort := distort and rng.random() < 0.5:  # interpolation blurs membranes of a voxel or two
        turn = Rotation.from_quat(rng.standard_normal(4)).as_matrix()
    else:
        turn = rng.permutation(np.eye(3)) * rng.choice([-1, 1], 3)
    scale = np.exp(distort * (rng.normal(0, 0.15) + rng.normal(0, 0.08, count))) / zoom
    scale[-1] *= rng.choice([-1, 1])
    square = np.moveaxis(np.indices(shape, np.float32) - size // 2, 0, -1)
    bend = np.moveaxis(smooth_noise(rng, count, 2 + size // 40, shape), 0, -1) * rng.uniform(0, 5 * distort)
    points = (square + bend) @ (turn * scale).astype(np.float32) + centre.astype(np.float32)
    grid = (2 * points + 1) / np.array(layers.shape[1:], np.float32) - 1
    crop = F.grid_sample(
        torch.from_numpy(layers)[None],
        torch.from_numpy(grid).flip(-1)[None],
        padding_mode="reflection",
        align_corners=False,
    )
    return crop[0].numpy()


def restain(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Another tone curve and lighting; half of the time also another focus and noise level."""
    if rng.random() < 0.5:
        spread = image.std()
        image = ndimage.gaussian_filter(image, rng.uniform(0, MOST_BLUR[image.ndim]))
        noise = ndimage.gaussian_filter(rng.standard_normal(image.shape, np.float32), rng.uniform(0, 0.9))
        image = image + noise * (abs(rng.normal(0, 0.5)) / noise.std())
        image *= spread / (image.std() + 1e-3)  # a section is standardised after such damage, not before
    curve = rng.normal(0, 0.18)
    image = np.expm1(curve * image.clip(-4, 4)) / curve - curve / 2
    light = smooth_noise(rng, 2, 3, image.shape) * rng.uniform(0, 1)
    return image * np.exp(rng.normal(0, 0.18) + 0.15 * light[0]) + rng.normal(0, 0.2) + 0.35 * light[1]


def with_artefacts(image: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Adds, now and then, stripes along one axis or the dark patch of a block that charges."""
    side = len(image)
    if rng.random() < 0.1:
        stripes = ndimage.gaussian_filter1d(rng.standard_normal(side, np.float32), rng.uniform(0.4, 3))
        stripes *= rng.uniform(0.1, 0.8) / stripes.std()
        image = image + (stripes if rng.random() < 0.5 else stripes[:, None])
    if rng.random() < 0.08:
        offsets = (np.indices(image.shape) - rng.uniform(0, side, (2, 1, 1))) / rng.uniform(
            25, 110, (2, 1, 1)
        )
        shadow = np.exp(-((offsets**2).sum(0) ** 1.5)) * rng.uniform(0.3, 0.9)
        black = -rng.uniform(2, 4.5)  # in a standardised image
        image = ((image - black) * (1 - shadow) + black + rng.uniform(0, 0.4)) * rng.uniform(0.7, 1)
    return image


def recalibrate(probabilities: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The map as another classifier might draw it: fatter or thinner, bolder or more timid."""
    p = probabilities
    if rng.random() < 0.4:
        other = (
            ndimage.grey_dilation(p, rng.choice([3, 5])) if rng.random() < 0.7 else ndimage.grey_erosion(p, 3)
        )
        p = p + rng.uniform(0, 0.8) * (other - p)
    if rng.random() < 0.3:
        p = ndimage.gaussian_filter(p, rng.uniform(0, 1.5))
    p = p.clip(1e-3, 1 - 1e-3)
    odds = np.log(p / (1 - p)) + rng.normal(0, 0.9)
    if rng.random() < 0.3:
        odds = odds + rng.uniform(0, 0.8) * rng.standard_normal(p.shape, np.float32)
    return 0.5 + 0.5 * np.tanh(odds * np.exp(rng.normal(0.05, 0.35)) / 2)
