"""The bundle method of Teo, Vishwanathan, Smola and Le (2010) for regularised convex risks."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import nnls


def minimise(
    risk: Callable[[np.ndarray], tuple[float, np.ndarray]],
    size: int,
    regulariser: float,
    tolerance: float = 0.01,
    iterations: int = 100,
    report: Callable[[int, float, np.ndarray], None] = lambda *_: None,
) -> np.ndarray:
    """The best w found for `regulariser / 2 * |w|^2 + risk(w)`, given the risk's value and subgradient.

    The risk must not be negative. The method ends when its gap, the share by which the best value may
    exceed the minimum, is under `tolerance`. `report` hears each iteration's number, gap and best weights.
    """
    slopes, offsets = [np.zeros(size)], [0.0]
    weights = best = np.zeros(size)
    least, lower = np.inf, 0.0
    for iteration in range(1, iterations + 1):
        value, slope = risk(weights)
        slopes.append(slope)
        offsets.append(value - slope @ weights)
        if (total := value + regulariser / 2 * float(weights @ weights)) < least:
            least, best = total, weights
        modelled = lower
        proposal, lower = _lowest_point(np.array(slopes), np.array(offsets), regulariser)
        gap = max(0.0, (least - lower) / least) if least > 0 else 0.0
        report(iteration, gap, best)
        if gap <= tolerance:
            break
        # Planes taken near the best point say more than those at the model's far-flung minimum.
        weights = best + 0.3 * (proposal - best) if lower > modelled or best is weights else proposal
    return best


def _lowest_point(slopes: np.ndarray, offsets: np.ndarray, regulariser: float) -> tuple[np.ndarray, float]:
    """Where the regulariser plus the highest plane is lowest, and a lower bound on that value.

    The dual asks for a mixture of the planes. With the heights measured from above the optimum, that is a
    non-negative least-squares problem, whose exact active-set solution copes with nearly parallel planes.
    """
    scaled = slopes.T / np.sqrt(regulariser)
    low, high = 0.0, offsets.max()
    mixture = np.zeros(len(offsets))
    for _ in range(40):  # bisect on the level t: is there a w with all planes <= t and |w|^2 small enough?
        level = (low + high) / 2
        u = nnls(
            np.vstack([scaled, offsets - level]), np.r_[np.zeros(len(scaled)), 1], maxiter=50 * len(offsets)
        )[0]
        slack = 1 - (offsets - level) @ u
        # u / slack are the multipliers of the planes at this level; at the optimum they sum to 1.
        if u.sum() > slack:
            low = level
        else:
            high, mixture = level, u / slack  # the rest of the mixture is the first plane, which is 0
    direction = scaled @ mixture
    return -direction / np.sqrt(regulariser), offsets @ mixture - direction @ direction / 2
