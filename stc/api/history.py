"""Says in words what a correction has done: who made it, to which neurons, and how much has moved."""

import math
from collections import Counter

import numpy as np

from stc.export.placement import Frame
from stc.proofreading.corrections import LEARN, Correction
from stc.proofreading.proofreader import Proofreader

NAMED = 4  # neurons in one line, at most


def gains_of(correction: Correction, proofreader: Proofreader) -> Counter[int]:
    """Returns about how many voxels each label gained by a correction; 0 for those it only concerned."""
    gains: Counter[int] = Counter()
    for edits, outcome in proofreader.outcomes_of(correction):
        public = edits.project.public_ids(np.array(outcome.neurons, np.int64)).tolist()
        labels, cut = (
            dict(zip(outcome.neurons, public, strict=True)),
            {(z, n): row[0] for z, n, _, _, *row in outcome.shapes},
        )
        gains.update(dict.fromkeys(public, 0))
        for neuron, z, numbers in outcome.moves:
            pixels = edits.stored.shapes(z)[:, 0]
            gains[labels[neuron]] += int(
                sum(cut[z, n] if (z, n) in cut else pixels[n : n + 1].sum() for n in numbers)
            )
    return gains


def described(correction: Correction, proofreader: Proofreader, frame: Frame) -> str:
    gains = gains_of(correction, proofreader)
    words = [
        f"{correction.kind}: {correction.value}" if isinstance(correction.value, str) else correction.kind
    ]
    if correction.kind == LEARN:
        largest = [
            f"{n} gained {size_text(voxels, frame)}" for n, voxels in gains.most_common(NAMED) if voxels
        ]
        words.append(", ".join([f"{len(gains)} neurons changed", *largest]))
    elif gains:
        words.append(" and ".join(map(str, sorted(gains)[:NAMED])))
        words += [size_text(gains.total(), frame)] if gains.total() else []
    return " · ".join(filter(None, [*words, correction.author]))


def size_text(voxels: float, frame: Frame) -> str:
    return f"{voxels * math.prod(frame.voxel) / 1e9:.2g} µm³" if frame.is_stated else f"{voxels:,.0f} voxels"
