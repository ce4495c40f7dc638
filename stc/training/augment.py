"""Random changes that teach a net to cope with other labs' tissue, staining and classifiers."""

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional as F


def _smooth_noise(rng: np.random.Generator, channels: int, knots: int, size: int) -> torch.Tensor:
    coarse = torch.from_numpy(rng.standard_normal((1, channels, knots, knots), np.float32))
    return F.interpolate(coarse, (size, size), mode="bicubic", align_corners=True)[0]


def warped_crop(
    layers: np.ndarray, centre: np.ndarray, size: int, rng: np.random.Generator, distort: bool
) -> np.ndarray:
    """A square of (channels, height, width) about `centre`: turned, flipped, and perhaps scaled and bent."""
    angle = rng.uniform(0, 2 * np.pi) if distort else rng.integers(4) * np.pi / 2
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    scale = np.exp(distort * (rng.normal(0, 0.15) + rng.normal(0, 0.08, 2))) * [1, rng.choice([-1, 1])]
    square = np.moveaxis(np.indices((size, size), np.float32) - size / 2, 0, -1)
    bend = _smooth_noise(rng, 2, 2 + size // 40, size).permute(1, 2, 0).numpy() * rng.uniform(0, 5 * distort)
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
        image = ndimage.gaussian_filter(image, rng.uniform(0, 1.8))
        noise = ndimage.gaussian_filter(rng.standard_normal(image.shape, np.float32), rng.uniform(0, 0.9))
        image = image + noise * (abs(rng.normal(0, 0.5)) / noise.std())
        image *= spread / (image.std() + 1e-3)  # a section is standardised after such damage, not before
    curve = rng.normal(0, 0.18)
    image = np.expm1(curve * image.clip(-4, 4)) / curve - curve / 2
    light = _smooth_noise(rng, 2, 3, len(image)).numpy() * rng.uniform(0, 1)
    return image * np.exp(rng.normal(0, 0.18) + 0.15 * light[0]) + rng.normal(0, 0.2) + 0.35 * light[1]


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
