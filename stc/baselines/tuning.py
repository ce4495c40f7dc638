"""What the baselines share: the search for their settings, the bias and the clean-up."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np
from scipy import ndimage
from skimage import measure

from stc.baselines import Parameters, Sample
from stc.errors import InputError
from stc.metrics.overlap import overlap_scores

LEVELS = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
MIN_SIZES = (20, 40, 80, 160)  # VoI hardly notices specks but TED counts each, so the smallest always go


def bounded_subset(samples: list[Sample], side: int, crops: int) -> list[Sample]:
    """Evenly spread windows of at most `side` px, with about as many pixels as `crops` full ones."""
    windows = [
        (sample, window)
        for sample in samples
        for window in _windows(sample[2].shape, side)
        if sample[2][window].any()
    ]
    if not windows:
        raise InputError("The labels hold no neuron to tune the baselines on. Give a fully labelled section.")
    mean_area = np.mean([sample[2][window].size for sample, window in windows])
    count = min(len(windows), round(crops * side**2 / mean_area))
    return [crop(*windows[i]) for i in np.linspace(0, len(windows) - 1, count).round().astype(int)]


def _windows(shape: tuple[int, ...], side: int) -> list[tuple[slice, slice]]:
    rows, columns = (np.linspace(0, n, -(-n // side) + 1).astype(int) for n in shape)
    return [
        (slice(*rows[i : i + 2]), slice(*columns[j : j + 2]))
        for i, j in np.ndindex(len(rows) - 1, len(columns) - 1)
    ]


def crop(sample: Sample, window: tuple[slice, slice]) -> Sample:
    """A neuron that leaves the window and comes back counts as two."""
    probabilities, image, truth = sample
    return (
        np.asarray(probabilities[window], np.float32),
        None if image is None else image[window],
        measure.label(truth[window], connectivity=1),
    )


def tune(
    grid: dict[str, Sequence[float]], segment: Callable[..., np.ndarray], samples: list[Sample]
) -> Parameters:
    """The settings on the grid at which `segment(sample_index, **settings)` has the lowest mean VoI.

    Walks downhill from the middle of the grid, along one axis at a time. It looks two steps ahead, because
    a single merge makes a bump.
    """

    def settings(point: tuple[int, ...]) -> dict[str, float]:
        return {name: values[i] for (name, values), i in zip(grid.items(), point, strict=True)}

    @cache
    def loss(point: tuple[int, ...]) -> float:
        return sum(
            overlap_scores(truth, ndimage.label(~segment(i, **settings(point)))[0])["voi"]
            for i, (_, _, truth) in enumerate(samples)
        )

    best, previous = tuple((len(values) - 1) // 2 for values in grid.values()), None
    while best != previous:
        previous = best
        for axis, values in enumerate(grid.values()):
            steps = [best[axis] + step for step in (0, -1, 1, -2, 2)]
            best = min(
                ((*best[:axis], i, *best[axis + 1 :]) for i in steps if 0 <= i < len(values)), key=loss
            )
    return {name: np.array([value], float) for name, value in settings(best).items()}


def setting(parameters: Parameters, name: str) -> float:
    """One stored setting, checked, since it comes from a file."""
    value = parameters.get(name)
    if value is None or value.size != 1 or not 0 <= value.item() <= MIN_SIZES[-1]:
        raise InputError(f"The model's baseline has no valid setting {name!r}. Train the model again.")
    return value.item()


def biased(level: float, bias: float) -> float:
    """Lowers a level by the change of odds that takes 0.5 to 0.5 - bias, so it stays between 0 and 1."""
    even = min(max(0.5 - bias, 0.01), 0.99)
    return level * even / (level * even + (1 - level) * (1 - even))


def without_specks(membranes: np.ndarray, min_size: float) -> np.ndarray:
    """Turns segments of under `min_size` pixels, or under a quarter of a tiny image, into membrane."""
    labels = ndimage.label(~membranes)[0]
    return membranes | (np.bincount(labels.ravel()) < min(min_size, labels.size / 4))[labels]
