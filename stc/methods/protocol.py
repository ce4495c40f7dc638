"""What every method takes and returns, and its three stages: prepare, solve and render."""

import math
from dataclasses import dataclass, field
from numbers import Real
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from stc.arrays.scip import relative_gap
from stc.errors import InputError

if TYPE_CHECKING:
    import torch

METHODS = ("stc", "paper", "graphcut", "gala", "threshold")
PROOF = dict.fromkeys(METHODS, "This method reports no gap.") | {
    "stc": "Status and gap cover the multicut that gives the neurons, on the region graph whose sure edges "
    "are contracted. They say that it is best under the learned costs, not that it is right.",
    "paper": "Status and gap cover the ILP of Eqs. 1-12, before specks are dropped and outlines grown.",
}
LINK_PROOF = (
    "Status and gap under linking cover the multicut of each block and the one that joins the blocks, each "
    "after its sure edges are contracted. They do not prove the whole volume best, nor its neurons right."
)


@dataclass(frozen=True)
class Options:
    method: str = "stc"
    bias: float = 0.0  # above 0: more splits, fewer merges
    gap: float = 0.005  # the optimality gap at which the paper's solver may stop
    time_limit: float = 60.0
    continuity: bool = True  # no membrane ends loosely: Eq. 7, or the cycle inequalities of the multicut
    link: bool = False  # the graph has edges between sections
    isotropic: bool = True  # with `link`, a volume of cubic voxels is segmented in 3D
    adapt: bool = True  # a model that has a membrane level brings each tile's map to it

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


class Solved(Protocol):
    """`objective` and its proven lower `bound` count from a section of one neuron, so tiles add up."""

    @property
    def status(self) -> str: ...  # "optimal", "within_gap", "time_limit" or "heuristic"
    @property
    def objective(self) -> float: ...
    @property
    def bound(self) -> float: ...


Problem = TypeVar("Problem")
Solution = TypeVar("Solution", bound=Solved)


class Method(Protocol[Problem, Solution]):
    def prepare(self, probabilities: "torch.Tensor", image: np.ndarray | None) -> Problem:
        """All the work that no option changes."""

    def solve(self, problem: Problem, options: Options) -> Solution: ...

    def render(self, problem: Problem, solution: Solution) -> np.ndarray:
        """The membranes. The neurons are the 4-connected pieces of the rest."""

    def pictures(self, problem: Problem, solution: Solution) -> dict[str, np.ndarray]:
        """Of its steps, for the report."""
        return {}


@dataclass(frozen=True)
class Guess:
    """The solution of a baseline, which proves nothing."""

    membranes: np.ndarray
    status: str = "heuristic"
    objective: float = 0.0
    bound: float = 0.0


@dataclass(frozen=True)
class Outline:
    """What the three stages make of a map."""

    membranes: np.ndarray
    status: str
    objective: float
    bound: float
    seconds: dict[str, float]
    stages: dict[str, np.ndarray] = field(default_factory=dict)  # pictures of the steps, if asked for

    @property
    def gap(self) -> float | None:
        return None if self.status == "heuristic" else relative_gap(self.objective, self.bound)
