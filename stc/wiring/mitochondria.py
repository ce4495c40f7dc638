"""Mitochondria as 3D objects, each within one neuron."""

import math

import numpy as np

from stc.fragments.organelles import PIECE_COLUMNS
from stc.graph.multicut import components
from stc.wiring.pieces import Table, Volume, close_pairs, points_of, read_table, strongest

LEAST_VOLUME = 5e5  # nm³; less is a stray patch, or the rim of one in the next neuron
SHRUNK = 0.7  # of a piece's box, the middle part with which it must meet the next


def mitochondria_of(volume: Volume) -> Table:
    """Returns each one's "id", "neuron", "volume" in nm³, "centre" in nm, and whether it "touches_border"."""
    pieces = read_table(volume.project, "mitochondria/pieces", PIECE_COLUMNS)
    neurons = volume.neurons_at(points_of(pieces, "a"), pieces["a"])
    low, high = (np.c_[pieces["z"], pieces[f"{end}_y"], pieces[f"{end}_x"]] for end in ("min", "max"))
    middles, reach = volume.in_nm((low + high) / 2), ((high - low) / 2 + 1) * volume.voxel
    pairs = close_pairs(middles, np.hypot(*reach[:, 1:].T), 1.01 * volume.voxel[0], neurons)
    steps, is_flat = abs(np.subtract(*middles[pairs.T])), np.equal(*pieces["z"][pairs.T])
    allowed = (reach[pairs].sum(1) + volume.voxel) * np.where(is_flat, 1, SHRUNK)[:, None]
    groups = components(len(neurons), pairs[(steps <= allowed)[:, 1:].all(1)])
    first, voxels = strongest(groups, pieces["pixels"]), np.bincount(groups, pieces["pixels"])
    centres = volume.in_nm(np.c_[pieces["z"], pieces["y"], pieces["x"]]) * pieces["pixels"][:, None]
    at_border = ((low <= 0) | (high >= np.subtract(volume.project.shape, 1))).any(1)
    table = {
        "id": first + 1,
        "neuron": neurons[first],
        "volume": voxels * math.prod(volume.voxel),
        "centre": np.column_stack([np.bincount(groups, column) / voxels for column in centres.T]),
        "touches_border": np.bincount(groups, at_border) > 0,
    }
    kept = (table["volume"] >= LEAST_VOLUME) & (table["neuron"] > 0)
    return {name: column[kept] for name, column in table.items()}
