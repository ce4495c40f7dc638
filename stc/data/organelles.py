"""A user's labels of organelles: the complete mask of one kind, or brush strokes."""

import numpy as np

from stc.arrays.channels import CLEFT, MITOCHONDRION
from stc.arrays.labels import UNLABELLED
from stc.errors import InputError

STROKES = "strokes"
STROKE_VALUES, NEITHER = {MITOCHONDRION: 1, CLEFT: 2}, 3


def masks_in(pixels: np.ndarray, kind: str, source: str) -> dict[str, np.ndarray]:
    """Returns the mask of each channel that a section's labels teach. `kind` is a channel, or `STROKES`."""
    if kind != STROKES:
        return {kind: (pixels != 0).astype(np.int8)}
    if not np.isin(pixels, range(NEITHER + 1)).all():
        raise InputError(
            f"{source}: data.organelles takes 0, 1 on mitochondria, 2 on clefts and 3 on neither. "
            "Give a complete mask with data.mitochondria= or data.clefts=."
        )
    return {
        channel: np.where(pixels == 0, UNLABELLED, pixels == value).astype(np.int8)
        for channel, value in STROKE_VALUES.items()
        if np.isin(pixels, (value, NEITHER)).any()
    }
