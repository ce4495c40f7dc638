"""Makes crops look like other tissues, for a net that must cope with labs that it has never seen.

A net that knows one tissue cuts another's large cells along their organelles. So these are drawn in.
"""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from scipy import ndimage
from torch.nn import functional as F

from stc.arrays.channels import MEMBRANE, MITOCHONDRION, VESICLES
from stc.arrays.depth import depth_inside
from stc.arrays.smoothing import blur
from stc.data.dataset import LabelledSection
from stc.training.augment import smooth_noise
from stc.volume.boxes import grown

ZOOMS = (0.6, 1.65)  # a stated pixel size may be wrong, and one tissue's profiles are larger than another's
ROOM = 5  # px from a membrane, from which a cell has room for an organelle
SURROUND, LEAST_AREA = 4, 150  # px that are cut out round a mitochondrion; and px of one that is worth it
SECTIONS_TO_CUT = 6  # of each stack; further ones show the same mitochondria again


class Mitochondrion(NamedTuple):
    """A real one, cut out of its section."""

    pixels: np.ndarray  # its image and its mask
    radius: float  # px


Mitochondria = Sequence[Sequence[Mitochondrion]]  # those of each stack


def random_zoom(rng: np.random.Generator) -> float:
    return float(np.exp(rng.uniform(*np.log(ZOOMS))))


def cut_out_mitochondria(sections: Sequence[LabelledSection]) -> Mitochondria:
    masked = [section for section in sections if MITOCHONDRION in section.masks]
    stacks = ([s for s in masked if s.stack == name] for name in dict.fromkeys(s.stack for s in masked))
    found = (
        [each for section in own[:: max(len(own) // SECTIONS_TO_CUT, 1)] for each in _cut_out(section)]
        for own in stacks
    )
    return [own for own in found if own]


def _cut_out(section: LabelledSection) -> Iterable[Mitochondrion]:
    numbers = ndimage.label(section.masks[MITOCHONDRION] > 0)[0]
    for number, box in enumerate(ndimage.find_objects(numbers), 1):
        box = grown(box, SURROUND)
        is_whole = all(side.start >= 0 and side.stop <= n for side, n in zip(box, numbers.shape, strict=True))
        if is_whole and (mask := numbers[box] == number).sum() >= LEAST_AREA:
            pixels = np.stack([np.asarray(section.image)[box], mask], dtype=np.float32)
            yield Mitochondrion(pixels, float(depth_inside(mask, 60).max()))


def as_other_tissue(
    image: np.ndarray, targets: Mapping[str, np.ndarray], real: Mitochondria, rng: np.random.Generator
) -> np.ndarray:
    """Gives a standardised crop other organelles, cytoplasm and membranes, and changes `targets` to match."""
    inside = targets[MEMBRANE][1] > 0.75
    if inside.all() or not inside.any():
        return image
    cells, count = ndimage.label(inside)
    depth, dark = depth_inside(inside, len(image) // 3), float(np.quantile(image[~inside], 0.3))
    if rng.random() < 0.3:  # emptier cytoplasm
        cover = (depth - 2).clip(0, 3) / 3 * rng.uniform(0, 0.8)
        if MITOCHONDRION in targets:
            cover *= targets[MITOCHONDRION][0] == 0
        image = _painted(image, np.quantile(image[inside], 0.7), cover)
    if rng.random() < 0.3:  # some cells are darker than others
        image = image + blur(np.r_[0, rng.normal(-0.1, 0.4, count)][cells], 1)
    if rng.random() < 0.3:  # bolder or fainter membranes, not all alike
        change = rng.normal(-0.3, 0.4) + 0.3 * smooth_noise(rng, 1, 6, image.shape)[0]
        image = image + blur(~inside, rng.uniform(0.5, 2)) * change
    if rng.random() < 0.35:
        image = _painted(image, dark + rng.normal(0, 0.4), _reticulum(depth, rng))
    if rng.random() < 0.2:
        image = _painted(image, dark + rng.normal(0, 0.4), _vesicles(depth, rng))
        if VESICLES in targets:  # they are too crude to learn vesicles from
            targets[VESICLES][:] = 0
    for _ in range(rng.integers(1, 4) if rng.random() < 0.55 and depth.max() > ROOM else 0):
        if real and rng.random() < 0.5:
            image, body = _with_real_mitochondrion(image, cells, depth, real, rng)
        else:
            image, body = _with_drawn_mitochondrion(image, cells, depth, dark, rng)
        _mark_as_mitochondrion(targets, body)
    if rng.random() < 0.15:  # a sharper microscope
        image = image + rng.uniform(0, 1.5) * (image - blur(image, rng.uniform(1, 3)))
    return image


def _mark_as_mitochondrion(targets: Mapping[str, np.ndarray], body: np.ndarray) -> None:
    """A pixel that had no label in a channel still has none, or the stack would teach only one class."""
    for name, (inside, outside) in targets.items():
        if name == MITOCHONDRION:
            inside[body] += outside[body]
            outside[body] = 0
        elif name != MEMBRANE:
            inside[body] = outside[body] = 0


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


def _with_real_mitochondrion(
    image: np.ndarray, cells: np.ndarray, depth: np.ndarray, real: Mitochondria, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Pastes one from any stack into a cell, as large as that allows and often paler. Also gives its mask."""
    room = np.flatnonzero(depth > max(ROOM, depth.max() * rng.uniform(0.3, 0.9)))
    centre, stack = np.unravel_index(rng.choice(room), depth.shape), real[int(rng.integers(len(real)))]
    pixels, radius = stack[int(rng.integers(len(stack)))]
    zoom, angle = (
        np.clip(depth[centre] * rng.uniform(0.5, 1.05) / radius, 0.5, 2.2),
        rng.uniform(0, 2 * np.pi),
    )
    turn = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    offsets = np.moveaxis(np.indices(depth.shape), 0, -1) - centre
    grid = torch.from_numpy(offsets @ (turn * 2 / zoom / pixels.shape[:0:-1])).float()
    shade, mask = F.grid_sample(torch.from_numpy(pixels)[None], grid[None], align_corners=False)[0].numpy()
    allowed = (cells == cells[centre]) & (depth > rng.uniform(1, 3))
    body = (mask > 0.5) & allowed
    if body.sum() <= 0.75 * (mask > 0.5).sum():
        return image, np.zeros_like(body)
    mean, core = shade[body].mean(), blur(depth_inside(body, 6) > rng.uniform(2, 4), 1)
    shade = mean + (shade - mean) * np.exp(rng.normal(0, 0.25)) + rng.normal(0, 0.25)
    if rng.random() < 0.5:
        shade += core * rng.uniform(0, 1) * max(0.5 - mean, 0)
    return _painted(image, shade, blur((blur(mask, 1) > 0.12) & allowed, 0.7)), body


def _with_drawn_mitochondrion(
    image: np.ndarray, cells: np.ndarray, depth: np.ndarray, dark: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Draws a bent ellipse with a rim and cristae, which may press against the cell's membrane."""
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
    return _painted(image, blur(shade, 0.6), blur(body, rng.uniform(0.6, 1.5))), body
