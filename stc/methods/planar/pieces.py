"""Gives SCIP the small pieces of the compact form that the relaxation leaves open.

A factor that the labelling holds at its own minimum is settled. The others form pieces, whose optima bound
the whole together with the settled minima. Where a piece's optimum unsettles factors beside it, the piece
grows. Once none does, the labelling is optimal.
"""

import time

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from stc.arrays.scip import ROUNDING, optimise
from stc.methods.planar.compact import Factors, Layout, factor_values, piece_program
from stc.methods.planar.dual import factor_minima

HUB = 8  # edges; see `_scopes`


class Search:
    """A feasible labelling and a lower bound, which `close_gap` brings together."""

    def __init__(self, layout: Layout, factors: Factors, membrane: np.ndarray) -> None:
        self._layout, self._factors, self.membrane = layout, factors, membrane
        self._minima = factor_minima(layout, factors)
        self._values = factor_values(layout, factors, membrane)
        self._opened = np.zeros(len(self._minima), bool)
        self._gains: dict[bytes, float] = {}  # by how much each solved piece lifts the bound
        self.bound = float(self._minima.sum())

    @property
    def objective(self) -> float:
        return float(self._values.sum())

    def within(self, gap: float) -> bool:
        return self.objective - self.bound <= max(gap * abs(self.bound), ROUNDING)

    def offer(self, membrane: np.ndarray) -> np.ndarray:
        """Takes the labelling if it is better. Returns the factors that it makes worse."""
        values = factor_values(self._layout, self._factors, membrane)
        worse = values > self._values
        if values.sum() < self.objective:
            self.membrane, self._values = membrane, values
        return worse

    def close_gap(self, gap: float, deadline: float) -> None:
        def finished() -> bool:
            return self.within(gap) or time.monotonic() >= deadline

        if finished():
            return
        hub, scope = HUB, _scopes(self._layout, HUB)
        while not finished():
            excess = self._values - self._minima
            self._open(scope, ~self._opened & (excess > gap * abs(self.bound) / len(excess) / 2))
            pieces = sorted(_pieces(scope, self._opened), key=lambda piece: -excess[piece].mean())
            total = self._minima.sum() + sum(self._gains.get(piece.tobytes(), 0) for piece in pieces)
            unsolved = [p for p in pieces if p.tobytes() not in self._gains and excess[p].sum() > 0]
            for piece in unsolved:
                total += self._solve(piece, scope, gap, deadline)
                self.bound = max(self.bound, float(total))
                if finished():
                    return
            if unsolved:
                continue
            # The pieces' optima clash in a way that no single one shows, so they must grow together.
            if hub < len(self._layout.own):
                hub *= 2
                scope = _scopes(self._layout, hub)
            elif self._opened[1:].all():
                return
            else:
                self._open(scope, self._opened)

    def _open(self, scope: sparse.csr_array, factors: np.ndarray) -> None:
        """Opens the factors, and those that share a face with one."""
        self._opened |= factors | (scope @ (scope.T @ factors) > 0)

    def _solve(self, piece: np.ndarray, scope: sparse.csr_array, gap: float, deadline: float) -> float:
        """Tries the piece's optimum in the labelling, and returns its gain."""
        program, constant, start, faces = piece_program(self._layout, self._factors, piece, self.membrane)
        share = len(piece) / max(self._opened.sum(), len(piece))
        x, lower = optimise(program, start, deadline, share * gap * abs(self.bound) / 2)
        self._gains[piece.tobytes()] = gain = max(0, lower + constant - self._minima[piece].sum())
        trial = self.membrane.copy()
        trial[faces] = x[: len(faces)] > 0.5
        self._open(scope, ~self._opened & self.offer(trial))
        return gain


def _scopes(layout: Layout, hub: int) -> sparse.csr_array:
    """Returns, as (factors, faces), the faces on which each factor depends, the frame left out.

    Faces with more than `hub` edges are left out too. They are seldom in doubt, yet would link all the
    doubts along their rim into one hard piece. Pieces that share a face still give a valid bound.
    """
    faces = len(layout.first) - 1
    spokes = layout.crossings.ravel()
    holder = np.r_[layout.own, faces + np.arange(len(spokes)) // 4]
    factor = np.tile(holder, 2)
    face = np.r_[layout.own, layout.own[spokes], layout.other, layout.other[spokes]]
    small = np.r_[False, np.diff(layout.first)[1:] <= hub, np.ones(len(layout.crossings), bool)]
    keep = small[factor] & small[face]
    return sparse.csr_array(
        (np.ones(keep.sum()), (factor[keep], face[keep])), (faces + len(spokes) // 4, faces)
    )


def _pieces(scope: sparse.csr_array, opened: np.ndarray) -> list[np.ndarray]:
    """Returns the open factors in groups that share no face."""
    members = np.flatnonzero(opened)
    count, group = connected_components(scope[members] @ scope[members].T, directed=False)
    return [members[group == i] for i in range(count)]
