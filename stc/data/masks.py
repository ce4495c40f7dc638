"""Which of the two classes of a mask is the membrane, judging by their shapes."""

import numpy as np
from scipy import ndimage

from stc.arrays.labels import faces_between, neurons_of

MOSTLY_EMPTY = 0.7  # no membranes cover this much of a section
BRUSH = 8  # px; strokes are narrower than this, and neurons wider
SMALLEST_PROFILE = 200  # px; a smaller blob may be the dab of a brush
ROUND = 100  # outline squared over area: 20 for a disc, and hundreds for a ring or a net


def is_high_membrane(classes: list[tuple[np.ndarray, np.ndarray]]) -> bool:
    """Tells whether the high value is the membrane, from the low and the high pixels of some sections."""
    # Within the box of its own pixels the membrane is the smaller class, whatever pads the section.
    low_share, high_share = np.mean([[box_share(mask) for mask in pair] for pair in classes], axis=0)
    # Fat membranes are not, but they still are the class that hangs together.
    lead = np.mean([_in_one_piece(high) - _in_one_piece(low) for low, high in classes])
    fat = abs(lead) > 0.3 and min(high_share, low_share) > 1 - MOSTLY_EMPTY
    high = bool(lead > 0 if fat else high_share < low_share)
    # A few traced neurons are the smaller class too, but they are blobs and not lines.
    return high != _are_profiles([pair[high] for pair in classes])


def encloses_neurons(interiors: list[np.ndarray]) -> bool:
    """Tells whether the interiors are neurons. The background of one class of strokes is all one piece."""
    return min(map(_in_one_piece, interiors)) <= 0.98 or _are_profiles(interiors)


def _are_profiles(masks: list[np.ndarray]) -> bool:
    """Tells whether the masks hold several blobs like the profiles of neurons, and little else."""
    if np.mean([mask.mean() for mask in masks]) > 0.5:
        return False
    blobs = []
    for pieces in (neurons_of(~mask) for mask in masks):
        areas = np.bincount(pieces.ravel())[1:]
        outlines = np.bincount(pieces.flat[faces_between(pieces)].ravel(), minlength=len(areas) + 1)[1:]
        is_blob = (areas >= SMALLEST_PROFILE) & (outlines**2 < ROUND * areas) & (2 * areas > BRUSH * outlines)
        blobs.append((is_blob.sum(), areas[is_blob].sum(), areas.sum()))
    count, in_blobs, total = np.sum(blobs, axis=0)
    return bool(count >= 2 and in_blobs > 0.6 * total)


def box_share(mask: np.ndarray) -> float:
    """Returns how much of its bounding box a mask fills."""
    return mask[ndimage.find_objects(mask.astype(np.uint8))[0]].mean()


def _in_one_piece(mask: np.ndarray) -> float:
    """Returns the share of a mask that lies in its largest piece."""
    sizes = np.bincount(ndimage.label(mask)[0].ravel())[1:]
    return sizes.max() / sizes.sum()
