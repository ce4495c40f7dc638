"""What the baselines share: the search for their settings, and the clean-up."""

from collections.abc import Callable, Sequence
from functools import cache

import numpy as np

from stc.arrays.labels import neurons_of, without_specks
from stc.arrays.samples import Sample
from stc.baselines import Parameters
from stc.errors import InputError
from stc.metrics.overlap import overlap_scores

LEVELS = (0.05, 0.1, 0.15, 0.2, 0.25, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
MIN_SIZES = (20, 40, 80, 160)  # VoI hardly notices specks but TED counts each, so the smallest always go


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
            overlap_scores(truth, neurons_of(segment(i, **settings(point))))["voi"]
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


def cleaned(membranes: np.ndarray, min_size: float) -> np.ndarray:
    """Turns segments of under `min_size` pixels, or under a quarter of a tiny image, into membrane."""
    return without_specks(membranes, min(min_size, membranes.size / 4))
