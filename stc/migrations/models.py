"""Models of format 1. The later formats only add entries, whose absence means what it did then."""

from typing import Any

import numpy as np

# It stored no names. Its "membrane" was that of an ILP over faces, which a cut at 0.5 replaces as well.
FEATURES = (
    "mean_height lowest_height low_height median_height high_height murkier_interior clearer_interior "
    "lower_floor higher_floor mean_rise lowest_rise log_length smaller_size larger_size length_to_width "
    "share_of_rim ridge ridge_contrast ridge_difference line line_contrast line_difference "
    "membrane membrane_contrast membrane_difference"
)


def upgraded(
    info: dict[str, Any], arrays: dict[str, np.ndarray]
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Returns them with the classifier of its walls as the edge classifier."""
    if info["format"] > 1:
        return info, arrays
    kept = {name: array for name, array in arrays.items() if not name.startswith("regions/")}
    return info | {"edge_features": FEATURES.split()}, {
        name.replace("walls/", "regions/"): array for name, array in kept.items()
    }
