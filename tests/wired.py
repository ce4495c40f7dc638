"""A drawn volume with synapses and mitochondria, and a stand-in for a net that sees them perfectly."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from stc.cli import infer
from stc.pipeline import measuring
from stc.wiring import synapses

SHAPE, WIDTH, VOXEL = (8, 200, 240), 60, (30, 6, 6)
# The neurons are four stripes along y. A synapse is its sections, its rows, its sender and its receiver.
SYNAPSES = [
    (slice(1, 5), slice(20, 50), 0, 1),
    (slice(3, 7), slice(85, 115), 2, 1),
    (slice(1, 5), slice(150, 180), 0, 1),
]
FAINT = slice(2, 5), slice(150, 170), 2, 3
MITOCHONDRIA = [np.s_[1:5, 70:130, 195:225], np.s_[5:8, 130:160, 75:105]]
WEIGHTS = dict.fromkeys(synapses.WEIGHTS, 0.0) | {"log_area": 1.0, "peak": 1.0}  # for this stand-in
INSIDE = [(4, 100, WIDTH * n + WIDTH // 2) for n in range(4)]


def maps():
    """(channels, z, y, x), in the order of the shipped net."""
    found = np.zeros((4, *SHAPE), np.float32)
    for x in range(WIDTH, SHAPE[2], WIDTH):
        found[0, :, :, x - 2 : x + 2] = 1
    for box in MITOCHONDRIA:
        found[1][box] = 1
    for sections, rows, pre, post in (*SYNAPSES, FAINT):
        x, strength = WIDTH * max(pre, post), 0.3 if (sections, rows, pre, post) == FAINT else 0.95
        found[2, sections, rows, x - 3 : x + 3] = strength
        found[3, sections, rows, slice(x - 22, x - 5) if pre < post else slice(x + 5, x + 22)] = strength / 2
    found[0] = ndimage.gaussian_filter(found[0], (0, 1, 1)) * 0.95 + 0.01
    return found


@pytest.fixture
def wired(command, monkeypatch):
    """Makes a linked result of that volume in a folder, with further options."""
    found, real = maps(), measuring.fragment_tile
    noise = ndimage.gaussian_filter(np.random.default_rng(0).normal(0, 60, SHAPE), (3, 1.5, 1.5))
    noise += np.random.default_rng(1).normal(0, 6, SHAPE)
    image = 170 - 120 * found[0] - 60 * found[1] + 5 * noise
    tifffile.imwrite("em.tif", image.clip(0, 255).astype(np.uint8), photometric="minisblack")
    tifffile.imwrite("all.tif", np.ones(SHAPE[1:], np.uint8))

    def seeing(parts, options, section, plan, tile, for_report, _):
        return real(
            parts,
            options,
            section,
            plan,
            tile,
            for_report,
            found[None, :, section.z, *plan.tiles.outer(tile)],
        )

    monkeypatch.setattr(synapses, "WEIGHTS", WEIGHTS)
    monkeypatch.setattr(measuring, "fragment_tile", seeing)

    def run(options="", folder="out"):
        job = "input=em.tif mask=all.tif pixel_size=6 section_thickness=30 link=true"
        return Path(folder), command(infer.main, f"{job} engine.workers=1 output={folder} {options}".split())

    return run
