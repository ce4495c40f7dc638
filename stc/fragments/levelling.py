"""Evens out how bold a net's map is, as on some tissues it draws all membranes faintly."""

import numpy as np
from scipy import ndimage
from scipy.special import logit

RIDGE, SHARE = 0.3, 0.75  # a map's level is the value under which this share of its pixels above that lie
# A faint map's weak membranes have faded more than its usual ones, so the shift exceeds the difference.
# It is chosen on the maps of labs that a net had not seen.
GAIN = 1.5
LARGEST_SHIFT = 1.5  # in log odds
BROAD = 11  # px; a net is sure of bands this wide, such as myelin, however faintly it draws the membranes
FEW = 500  # px of membrane, with which half of the shift is made: they may be all that lies in a cell body


def levelled(views: np.ndarray, level: float) -> np.ndarray:
    """Raises the log odds of (views, height, width) toward a level. Lowering a bold map merges neurons."""
    odds = np.float32(np.exp(max(shift_toward(level, ridges_of(views.mean(0))), 0)))
    return views * odds / (1 + views * (odds - 1))


def ridges_of(probabilities: np.ndarray) -> np.ndarray:
    """Returns the values of a map on its membranes."""
    is_high = probabilities > RIDGE
    is_broad = ndimage.maximum_filter(ndimage.minimum_filter(is_high, BROAD), 2 * BROAD - 1)
    return probabilities[is_high & ~is_broad & (probabilities < 1)]  # 1 is what is not tissue


def level_of(ridges: np.ndarray) -> float:
    return float(np.quantile(ridges, SHARE)) if len(ridges) else 0.5


def shift_toward(level: float, ridges: np.ndarray) -> float:
    """Returns what to add to the log odds of a map with those ridges."""
    shift = np.clip(GAIN * (logit(level) - logit(level_of(ridges))), -LARGEST_SHIFT, LARGEST_SHIFT)
    return float(shift * len(ridges) / (len(ridges) + FEW))
