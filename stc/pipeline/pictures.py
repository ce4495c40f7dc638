"""The pictures of a tile's steps, which a run keeps for the part of a section that its report shows."""

import numpy as np

from stc.project.plan import Plan
from stc.project.store import Store
from stc.volume.boxes import Window, overlap, shape_of

LARGEST_SIDE = 2048  # px
FRACTIONS = ("probabilities", "edge_prior", "region_prior")  # the pictures that are kept as bytes


def window_of(plan: Plan) -> Window:
    """All of a section, or of a larger one the middle of its tissue."""
    sides = []
    for length, tissue in zip(plan.levels.shape, plan.levels.window, strict=True):
        start = max(0, min((tissue.start + tissue.stop - LARGEST_SIDE) // 2, length - LARGEST_SIDE))
        sides.append(slice(start, min(start + LARGEST_SIDE, length)))
    return sides[0], sides[1]


def is_shown(plan: Plan, tile: int) -> bool:
    return min(shape_of(overlap(plan.tiles.inner(tile), window_of(plan)))) > 0


def keep_pictures(unfinished: Store, z: int, tile: int, pictures: dict[str, np.ndarray]) -> None:
    small = {name: a for name, a in pictures.items() if name != "tissue"}
    small |= {n: np.rint(np.nan_to_num(a) * 255).astype(np.uint8) for n, a in small.items() if n in FRACTIONS}
    unfinished.save(f"pictures/{z}-{tile}.npz", small)
