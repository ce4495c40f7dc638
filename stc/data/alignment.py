"""Holds labels against their images: do the labelled membranes lie on those of the picture?

The fit is a correlation, kept as a sum over squares. Another pairing counts as better only if it wins on
square after square, so a small crop or a few strokes are never evidence enough.
"""

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from stc.volume.boxes import Window

SIDE = 384  # px of each section that are compared
SQUARE = 24  # px; squares of this size are nearly independent
GRAIN, SHADING = 1.2, 6.0  # px; membranes are the detail between these two blurs
COARSE = 3  # times those blurs, for very small pixels
MOST_SECTIONS = 10  # on which every other pairing is tried
MOST_SUSPECTS = 3  # sections that fit far worse than the rest, and are tried alone
CERTAIN = 4.0  # standard errors
LEAST_GAIN = 1.05  # even in FIB-SEM, labels fit their section 1.1 times as well as the next
LEAST_FIT, GOOD_FIT = 0.08, 0.3  # right labels correlate by 0.2-0.6, those of another place by about 0.02
LEAST_COARSE_FIT = 0.2  # higher, as a blurred picture agrees more by chance
LEAST_SQUARES = 48  # to say that labels fit nothing

TURNS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "flipped up-down": np.flipud,
    "flipped left-right": np.fliplr,
    "transposed": np.transpose,
    "rotated by 180 degrees": lambda image: np.rot90(image, 2),
    "rotated by 90 degrees anticlockwise": np.rot90,
    "rotated by 90 degrees clockwise": lambda image: np.rot90(image, -1),
    "transposed and rotated by 180 degrees": lambda image: np.rot90(image, 2).T,
}

Reader = Callable[[int], np.ndarray | None]  # a section's image or map, if it has one


@dataclass(frozen=True)
class Misfit:
    """How the labels lie against the images. With none of the three causes, they fit nothing."""

    turn: str | None = None
    offset: int = 0  # the labels of section n fit image n + offset
    reverse: bool = False
    section: int | None = None  # if it holds of just this one
    fit: float = 0.0  # as paired
    better: float = 0.0  # once mended

    @property
    def has_cause(self) -> bool:
        return bool(self.turn or self.offset or self.reverse)

    def explain(self, suffixes: tuple[str, str]) -> str:
        """Says the cause and the way out. `suffixes` are those of the files of labels and images."""
        figures = f"(membranes correlate by {self.fit:.2f} as paired, by {self.better:.2f} once mended)"
        if self.turn:
            mrc = sum(
                suffix.lower() in (".mrc", ".mrcs", ".map", ".rec", ".st", ".ali") for suffix in suffixes
            )
            why = ""
            if mrc == 1 and "up-down" in self.turn:
                why = "MRC counts rows upward, TIFF and PNG downward. "
            return f"the labels are {self.turn} against the images {figures}. {why}Save both the same way up."
        if self.reverse:
            return f"the labels are in reverse order of sections {figures}. Reverse one of the two stacks."
        if self.offset:
            count = abs(self.offset)
            return (
                f"the labels have an offset of {count} section{'s' if count > 1 else ''}: they fit the image "
                f"{count} {'later' if self.offset > 0 else 'earlier'} {figures}. Number both alike, from 0 "
                "or from 1, and check that no section is missing."
            )
        return (
            f"the labels do not match the images (membranes correlate by {self.fit:.2f}), nor does a flip or "
            "a nearby section. Check that both show the same place, with the same crop and order."
        )


@dataclass(frozen=True)
class _Probe:
    """The best labelled window of a section."""

    index: int
    shape: tuple[int, ...]
    window: Window
    labelled: np.ndarray
    weights: np.ndarray  # of the labelled pixels: positive on membrane, with mean 0 and length 1
    squares: np.ndarray  # that each lies in

    def fit(self, image: np.ndarray, scale: float = 1) -> np.ndarray:
        """Returns each square's part of the correlation, whichever polarity the image has."""
        pixels = image[self.window].astype(np.float32)
        detail = ndimage.gaussian_filter(pixels, GRAIN * scale)
        detail = (detail - ndimage.uniform_filter(detail, int(3 * SHADING * scale) | 1))[self.labelled]
        limit = np.quantile(abs(detail[::3]), 0.9)  # so that myelin and dirt outweigh no membrane
        detail = detail.clip(-limit, limit).astype(np.float64)
        detail -= detail.mean()
        parts = np.bincount(self.squares, self.weights * detail) / (np.linalg.norm(detail) or 1)
        return parts * np.sign(parts.sum())


def find_misfit(
    labels: Mapping[int, np.ndarray], read: Reader, count: int | None, dense: bool
) -> Misfit | None:
    """Finds how the truths, or else strokes, of some of `count` sections misfit; None if they seem to fit."""
    read = functools.lru_cache(4)(read)
    indices = list(labels)
    spread = np.linspace(0, len(indices) - 1, min(len(indices), MOST_SECTIONS)).round().astype(int)

    def probes(chosen: list[int]) -> list[_Probe]:
        return [p for i in chosen if (p := _probe(i, labels[i], dense)) and read(i) is not None]

    misfit = _search(probes([indices[i] for i in spread]), read, count, dense)
    if misfit or len(indices) < 2:
        return misfit
    fits = {i: _fits(p, read, count, Misfit())[0].sum() for i in indices if (p := probes([i]))}
    usual = max(np.quantile([*fits.values(), 0], 0.75), 0)
    for index in sorted(fits, key=fits.__getitem__)[:MOST_SUSPECTS]:
        if fits[index] < 0.7 * usual and (misfit := _search(probes([index]), read, count, dense)):
            return replace(misfit, section=index)
    return None


def _search(probes: list[_Probe], read: Reader, count: int | None, dense: bool) -> Misfit | None:
    if not probes:
        return None
    own = _fits(probes, read, count, Misfit())
    fit = _mean(own)

    def tried(guess: Misfit) -> Misfit | None:
        """Returns the guess with its figures, if it is clearly the better pairing."""
        other = _fits(probes, read, count, guess)
        if not other:
            return None
        paired = {i: own[i] for i in other}
        gains = np.concatenate([other[i] - own[i] for i in other])
        clear = gains.sum() > CERTAIN * np.linalg.norm(gains)
        clear &= _mean(other) > max(LEAST_GAIN * _mean(paired), LEAST_FIT)
        return replace(guess, fit=_mean(paired), better=_mean(other)) if clear else None

    guesses = [Misfit(offset=-1), Misfit(offset=1)]
    if fit < GOOD_FIT:
        guesses += [Misfit(offset=step * sign) for step in (2, 3) for sign in (-1, 1)]
        guesses += [Misfit(turn=turn) for turn in TURNS]
    found = [misfit for guess in (*guesses, Misfit(reverse=True)) if (misfit := tried(guess))]
    if found:
        best = max(found, key=lambda misfit: misfit.better)
        # Where sections are alike, the fit keeps rising all the way to the right one.
        while best.offset and (further := tried(Misfit(offset=best.offset + int(np.sign(best.offset))))):
            if further.better <= best.better:
                break
            best = further
        return best
    # Strokes may lie on purpose where the picture misleads, so a poor fit says nothing about them.
    if not dense or fit >= LEAST_FIT or sum(map(np.count_nonzero, own.values())) < LEAST_SQUARES:
        return None
    return Misfit(fit=fit) if _mean(_fits(probes, read, count, Misfit(), COARSE)) < LEAST_COARSE_FIT else None


def _fits(
    probes: list[_Probe], read: Reader, count: int | None, guess: Misfit, scale: float = 1
) -> dict[int, np.ndarray]:
    """Returns the fit of each probe that has an image under this guess, by its position in `probes`."""
    fits = {}
    for position, probe in enumerate(probes):
        index = (count or 0) - 1 - probe.index if guess.reverse else probe.index + guess.offset
        image = read(index) if 0 <= index < (count or np.inf) else None
        if image is not None and guess.turn:
            image = TURNS[guess.turn](image)
        if image is not None and image.shape == probe.shape:
            fits[position] = probe.fit(image, scale)
    return fits


def _mean(fits: dict[int, np.ndarray]) -> float:
    """Returns the mean fit, in which a section counts by its labelled squares."""
    parts = list(fits.values())
    return float(np.average([part.sum() for part in parts], weights=[len(part) for part in parts]))


def _probe(index: int, labels: np.ndarray, dense: bool) -> _Probe | None:
    window = _busiest(labels, dense)
    part = labels[window]
    if dense:
        # Deep inside a wide 0 may lie anything, and ids often take in half of the membrane.
        labelled = (part >= 0) & ndimage.maximum_filter(part > 0, 7)
        membrane = ndimage.binary_dilation(part == 0)[labelled]
    else:
        labelled = part > 0
        membrane = part[labelled] == 1
    if membrane.all() or not membrane.any():
        return None
    weights = membrane - membrane.mean()
    rows, columns = np.nonzero(labelled)
    square = rows // SQUARE * SIDE + columns // SQUARE
    squares = (np.cumsum(np.bincount(square) > 0) - 1)[square]
    return _Probe(index, labels.shape, window, labelled, weights / np.linalg.norm(weights), squares)


def _busiest(labels: np.ndarray, dense: bool) -> Window:
    """Finds the window with the most squares that hold a class border or a stroke."""

    def by_square(mask: np.ndarray) -> np.ndarray:
        for axis, size in enumerate(mask.shape):
            mask = np.logical_or.reduceat(mask, np.arange(0, size, SQUARE), axis)
        return mask

    busy = by_square(labels > 0) & (by_square(labels == 0) if dense else True)
    shape = np.minimum(busy.shape, SIDE // SQUARE)
    totals = np.lib.stride_tricks.sliding_window_view(busy, tuple(shape)).sum(axis=(2, 3))
    top, left = (int(start) * SQUARE for start in np.unravel_index(totals.argmax(), totals.shape))
    return slice(top, top + SIDE), slice(left, left + SIDE)
