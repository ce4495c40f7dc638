"""The LP relaxation of the compact form, solved in its dual by block coordinate ascent, and its rounding.

Moving cost between two factors that share an edge changes no labelling's objective, but it raises the sum
of the factors' own minima, which is a lower bound. A factor is revisited only after it has changed, so the
work gathers where the map is unclear.
"""

from typing import NamedTuple

import numpy as np

from stc.arrays.compiled import compiled
from stc.methods.planar.compact import INCIDENT, Factors, Layout

VISITS = 100  # of each face on average, at most
VISITS_AFTER_SETTLING = 1000
ROUNDS = 12  # of settling


class Ascent(NamedTuple):
    """A ring of the faces that wait for a visit, and the scale of the costs."""

    ring: np.ndarray
    waiting: np.ndarray
    ends: np.ndarray  # how many faces have been taken from the ring, and put into it
    tolerance: float  # smaller changes are not passed on
    heavy: float  # outweighs any one edge


def relax(layout: Layout, factors: Factors) -> np.ndarray:
    """Raises the factors' bound in place, and returns a feasible labelling near it."""
    count = len(layout.first) - 1
    sizes = abs(factors.halves[:, 1, 1]) + abs(factors.halves[:, 0, 1])
    tolerance, heavy = 1e-3 * float(np.median(sizes)), 10 * float(sizes.max()) + 1e-9
    ascent = Ascent(np.arange(count), np.arange(count) > 0, np.array([1, count]), tolerance, heavy)
    _ascend(layout, factors, ascent, VISITS * count)
    rounded, settled = factors.copy(), np.arange(count) == 0
    for _ in range(ROUNDS):
        leans = _leans(layout, rounded)
        ties = np.flatnonzero((abs(leans) < 10 * tolerance) & ~settled)
        broken = np.flatnonzero(repair(layout, leans > 0, passes=1) != (leans > 0))
        if len(ties):
            _settle_ties(layout, rounded, ascent, ties[np.argsort(-abs(leans[ties]), kind="stable")], settled)
        elif len(broken):
            for face in broken:  # of a broken constraint's faces, the least sure one gives way
                around = layout.other[layout.first[face] : layout.first[face + 1]]
                around = np.append(around[leans[around] <= 0], face)
                if len(around := around[~settled[around]]):
                    weakest = around[abs(leans[around]).argmin()]
                    _settle(layout, rounded, ascent, weakest, leans[weakest] <= 0, settled)
        else:
            break
    return repair(layout, _leans(layout, rounded) > 0)


def factor_minima(layout: Layout, factors: Factors) -> np.ndarray:
    """Returns the least value of each star and then of each crossing. Their sum is a lower bound."""
    return np.r_[_star_minima(layout, factors).min(1), factors.pairs.min(1, initial=0)]


def repair(layout: Layout, membrane: np.ndarray, passes: int | None = None) -> np.ndarray:
    """Makes a labelling feasible by turning to interior the membrane faces that break Eq. 4 or 7."""
    for _ in range(passes or len(membrane)):
        kept = membrane & (np.add.reduceat(membrane[layout.other], layout.first[:-1]) >= layout.need)
        own, other = layout.own[layout.crossings], layout.other[layout.crossings]
        chequered = (kept[own] != kept[other]).all(1)
        kept[own[chequered, 0]] = kept[other[chequered, 0]] = False
        kept[0] = True
        if np.array_equal(kept, membrane):
            break
        membrane = kept
    return membrane


def _leans(layout: Layout, factors: Factors) -> np.ndarray:
    """Returns by how much each star prefers membrane."""
    return np.r_[np.inf, np.subtract(*_star_minima(layout, factors)[1:].T)]


@compiled
def _rest(halves: np.ndarray, start: int, stop: int, skip: int, need: int) -> tuple[float, float, float]:
    """Returns a star's least cost but for one half: interior; membrane; membrane if `skip` supports it."""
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


@compiled
def _star_minima(layout: Layout, factors: Factors) -> np.ndarray:
    """Returns each star's least cost as interior and as membrane, as (faces, 2)."""
    minima = np.zeros((len(layout.first) - 1, 2))
    for face in range(1, len(minima)):
        rest = _rest(factors.halves, layout.first[face], layout.first[face + 1], -1, layout.need)
        minima[face, 0], minima[face, 1] = rest[:2]
    return minima


@compiled
def _ascend(layout: Layout, factors: Factors, ascent: Ascent, visits: int) -> None:
    """Balances each waiting star with the factors beside it. Those that change wait in turn."""
    first, halves, pairs = layout.first, factors.halves, factors.pairs
    ring, waiting, ends = ascent.ring, ascent.waiting, ascent.ends
    cap = 1e4 * ascent.heavy  # stands in for infinity, of which no difference can be taken

    def wake(face: int) -> None:
        if not waiting[face]:
            waiting[face], ring[ends[1] % len(ring)] = True, face
            ends[1] += 1

    def marginals(face: int, h: int) -> tuple[float, float, float, float]:
        """Returns the star's min-marginals, above its minimum, for the four labellings of half `h`."""
        interior, alone, supported = _rest(halves, first[face], first[face + 1], h, layout.need)
        a, b = interior + halves[h, 0, 0], interior + halves[h, 0, 1]
        c, d = alone + halves[h, 1, 0], supported + halves[h, 1, 1]
        least = min(min(a, b), min(c, d))
        return min(a - least, cap), min(b - least, cap), min(c - least, cap), min(d - least, cap)

    def matters(move: float, distance: float) -> bool:
        """Tells whether a move matters. It does not if its labelling stays far from the best."""
        return abs(move) - 0.1 * distance > ascent.tolerance

    stop = ends[0] + visits
    while ends[0] < ends[1]:
        face = ring[ends[0] % len(ring)]
        ends[0] += 1
        waiting[face] = False
        for h in range(first[face], first[face + 1]):
            other, twin = layout.other[h], layout.twin[h]
            if other == 0 or ends[0] > stop:
                continue
            a, b, c, d = marginals(face, h)
            e, g, f, k = marginals(other, twin)
            moves, sums = ((e - a) / 2, (f - b) / 2, (g - c) / 2, (k - d) / 2), (a + e, b + f, c + g, d + k)
            for state in range(4):
                halves[h, state >> 1, state & 1] += moves[state]
                halves[twin, state & 1, state >> 1] -= moves[state]
                if matters(moves[state], sums[state]):
                    wake(other)
                    wake(face)
            if layout.crossed[h] >= 0:
                crossing, spoke = layout.crossed[h] >> 2, layout.crossed[h] & 3
                on, off = np.inf, 0.0
                for pair in range(6):
                    if INCIDENT[spoke, pair]:
                        on = min(on, pairs[crossing, pair])
                    else:
                        off = min(off, pairs[crossing, pair])
                active = (min(sums[1], sums[2]) - min(sums[0], sums[3])) / 2
                move = (on - off - active) / 2
                halves[h, 0, 1] += move
                halves[h, 1, 0] += move
                for pair in range(6):
                    pairs[crossing, pair] -= move * INCIDENT[spoke, pair]
                if matters(move, abs(on - off + active)):
                    for each in range(4):
                        wake(layout.own[layout.crossings[crossing, each]])


def _settle(
    layout: Layout, factors: Factors, ascent: Ascent, face: int, membrane: bool, settled: np.ndarray
) -> None:
    """Decides one face, and lets its surroundings follow."""
    factors.halves[layout.first[face], int(not membrane)] += ascent.heavy
    settled[face], ascent.ring[0], ascent.ends[:] = True, face, (0, 1)
    ascent.waiting[face] = True
    _ascend(layout, factors, ascent, VISITS_AFTER_SETTLING)


def _settle_ties(
    layout: Layout, factors: Factors, ascent: Ascent, ties: np.ndarray, settled: np.ndarray
) -> None:
    """Settles ties as membrane, which supports the faces around, where interior can unravel a whole one."""
    for face in ties.tolist():
        interior, membrane, _ = _rest(
            factors.halves, layout.first[face], layout.first[face + 1], -1, layout.need
        )
        if abs(interior - membrane) < 10 * ascent.tolerance:  # else an earlier decision has broken the tie
            _settle(layout, factors, ascent, face, True, settled)
