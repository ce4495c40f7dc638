"""What a multicut must obey besides its costs. x(a, b) is 1 if a and b lie in different segments, else 0."""

from dataclasses import dataclass
from typing import Protocol

from stc.errors import InputError


@dataclass(frozen=True)
class Inequality:
    """The sum of factor * x(a, b) over the terms is at most `most`. a and b need not be neighbours."""

    terms: tuple[tuple[int, int, int], ...]  # (factor, a, b)
    most: int


class Constraint(Protocol):
    def inequality(self) -> Inequality: ...


@dataclass(frozen=True)
class MustLink:
    """The constraint that a and b lie in one segment: x(a, b) <= 0."""

    a: int
    b: int

    def inequality(self) -> Inequality:
        return Inequality(((1, self.a, self.b),), 0)


@dataclass(frozen=True)
class CannotLink:
    """The constraint that a and b lie in different segments: x(a, b) >= 1."""

    a: int
    b: int

    def inequality(self) -> Inequality:
        return Inequality(((-1, self.a, self.b),), -1)


class Contradiction(InputError):
    """No segmentation meets all the constraints. `constraints` are some that break when the rest hold."""

    def __init__(self, constraints: list[Constraint]) -> None:
        super().__init__(constraints)
        self.constraints = constraints

    def __str__(self) -> str:
        named = ", ".join(map(str, self.constraints[:3]))
        return f"The constraints contradict each other: {named} cannot hold with the others. Drop one."
