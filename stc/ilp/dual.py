"""The LP relaxation of the compact form, solved in its dual by block coordinate ascent.

Moving cost between two factors that share an edge changes no labelling's objective, but it raises the sum
of the factors' own minima, which is a lower bound. A factor is revisited only after it has changed, so the
work gathers where the map is unclear.
"""

import numba
import numpy as np

from stc.ilp.compact import Factors, Layout
from stc.ilp.states import PAIRS

FORBIDDEN = 1e4  # times the largest cost: stands in for infinity where differences are taken


@numba.njit(cache=True, nogil=True, inline="always")
def _rest(halves: np.ndarray, start: int, stop: int, skip: int, need: int) -> tuple[float, float, float]:
    """The least cost of a star but for one half: interior; membrane; membrane if `skip` supports it."""
    interior = membrane = 0.0
    cheapest = second = np.inf
    for h in range(start, stop):
        if h != skip:
            interior += min(halves[h, 0, 0], halves[h, 0, 1])
            least = min(halves[h, 1, 0], halves[h, 1, 1])
            membrane += least
            extra = halves[h, 1, 1] - least  # of making this neighbour membrane
            second = min(second, max(cheapest, extra))
            cheapest = min(cheapest, extra)
    if need == 0:
        return interior, membrane, membrane
    return interior, membrane + cheapest + second, membrane + cheapest


@numba.njit(cache=True, nogil=True, inline="always")
def _marginals(
    first: np.ndarray, halves: np.ndarray, face: int, h: int, need: int, cap: float
) -> tuple[float, float, float, float]:
    """The star's least cost, above its minimum, for each of the four labellings of half `h`."""
    interior, alone, supported = _rest(halves, first[face], first[face + 1], h, need)
    a, b = interior + halves[h, 0, 0], interior + halves[h, 0, 1]
    c, d = alone + halves[h, 1, 0], supported + halves[h, 1, 1]
    least = min(a, b, c, d)
    return min(a - least, cap), min(b - least, cap), min(c - least, cap), min(d - least, cap)


@numba.njit(cache=True, nogil=True)
def _visit(
    layout: Layout, factors: Factors, face: int, waiting: np.ndarray, tolerance: float, cap: float
) -> None:
    """Balances a star with each factor beside it, and marks those that changed as waiting."""
    first, halves, pairs, need = layout.first, factors.halves, factors.pairs, layout.need
    for h in range(first[face], first[face + 1]):
        other, twin = layout.other[h], layout.twin[h]
        if other == 0:
            continue
        a, b, c, d = _marginals(first, halves, face, h, need, cap)
        e, g, f, k = _marginals(first, halves, other, twin, need, cap)
        moves = ((e - a) / 2, (f - b) / 2, (g - c) / 2, (k - d) / 2)
        sums = (a + e, b + f, c + g, d + k)
        urgency = 0.0
        for state in range(4):
            halves[h, state >> 1, state & 1] += moves[state]
            halves[twin, state & 1, state >> 1] -= moves[state]
            # A move matters little if the labelling that it concerns stays far from the best.
            urgency = max(urgency, abs(moves[state]) - sums[state] * CALM)
        if urgency > tolerance:
            waiting[face] = waiting[other] = True
        if layout.crossed[h] >= 0:
            crossing, spoke = layout.crossed[h] >> 2, layout.crossed[h] & 3
            on, off = np.inf, 0.0
            for pair in range(6):
                if PAIRS[pair, 0] == spoke or PAIRS[pair, 1] == spoke:
                    on = min(on, pairs[crossing, pair])
                else:
                    off = min(off, pairs[crossing, pair])
            lean = (min(sums[1], sums[2]) - min(sums[0], sums[3])) / 2
            move = (on - off - lean) / 2
            halves[h, 0, 1] += move
            halves[h, 1, 0] += move
            for pair in range(6):
                if PAIRS[pair, 0] == spoke or PAIRS[pair, 1] == spoke:
                    pairs[crossing, pair] -= move
            if abs(move) - abs(on - off + lean) * CALM > tolerance:
                for half in layout.crossings[crossing]:
                    waiting[layout.own[half]] = True


CALM = 0.1
TIE = 10
ROUNDS = 12


@numba.njit(cache=True, nogil=True)
def ascend(
    layout: Layout, factors: Factors, waiting: np.ndarray, sweeps: int, tolerance: float, cap: float
) -> None:
    """Raises the bound in place, starting from the `waiting` faces."""
    for sweep in range(sweeps):
        faces = np.flatnonzero(waiting)
        if not len(faces):
            break
        for face in faces[:: 1 - 2 * (sweep % 2)]:
            waiting[face] = False
            _visit(layout, factors, face, waiting, tolerance, cap)


@numba.njit(cache=True, nogil=True)
def star_minima(layout: Layout, factors: Factors) -> np.ndarray:
    """(faces, 2): each star's least cost as interior and as membrane."""
    minima = np.zeros((len(layout.first) - 1, 2))
    for face in range(1, len(minima)):
        minima[face] = _rest(factors.halves, layout.first[face], layout.first[face + 1], -1, layout.need)[:2]
    return minima


def factor_minima(layout: Layout, factors: Factors) -> np.ndarray:
    return np.r_[star_minima(layout, factors).min(1), factors.pairs.min(1, initial=0)]


@numba.njit(cache=True, nogil=True)
def _lean(layout: Layout, halves: np.ndarray, face: int) -> float:
    """By how much a star prefers membrane."""
    if face == 0:
        return np.inf
    interior, membrane, _ = _rest(halves, layout.first[face], layout.first[face + 1], -1, layout.need)
    return interior - membrane


@numba.njit(cache=True, nogil=True)
def _settle(layout: Layout, factors: Factors, face: int, label: int, tolerance: float, cap: float) -> None:
    factors.halves[layout.first[face], 1 - label] += cap / FORBIDDEN
    waiting = np.zeros(len(layout.first) - 1, np.bool_)
    waiting[face] = True
    ascend(layout, factors, waiting, 40, tolerance, cap)


@numba.njit(cache=True, nogil=True)
def dive(layout: Layout, factors: Factors, tolerance: float, cap: float) -> np.ndarray:
    """Rounds the relaxation: settles one undecided face at a time, and lets its surroundings follow."""
    first, halves = layout.first, factors.halves
    settled = np.arange(len(first) - 1) == 0
    for _ in range(ROUNDS):
        leans = np.array([_lean(layout, halves, face) for face in range(len(settled))])
        membrane = leans > 0
        broken = np.flatnonzero(membrane != repair(layout, membrane, 1))
        ties = np.flatnonzero((np.abs(leans) < TIE * tolerance) & ~settled)
        if not len(broken) + len(ties):
            break
        for face in ties[np.argsort(-np.abs(leans[ties]), kind="mergesort")]:
            lean = _lean(layout, halves, face)
            if abs(lean) < TIE * tolerance:
                _settle(layout, factors, face, int(lean > 0), tolerance, cap)
                settled[face] = True
        for face in broken[: 0 if len(ties) else len(broken)]:
            # Of a broken constraint's faces, the least sure one gives way.
            around = np.append(layout.other[first[face] : first[face + 1]], face)
            doubt = np.abs(leans[around]) + cap * (settled[around] | (membrane[around] & (around != face)))
            weakest = around[np.argmin(doubt)]
            if not settled[weakest]:
                _settle(layout, factors, weakest, int(not membrane[weakest]), tolerance, cap)
                settled[weakest] = True
    return np.array([_lean(layout, halves, face) > 0 for face in range(len(settled))])


@numba.njit(cache=True, nogil=True)
def repair(layout: Layout, membrane: np.ndarray, passes: int = 2**62) -> np.ndarray:
    """Makes a labelling feasible by turning to interior the membrane faces that break Eq. 4 or 7."""
    membrane = membrane.copy()
    for _ in range(passes):
        before = membrane.copy()
        for face in range(1, len(membrane)):
            if membrane[face]:
                support = 0
                for h in range(layout.first[face], layout.first[face + 1]):
                    support += before[layout.other[h]]
                if support < layout.need:
                    membrane[face] = False
        for spokes in layout.crossings:
            active = 0
            for h in spokes:
                active += membrane[layout.own[h]] != membrane[layout.other[h]]
            if active == 4:
                membrane[layout.own[spokes[0]]] = membrane[layout.other[spokes[0]]] = False
        if (membrane == before).all():
            break
    return membrane
