"""`classifier=affinities` beside elf's mutex watershed: on affinities made of a truth and of maps."""

import logging
import time
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage
from skimage.measure import label

from stc.api.model import load_model
from stc.benchmark.peers import elf_module
from stc.benchmark.tissues import read_stack
from stc.benchmark.volumes import TESTS, TestVolume
from stc.errors import InputError
from stc.fragments.affinities import voxel_pairs
from stc.metrics.overlap import volume_scores

OFFSETS = [(-1, 0, 0), (0, -1, 0), (0, 0, -1), (-2, 0, 0), (0, -3, 0), (0, 0, -3), (0, -9, 0), (0, 0, -9)]
BLUR, NOISE = 1.0, 0.15  # px within a section; the standard deviation
PEER_BOX, PEER_TUNING_BOX = np.s_[:20, :384, :384], np.s_[:10, :256, :256]  # the peer holds all its edges
PEER_BIASES = (-0.4, -0.2, 0.0, 0.2)  # added to its affinities


def of_truth(ids: np.ndarray, offsets: list) -> np.ndarray:
    """Returns the affinities of true ids as bytes, blurred and noisy."""
    found, rng = np.zeros((len(offsets), *ids.shape), np.uint8), np.random.default_rng(0)
    for channel, offset in zip(found, offsets, strict=True):
        here, there = voxel_pairs(offset, ids.shape)
        channel[here] = (ids[here] == ids[there]) & (ids[here] > 0)
        for section in channel:
            blurred = ndimage.gaussian_filter(section.astype(np.float32), BLUR)
            section[:] = np.rint(
                255 * (blurred + NOISE * rng.standard_normal(blurred.shape, "f4")).clip(0, 1)
            )
    return found


def of_maps(maps: np.ndarray, offsets: list) -> np.ndarray:
    """Returns affinities: one less the highest probability of membrane between a voxel and its partner."""
    found = np.zeros((len(offsets), *maps.shape), np.float32)
    for channel, offset in zip(found, offsets, strict=True):
        highest, length = maps.copy(), max(map(abs, offset))
        for step in range(1, length + 1):
            here, there = voxel_pairs([n // length * step for n in offset], maps.shape)
            highest[here] = np.maximum(highest[here], maps[there])
        channel[here] = 1 - highest[here]
    return found


def measure(root: Path, volumes: tuple[TestVolume, ...] = TESTS) -> list[dict[str, Any]]:
    if not (present := [each for each in volumes if each.tuning and (root / each.folder).is_dir()]):
        raise InputError(f"{root} holds neither ac3 nor fib. Check --affinities.")
    logging.getLogger("stc").setLevel(logging.ERROR)
    return [{"stack": volume.folder, **row} for volume in present for row in _rows(root, volume)]


def _rows(root: Path, volume: TestVolume) -> list[dict[str, Any]]:
    assert volume.tuning
    options: dict[str, Any] = {
        "pixel_size": volume.pixel_size,
        "section_thickness": volume.thickness,
        "link": True,
    }
    (images, ids), rows = read_stack(root / volume.folder, volume.sections), []
    ours, net = load_model("affinities", "cpu"), load_model("cnn", "cpu")

    def run(name: str, affinities: np.ndarray, truth: np.ndarray) -> None:
        started = time.process_time()
        result = ours.segment(affinities, offsets=OFFSETS[: len(affinities)], axes="czyx", **options)
        row = {"run": name, "seconds": time.process_time() - started, "status": result.status}
        rows.append(row | volume_scores(truth, result.labels))

    def peer(affinities: np.ndarray, bias: float) -> np.ndarray:
        offsets, heights = [*map(list, OFFSETS)], (1 - affinities - bias).clip(0, 1)
        return elf_module("mutex_watershed").mutex_watershed(heights, offsets, [1, 3, 3], False) + 1

    def mapped(pixels: np.ndarray) -> np.ndarray:
        return of_maps(net.segment(pixels, axes="zyx", **options).probabilities, OFFSETS)

    noisy, components = of_truth(ids, OFFSETS), label(ids, connectivity=1)
    for count in (3, len(OFFSETS)):
        run(f"stc, {count} channels from the truth", noisy[:count], components)
    tuning, tuning_ids = (
        part[PEER_TUNING_BOX] for part in read_stack(root / volume.tuning[0], volume.tuning[1])
    )
    tuning, tested, ids = mapped(tuning), mapped(images[PEER_BOX]), ids[PEER_BOX]
    bias = min(PEER_BIASES, key=lambda bias: volume_scores(tuning_ids, peer(tuning, bias))["voi_3d"])
    run("stc, from the maps of a corner", tested, ids)
    started, labels = time.process_time(), peer(tested, bias)
    row = {"run": "elf's mutex watershed, on the same", "seconds": time.process_time() - started}
    return [*rows, row | volume_scores(ids, labels)]
