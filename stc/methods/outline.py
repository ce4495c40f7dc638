"""What every method takes and returns."""

import math
import time
from dataclasses import dataclass, field
from numbers import Real

import numpy as np

from stc.errors import InputError
from stc.planar.states import relative_gap

METHODS = ("stc", "paper", "graphcut", "gala", "threshold")


@dataclass(frozen=True)
class Options:
    method: str = "stc"
    bias: float = 0.0  # above 0: more splits, fewer merges
    gap: float = 0.005  # at which the solver may stop
    time_limit: float = 60.0
    continuity: bool = True  # Eq. 7

    def __post_init__(self) -> None:
        if self.method not in METHODS:
            raise InputError(f"There is no method {self.method!r}. Choose from {', '.join(METHODS)}.")
        for name in ("bias", "gap", "time_limit"):
            if not isinstance(value := getattr(self, name), Real):
                raise InputError(
                    f"{name}={value!r} is not a number. Give one, such as {getattr(Options, name)}."
                )
        if not -0.5 <= self.bias <= 0.5:
            raise InputError(f"bias={self.bias} is out of range. Give a value from -0.5 to 0.5.")
        if not 0 <= self.gap <= 1:
            raise InputError(f"The solver's gap {self.gap} is out of range. Give a share from 0 to 1.")
        if math.isnan(self.time_limit) or self.time_limit < 0:
            raise InputError(f"The time limit {self.time_limit} is out of range. Give seconds, 0 or more.")


@dataclass(frozen=True)
class Outline:
    """The neurons are the 4-connected pieces of `~membranes`.

    `objective` and `bound` count from the labelling with all faces interior, so they add up over tiles.
    """

    membranes: np.ndarray
    status: str  # that of a `Solution`, or "heuristic"
    objective: float
    bound: float
    seconds: dict[str, float]
    stages: dict[str, np.ndarray] = field(default_factory=dict)  # pictures of the steps, if asked for

    @property
    def gap(self) -> float | None:
        return None if self.status == "heuristic" else relative_gap(self.objective, self.bound)


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = {}
        self._last = time.perf_counter()

    def lap(self, stage: str) -> None:
        now = time.perf_counter()
        self.seconds[stage], self._last = now - self._last, now
