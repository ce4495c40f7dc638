"""Sections that look like serial-section TEM at 4 nm, with their truth, drawn from a seed."""

import numpy as np
from scipy import ndimage
from skimage.segmentation import find_boundaries
from skimage.transform import resize

from stc.volume.boxes import Window

PIXEL_SIZE = 4.0
# Profiles are placed from large to small: (least and greatest radius in px, tries per 512 x 512 px).
PROFILES = ((55, 85, 2), (30, 45, 16), (17, 28, 190), (9, 16, 240), (5, 8, 90))
SMALLEST_PROFILE = 40  # px
MEMBRANE_GREY = 42
SWAY = 2.5  # px from one section to the next


def draw_section(seed: int, shape: tuple[int, int] = (512, 512)) -> tuple[np.ndarray, np.ndarray]:
    """Returns a uint8 image with dark membranes, and one id per neuron with 0 on membranes."""
    rng = np.random.default_rng(seed)
    truth = _neurons(rng, shape)
    return _image(rng, truth), truth


def draw_volume(seed: int, count: int, shape: tuple[int, int] = (512, 512)) -> tuple[np.ndarray, np.ndarray]:
    """Returns stacks of images and of 3D ids. The neurons run through all sections, and sway as they go."""
    rng = np.random.default_rng(seed)
    first, sway = _neurons(rng, shape), np.zeros((2, *shape), np.float32)
    truths = []
    for _ in range(count):
        sway = 0.8 * sway + [SWAY * _noise(rng, shape, 60) for _ in "yx"]
        truths.append(ndimage.map_coordinates(first, np.indices(shape) + sway, order=0, mode="nearest"))
    return np.stack([_image(rng, truth) for truth in truths]), np.stack(truths)


def _image(rng: np.random.Generator, truth: np.ndarray) -> np.ndarray:
    shape = truth.shape
    shade = rng.normal(166, 9, truth.max() + 1).astype(np.float32)
    shade[rng.random(len(shade)) < 0.05] -= 35  # glia stain darker
    shade[0] = 140
    image = shade[truth] + 13 * _noise(rng, shape, 5) + 7 * _noise(rng, shape, 16)
    _add_organelles(rng, image, truth)
    image += (MEMBRANE_GREY - image) * _stain(rng, truth == 0)
    image = ndimage.gaussian_filter(image, 0.7)
    grain = ndimage.gaussian_filter(rng.standard_normal(shape, np.float32), 1.2)
    image += (62 * grain + 8 * rng.standard_normal(shape, np.float32)) * (0.45 + image / 280)
    image *= 1 + 0.05 * _noise(rng, shape, 180)  # uneven illumination
    return image.clip(1, 254).astype(np.uint8)


def _noise(rng: np.random.Generator, shape: tuple[int, int], scale: int) -> np.ndarray:
    """Returns smooth noise of about unit variance, with features `scale` px wide."""
    knots = rng.standard_normal([n // scale + 2 for n in shape], np.float32)
    # Cubic interpolation is slow, so it only makes the first, small step.
    return resize(ndimage.zoom(knots, min(4, scale // 4), order=3, mode="reflect"), shape, order=1)


def _ellipse(
    shape: tuple[int, ...], centre: np.ndarray, radii: tuple[float, float], angle: float
) -> tuple[Window, np.ndarray, np.ndarray]:
    """Returns the window around an ellipse, and two pictures of that window.

    They are the radius, which is 1 on the outline, and the offset from the long axis.
    """
    reach = int(max(radii)) + 2
    rows, columns = (
        slice(max(int(c) - reach, 0), min(int(c) + reach + 1, n)) for c, n in zip(centre, shape, strict=True)
    )
    y = np.arange(rows.start, rows.stop)[:, None] - centre[0]
    x = np.arange(columns.start, columns.stop) - centre[1]
    along, across = y * np.sin(angle) + x * np.cos(angle), y * np.cos(angle) - x * np.sin(angle)
    return (rows, columns), np.hypot(along / radii[0], across / radii[1]), across


def _pack(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    """Drops ellipses where there is room, then grows them until they touch."""
    cells = np.zeros(shape, np.int32)
    count = 0
    for least, greatest, tries in PROFILES:
        if least > min(shape) / 9 and least > PROFILES[-1][0]:
            continue  # a few profiles would fill a small section
        for _ in range(1 + int(tries * cells.size / 512**2)):
            centre = rng.integers(shape)
            if cells[tuple(centre)]:
                continue
            radius = rng.uniform(least, greatest)
            stretch = rng.uniform(1.6, 2.4) if radius < 40 and rng.random() < 0.3 else rng.uniform(1, 1.3)
            window, reach, _ = _ellipse(
                shape, centre, (radius * stretch, radius / stretch), rng.uniform(0, np.pi)
            )
            free = (reach < 1) & (cells[window] == 0)
            if free.sum() > 0.8 * (reach < 1).sum():
                count += 1
                cells[window][free] = count
    nearest = ndimage.distance_transform_edt(cells == 0, return_distances=False, return_indices=True)
    return cells[tuple(nearest)]


def _neurons(rng: np.random.Generator, shape: tuple[int, int]) -> np.ndarray:
    cells = _pack(rng, shape)
    grid = np.indices(shape, np.float32)
    for axis in grid:
        axis += 7 * _noise(rng, shape, 60) + 1.6 * _noise(rng, shape, 18)
    borders = find_boundaries(ndimage.map_coordinates(cells, grid, order=0, mode="nearest"))
    # A threshold on the blurred borders rounds the profiles' corners; its level sets the membrane's width.
    level = (0.19 + 0.02 * _noise(rng, shape, 40)).clip(0.15, 0.215)
    membranes = borders | (ndimage.gaussian_filter(borders.astype(np.float32), 3.2) > level)
    pieces = ndimage.label(~membranes)[0]
    large = np.bincount(pieces.ravel()) >= SMALLEST_PROFILE
    return ndimage.label(large[pieces] & ~membranes)[0]


def _stain(rng: np.random.Generator, membranes: np.ndarray) -> np.ndarray:
    """Returns how dark the membranes are, 0-1. Where one is cut at a slant, it is a faint, wide smear."""
    sharp = ndimage.gaussian_filter(membranes.astype(np.float32), 0.9)
    smear = 1.15 * ndimage.gaussian_filter(sharp, 4)
    slant = (1.6 * (_noise(rng, membranes.shape, 28) - 0.9)).clip(0, 1)
    darkness = (0.9 + 0.13 * _noise(rng, membranes.shape, 24)).clip(0.55, 1.15)
    return darkness * (sharp + slant * (smear - sharp))


def _add_organelles(rng: np.random.Generator, image: np.ndarray, truth: np.ndarray) -> None:
    for neuron, box in enumerate(ndimage.find_objects(truth), 1):
        if box is None:  # it has swayed out of the frame
            continue
        room = ndimage.distance_transform_edt(np.pad(truth[box] == neuron, 1))[1:-1, 1:-1]
        if room.max() > 17 and rng.random() < 0.4:
            _add_mitochondrion(rng, image[box], room)
        spots = np.argwhere(room > 6)
        pixels_per_vesicle = 170 if rng.random() < 0.3 else 600  # terminals are full of them
        for centre in spots[rng.random(len(spots)) < 1 / pixels_per_vesicle]:
            radius = rng.uniform(1.5, 4.5)
            window, reach, _ = _ellipse(room.shape, centre, (radius, radius), 0)
            ring = np.exp(-(((reach - 0.85) * radius / 1.2) ** 2))
            image[box][window] *= 1 - rng.uniform(0.3, 0.55) * ring * (room[window] > 1)


def _add_mitochondrion(rng: np.random.Generator, image: np.ndarray, room: np.ndarray) -> None:
    """Draws a dark, striped body with its own membrane, and takes its place out of `room`."""
    centre = rng.choice(np.argwhere(room > 0.75 * room.max()))
    length = min(room[tuple(centre)] - 4, rng.uniform(20, 36))
    width = length * rng.uniform(0.6, 0.9)
    window, reach, across = _ellipse(room.shape, centre, (length, width), rng.uniform(0, np.pi))
    cristae = np.sin(across * rng.uniform(0.8, 1.1) + 1.2 * _noise(rng, reach.shape, 12))
    body = np.where(reach > 1 - 2.5 / width, 72, rng.uniform(92, 115) + 20 * cristae)
    image[window][reach < 1] = body[reach < 1]
    room[window][reach < 1.15] = 0
