"""Turns labels into targets: for each pixel its loss weight if it is of a class, and that if it is not."""

import numpy as np
import torch
from scipy import ndimage
from skimage.segmentation import expand_labels, find_boundaries
from torch.nn import functional as F

from stc.arrays.channels import CLEFT, MEMBRANE, MITOCHONDRION, VESICLES
from stc.arrays.depth import depth_inside
from stc.arrays.smoothing import blur

# The weights of a pixel in and outside each kind of mask. Clefts cover only three pixels in a thousand.
MASK_WEIGHTS = {MITOCHONDRION: (1.5, 1.5), CLEFT: (10.0, 2.5), VESICLES: (0.9, 0.6)}
GROWTH = 2.3  # px by which neurons grow toward each other, before an even membrane is drawn between them
FRINGE = 0.35  # the target of the pixels beside that membrane
MYELIN = -0.9  # standard deviations; a wide gap that is darker than this is myelin or dark glia
IMPLIED = 0.3  # the weight of a label that only follows from another
LINE, LINE_WEIGHT = 13, 1.25  # px of the lines in `crossing_loss`; and the weight of each of their directions
CREST = 0.8  # the target from which a line surely crosses a membrane; warping lowers the crests to about this
FREE = 3  # px round a label in which a fine-tuned net is not held to its pretrained self
LEEWAY, SURE_CREST = 2, 0.85  # px by which a crest may lie beside a stroke; and how high it need be there


def loss_of(logits: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Returns the weighted mean cross-entropy of (batch, outputs, ...) logits. Each has two `targets`."""
    return _summed_loss(logits, targets) / targets.sum().clamp(min=1)


def _summed_loss(logits: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    inside, outside = targets[:, 0::2], targets[:, 1::2]
    return ((inside + outside) * F.softplus(logits) - inside * logits).sum()


def crossing_loss(logits: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Returns the cross-entropy of whether short upright and level lines cross a membrane.

    Pixel by pixel, a membrane comes out faint where tracers disagree on its exact place. On a line only the
    highest value counts, so a crest says how sure the net is that the membrane exists, in any tissue.
    """
    logits, membrane, weights = logits[:, :1], targets[:, :1], targets[:, :2].sum(1, keepdim=True)
    pictures = torch.cat([membrane / weights.clamp(min=1e-3) / CREST, -weights], 1)
    total = logits.new_zeros(())
    for line in ((1, LINE), (LINE, 1)):
        highest, (crosses, least) = F.max_pool2d(logits, line, 1), F.max_pool2d(pictures, line, 1).split(1, 1)
        total = total - (least * (F.softplus(highest) - crosses.clamp(max=1) * highest)).sum()
    return LINE_WEIGHT * total / targets.sum().clamp(min=1)


def stroke_loss(logits: torch.Tensor, maps: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Returns `loss_of`, but a stroke on a membrane only asks for a crest nearby, as high as a usual one.

    Taken pixel by pixel, it would make all membranes wider and bolder, and the false ones too. `maps` are the
    pretrained net's, whose higher crests may stay.
    """
    crests, before = (F.max_pool2d(each[:, :1], 2 * LEEWAY + 1, 1, LEEWAY) for each in (logits, maps))
    on_membrane = targets[:, :1] * (F.softplus(crests) - before.clamp(min=SURE_CREST) * crests)
    others = torch.cat([0 * targets[:, :1], targets[:, 1:]], 1)
    return (on_membrane.sum() + _summed_loss(logits, others)) / targets.sum().clamp(min=1)


def holding_loss(logits: torch.Tensor, maps: torch.Tensor, targets: torch.Tensor) -> torch.Tensor:
    """Returns the cross-entropy with the pretrained net's `maps` of the same crops, wherever no label is.

    The highest values on short lines are held too, as weak membranes would otherwise fade into gaps.
    """
    count = maps.shape[1]
    logits, labelled = logits[:, :count], (targets[:, 0::2] + targets[:, 1::2])[:, :count] > 0
    taken = F.max_pool2d(labelled.float(), 2 * FREE + 1, 1, FREE)
    total = ((F.softplus(logits) - maps * logits) * (1 - taken)).mean((0, 2, 3)).sum()
    for line in ((1, LINE), (LINE, 1)):
        highest, before, meets = (F.max_pool2d(each[:, :1], line, 1) for each in (logits, maps, taken))
        total = total + ((F.softplus(highest) - before * highest) * (1 - meets)).mean()
    return total


def membrane_targets(strokes: np.ndarray | None, truth: np.ndarray | None, extra: float = 0.0) -> np.ndarray:
    """Takes the labels as they are drawn. `extra` is added on the middle of membranes and small profiles."""
    if truth is None:
        assert strokes is not None
        return np.stack([strokes == 1, strokes == 2]).astype(np.float32)
    weights = np.stack([truth == 0, truth > 0]).astype(np.float32)
    if extra:
        neurons = truth.clip(0)
        between = find_boundaries(expand_labels(neurons, 4), mode="inner")
        weights[0] *= 1 + extra / 2 * np.exp(-(ndimage.distance_transform_edt(~between) ** 2) / 4)
        weights[1] *= 1 + extra * np.minimum(1, 150 / np.bincount(neurons.ravel()).clip(1))[neurons]
    return weights


def even_targets(truth: np.ndarray, image: np.ndarray) -> np.ndarray:
    """Redraws all membranes in one width, as each lab draws its own.

    The middle of a wide, pale gap is left out, since it may be a cell that nobody traced.
    """
    grown = expand_labels(truth.clip(0), GROWTH)
    middle = find_boundaries(grown) | (grown == 0)
    membrane = blur(np.maximum(middle, FRINGE * ndimage.binary_dilation(middle)), 0.5).clip(0, 1)
    is_unknown = (truth < 0) | (_wide_gaps(grown) & (blur(image, 2) >= MYELIN))
    return (np.stack([membrane, 1 - membrane]) * ~is_unknown).astype(np.float32)


def mask_targets(channel: str, mask: np.ndarray) -> np.ndarray:
    inside, outside = MASK_WEIGHTS[channel]
    return np.stack([inside * (mask > 0), outside * (mask == 0)]).astype(np.float32)


def implied_targets(truth: np.ndarray | None, mitochondria: np.ndarray | None) -> dict[str, np.ndarray]:
    """Returns what one kind of label says of the other: no mitochondrion is a membrane, or lies in a gap."""
    if truth is not None and mitochondria is None:
        gaps = _wide_gaps(expand_labels(truth.clip(0), GROWTH)) & (truth == 0)
        return {MITOCHONDRION: mask_targets(MITOCHONDRION, gaps - 1)}
    if truth is None and mitochondria is not None:
        inside = depth_inside(mitochondria > 0, 2) > 1
        return {MEMBRANE: np.stack([0 * inside, IMPLIED * inside]).astype(np.float32)}
    return {}


def _wide_gaps(grown: np.ndarray) -> np.ndarray:
    return depth_inside(grown == 0, 4) > GROWTH
