"""What every method takes and returns, and its three stages: prepare, solve and render."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Protocol, TypeVar

import numpy as np

from stc.arrays.scip import relative_gap
from stc.config import METHODS, Config

if TYPE_CHECKING:
    import torch

PROOF = dict.fromkeys(METHODS, "This method reports no gap.") | {
    "stc": "Status and gap cover the multicut that gives the neurons, on the region graph whose sure edges "
    "are contracted. They say that it is best under the learned costs, not that it is right.",
    "paper": "Status and gap cover the ILP of Eqs. 1-12, before specks are dropped and outlines grown.",
}
LINK_PROOF = (
    "Status and gap under linking cover the multicut of each block and the one that joins the blocks, each "
    "after its sure edges are contracted. They do not prove the whole volume best, nor its neurons right."
)


class Bounded(Protocol):
    """The solution of any method.

    `objective` and its proven lower `bound` count from a section of one neuron, so tiles add up.
    """

    @property
    def status(self) -> str: ...  # "optimal", "within_gap", "time_limit" or "heuristic"
    @property
    def objective(self) -> float: ...
    @property
    def bound(self) -> float: ...


Problem = TypeVar("Problem")
Solution = TypeVar("Solution", bound=Bounded)


class Method(Protocol[Problem, Solution]):
    def prepare(self, probabilities: "torch.Tensor", image: np.ndarray | None) -> Problem:
        """Does all the work that no option changes."""

    def solve(self, problem: Problem, config: Config) -> Solution: ...

    def render(self, problem: Problem, solution: Solution) -> np.ndarray:
        """Draws the membranes. The neurons are the 4-connected pieces of the rest."""

    def pictures(self, problem: Problem, solution: Solution) -> dict[str, np.ndarray]:
        """Returns pictures of the method's steps, for the report."""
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
