"""From stored numbers to grey values and probabilities."""

from collections.abc import Callable

import numpy as np

from stc.errors import InputError

STEPS = 65535
SLACK = 1e-3  # rounding in a classifier may overshoot 0 or 1 by this much


def to_probabilities(pixels: np.ndarray, invert: bool) -> np.ndarray:
    """Scale by the type alone. All types pass through 16 bits, so that equal maps give equal results."""
    if pixels.dtype.kind in "ui":
        limits = np.iinfo(pixels.dtype)
        steps = (pixels.astype(np.float32) - limits.min) * (STEPS // (limits.max - limits.min))
    else:
        if pixels.size and (pixels.min() < -SLACK or pixels.max() > 1 + SLACK):
            raise InputError(
                f"has values from {pixels.min():.4g} to {pixels.max():.4g}, outside 0-1, so it is no "
                "probability map. Export probabilities as float 0-1, uint8 0-255 or uint16 0-65535."
            )
        steps = np.rint(pixels.astype(np.float64).clip(0, 1) * STEPS).astype(np.float32)
    return (STEPS - steps if invert else steps) / np.float32(STEPS)


def to_mask(pixels: np.ndarray) -> np.ndarray:
    if not is_binary(pixels):
        raise InputError(
            "is a mask of 0 and 1 elsewhere, but has other values here. Save the map as float 0-1."
        )
    return pixels > 0


def is_binary(pixels: np.ndarray) -> bool:
    return bool(pixels.min(initial=0) >= 0 and pixels.max(initial=0) <= 1)


def to_grey(pixels: np.ndarray, invert: bool) -> np.ndarray:
    pixels = pixels.astype(np.uint8) if pixels.dtype == bool else pixels
    if not invert:
        return pixels
    return -pixels if pixels.dtype.kind == "f" else ~pixels


def check_map(samples: list[np.ndarray]) -> None:
    """Refuse class numbers, and types that imply no scale."""
    pixels = np.concatenate([sample.ravel() for sample in samples])
    if 2 <= pixels.max() <= 8 and pixels.min() >= 0 and np.mean(pixels >= 1) > 0.5:
        classes = np.unique(pixels)
        if len(classes) > 1 and (classes % 1 == 0).all():
            raise InputError(
                f"holds the class numbers {', '.join(str(int(c)) for c in classes)}, like ilastik's Simple "
                "Segmentation, and is no probability map. In ilastik, export the source 'Probabilities'."
            )
    if pixels.dtype.kind in "ui" and pixels.dtype.name not in ("uint8", "int8", "uint16"):
        raise InputError(
            f"has the type {pixels.dtype.name}, which gives a probability map no scale. "
            "Save it as float 0-1, uint8 0-255 or uint16 0-65535."
        )


def as_unsigned(pixels: np.ndarray) -> np.ndarray:
    return pixels.astype(f"u{pixels.itemsize}") if pixels.dtype.kind == "i" else pixels


def wraps_round(samples: list[np.ndarray]) -> bool:
    """Whether signed values are smoother when taken as unsigned: many programs store the one as the other."""

    def roughness(read: Callable[[np.ndarray], np.ndarray]) -> float:
        return sum(abs(np.diff(read(sample).astype(float))).sum() for sample in samples)

    return roughness(as_unsigned) < roughness(np.asarray) and max(len(np.unique(s)) for s in samples) > 16
