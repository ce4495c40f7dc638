"""Matches two sections: a coarse search over turns, then blocks, to which a rigid motion is fitted."""

from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage
from skimage.transform import EuclideanTransform, downscale_local_mean

from stc.arrays.smoothing import blur

COARSE = 256  # px along the longer side, in the search over turns
USUAL_TURNS, ALL_TURNS = np.arange(-12, 12.1, 1.5), np.arange(-180, 180, 1.5)  # degrees
SIGNIFICANT = 7.0  # deviations of the correlation; the best of all motions of unrelated tissue has about 5
BLOCK, REACH = 96, 12  # px; the blocks overlap by half
LEAST_LIKENESS = 0.12  # the correlation from which a block counts
INLIER = 4.0  # px from the rigid motion, within which a block only bends


@dataclass(frozen=True)
class Match:
    """The match of two sections, with points as (y, x).

    `motion` takes a point of the earlier section to the same tissue in the later.
    """

    motion: np.ndarray  # a 3 x 3 matrix
    points: np.ndarray  # the middles of the blocks that agree with it, in the earlier section
    bends: np.ndarray  # by how much each of those must move before the motion
    share: float  # of the blocks with tissue in both, those that agree


def moved(points: np.ndarray, motion: np.ndarray) -> np.ndarray:
    return points @ motion[:2, :2].T + motion[:2, 2]


def turn_about(centre: np.ndarray, degrees: float) -> np.ndarray:
    motion = EuclideanTransform(rotation=np.radians(degrees)).params
    motion[:2, 2] = centre - motion[:2, :2] @ centre
    return motion


def match(earlier: np.ndarray, later: np.ndarray) -> Match | None:
    """Finds the rigid motion and the bends between two sections; None if they show no common tissue."""
    factor = max(round(max(*earlier.shape, *later.shape) / COARSE), 1)
    small = [_pattern(downscale_local_mean(each, factor, cval=each.mean())) for each in (earlier, later)]
    if not all(each.any() for each in small):
        return None
    motion = next(
        (m for turns in (USUAL_TURNS, ALL_TURNS) if (m := _search(small[0], small[1], turns)) is not None),
        None,
    )
    if motion is None:
        return None
    to_fine = np.array([[factor, 0, (factor - 1) / 2], [0, factor, (factor - 1) / 2], [0, 0, 1]])
    motion, fixed, moving = to_fine @ motion @ np.linalg.inv(to_fine), _pattern(earlier), _pattern(later)
    for _ in range(2):  # the second round starts from a better turn, so its blocks match more sharply
        points, shifts, count = _block_shifts(
            fixed, ndimage.affine_transform(moving, motion, output_shape=fixed.shape, order=1)
        )
        if len(points) < 3:  # the sections are too small for blocks, or too unlike
            return Match(motion, points[:0], shifts[:0], 0.0)
        change, agree = _rigid_fit(points, shifts)
        motion, bends = motion @ change, moved(points + shifts, np.linalg.inv(change)) - points
    return Match(motion, points[agree], bends[agree], agree.sum() / count)


def _pattern(image: np.ndarray) -> np.ndarray:
    """Returns the image at the scale of membranes, and 0 on padding. Folds and specks are clipped."""
    image = image.astype(np.float32)
    tissue = ndimage.minimum_filter(ndimage.maximum_filter(image, 3) > ndimage.minimum_filter(image, 3), 5)
    if not tissue.any():
        return np.zeros(image.shape, np.float32)
    fine, broad = (blur(image * tissue, sigma) / blur(tissue, sigma).clip(1e-3) for sigma in (1, 6))
    pattern = (fine - broad) * tissue
    return (pattern / max(1.48 * np.median(abs(pattern[tissue])), 1e-9)).clip(-2.5, 2.5).astype(np.float32)


def _search(fixed: np.ndarray, moving: np.ndarray, turns: np.ndarray) -> np.ndarray | None:
    """Returns the turn and shift with the highest correlation, if that stands out."""
    size = np.array(
        [fft.next_fast_len(n * 3 // 2, True) for n in np.maximum(fixed.shape, moving.shape).tolist()]
    )
    spectrum, best, found = fft.rfft2(fixed, size).conj(), SIGNIFICANT, None
    for degrees in turns:
        motion = turn_about(np.subtract(moving.shape, 1) / 2, degrees)
        correlation = fft.irfft2(
            fft.rfft2(ndimage.affine_transform(moving, motion, order=1), size) * spectrum, size
        )
        if (height := correlation.max() / max(correlation.std(), 1e-9)) > best:
            shift = (np.unravel_index(correlation.argmax(), correlation.shape) + size // 2) % size - size // 2
            best, found = height, motion @ EuclideanTransform(translation=shift).params
    return found


def _block_shifts(fixed: np.ndarray, moving: np.ndarray) -> tuple[np.ndarray, np.ndarray, int]:
    """Returns the middles and shifts of the blocks that match, and how many have tissue in both."""
    side = min(BLOCK, min(fixed.shape) // 2)
    starts = [np.linspace(0, n - side, max(round(2 * n / side) - 1, 2)).astype(int) for n in fixed.shape]
    points, shifts, count, near, size = [], [], 0, np.arange(-REACH, REACH + 1), [side + 2 * REACH] * 2
    for y, x in ((y, x) for y in starts[0] for x in starts[1]):
        a, b = (each[y : y + side, x : x + side] for each in (fixed, moving))
        if ((a != 0) & (b != 0)).mean() < 0.5:
            continue
        count += 1
        found = fft.irfft2(fft.rfft2(b, size) * fft.rfft2(a, size).conj(), size)[np.ix_(near, near)]
        peak = np.unravel_index(found.argmax(), found.shape)
        if (
            found.max() > LEAST_LIKENESS * np.sqrt((a**2).sum() * (b**2).sum())
            and 0 < min(peak) <= max(peak) < 2 * REACH
        ):
            lines = found[peak[0] - 1 : peak[0] + 2, peak[1]], found[peak[0], peak[1] - 1 : peak[1] + 2]
            vertex = [
                (before - after) / min(2 * (before + after - 2 * top), -1e-9) for before, top, after in lines
            ]
            points.append((y + (side - 1) / 2, x + (side - 1) / 2))
            shifts.append(np.subtract(peak, REACH) + vertex)
    return np.reshape(points, (-1, 2)), np.reshape(shifts, (-1, 2)), count


def _rigid_fit(points: np.ndarray, shifts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Returns the motion of most blocks by reweighted least squares, and which blocks agree with it."""
    misfit, targets = np.linalg.norm(shifts - np.median(shifts, axis=0), axis=1), points + shifts
    for _ in range(5):
        weights = 1 / (1 + (misfit / INLIER) ** 4)
        ours, theirs = (np.average(each, 0, weights) for each in (points, targets))
        turn = np.angle(weights @ (((targets - theirs) @ [1, 1j]) * ((points - ours) @ [1, -1j])))
        motion = turn_about(ours, np.degrees(turn))
        motion[:2, 2] += theirs - ours
        misfit = np.linalg.norm(moved(points, motion) - targets, axis=1)
    return motion, misfit < 2 * INLIER
