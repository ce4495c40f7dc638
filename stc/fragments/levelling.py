"""Evens out how bold a net's map is. On one new tissue it draws all membranes faintly, on another boldly."""

import numpy as np
from scipy.special import logit

RIDGE, SHARE = 0.3, 0.75  # a map's level is the value under which this share of its pixels above that lie
# A faint map's weak membranes have faded more than its usual ones, so the shift exceeds the difference.
# It is chosen on the maps of labs that a net had not seen.
GAIN = 1.5
SHIFTS = (-1.0, 1.5)  # in log odds, at most
FEW = 500  # px of membrane, with which half of the shift is made: they may be all that lies in a cell body


def levelled(views: np.ndarray, level: float) -> np.ndarray:
    """Shifts the log odds of (views, height, width) toward those of a map of that level."""
    mean = views.mean(0)
    ridges = mean[(mean > RIDGE) & (mean < 1)]  # 1 is what is not tissue
    if not len(ridges):
        return views
    shift = np.clip(GAIN * (logit(level) - logit(np.quantile(ridges, SHARE))), *SHIFTS)
    odds = np.float32(np.exp(shift * len(ridges) / (len(ridges) + FEW)))
    return views * odds / (1 + views * (odds - 1))
