"""The Muon optimiser (Jordan et al. 2024) for convolutions; torch's own takes only 2D weights."""

from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import Tensor

NEGLIGIBLE = 1e-9  # in a matrix of norm 1; even its fourth power is a normal float32


def orthogonalised(matrix: Tensor) -> Tensor:
    """Brings all singular values of a matrix near 1, by five steps of a quintic Newton-Schulz iteration."""
    x = matrix / (matrix.norm() + 1e-7)
    # The momentum of a dead channel decays into subnormal numbers, on which a CPU is many times slower.
    x = x.masked_fill(x.abs() < NEGLIGIBLE, 0)
    for _ in range(5):
        gram = x @ x.T
        x = torch.addmm(x, torch.addmm(gram, gram, gram, beta=-4.775, alpha=2.0315), x, beta=3.4445)
    return x


class Muon(torch.optim.Optimizer):
    """An optimiser that steps equally far in all directions of a layer's momentum.

    That saves over half of AdamW's steps. Vectors, and the narrow first and last layers, take Adam's steps.
    Both kinds are of about one size.
    """

    def __init__(self, parameters: Iterable[Tensor], rate: float, decay: float, dtype: torch.dtype) -> None:
        super().__init__(parameters, {"lr": rate, "weight_decay": decay})
        self.dtype = dtype  # of the matrix products

    def step(self, closure: Callable[[], Any] | None = None) -> Any:
        loss = closure() if closure else None
        with torch.no_grad():
            for group in self.param_groups:
                for weight in group["params"]:
                    wide = weight.ndim >= 4 and min(weight.shape[:2]) > 4
                    update = (self._muon if wide else self._adam)(weight.grad, self.state[weight])
                    weight.mul_(1 - group["lr"] * group["weight_decay"]).sub_(update, alpha=group["lr"])
        return loss

    def _muon(self, gradient: Tensor, state: dict[str, Any]) -> Tensor:
        mean = state.setdefault("mean", torch.zeros_like(gradient)).lerp_(gradient, 0.05)
        ahead = gradient.lerp(mean, 0.95).movedim(1, -1)  # the weights lie channels last
        matrix = orthogonalised(ahead.flatten(1).to(self.dtype))
        return matrix.view(ahead.shape).movedim(-1, 1).float() * (0.2 * max(matrix.shape) ** 0.5)

    def _adam(self, gradient: Tensor, state: dict[str, Any]) -> Tensor:
        state["step"] = step = state.get("step", 0) + 1
        mean = state.setdefault("mean", torch.zeros_like(gradient)).lerp_(gradient, 0.1)
        square = state.setdefault("square", torch.zeros_like(gradient)).lerp_(gradient**2, 0.01)
        return mean / (1 - 0.9**step) / ((square / (1 - 0.99**step)).sqrt() + 1e-8)
