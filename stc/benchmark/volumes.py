"""`link=true` on the stacks with 3D ids: beside its peers, on damaged copies, and in small blocks."""

import logging
import time
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from skimage.measure import label

from stc.api.model import Model, load_model
from stc.arrays.labels import slices_of
from stc.benchmark import volume_peers
from stc.benchmark.tissues import read_stack
from stc.benchmark.volume_peers import Mapped
from stc.errors import InputError
from stc.fragments.downsampled import moved
from stc.metrics.overlap import overlap_scores, volume_scores

FEW = 20  # sections, for the damage and the blocks
JUMP = 50.0  # nm
SMALL_BLOCK = 5  # sections


@dataclass(frozen=True)
class TestVolume:
    folder: str
    sections: range  # from 1
    pixel_size: float
    thickness: float
    tuning: tuple[str, range] | None  # where the peers are tuned; None for a stack without 3D ids


TESTS = (
    TestVolume("ac3", range(1, 51), 6, 30, ("ac4", range(81, 101))),
    TestVolume("fib", range(211, 251), 10, 10, ("fib", range(176, 201))),
    TestVolume("isbi2012", range(21, 31), 4, 50, None),
)


def measure(root: Path, name: str, volumes: tuple[TestVolume, ...] = TESTS) -> list[dict[str, Any]]:
    """`root` holds a folder with images/ and labels/ for each stack; those that it lacks are skipped."""
    present = [volume for volume in volumes if (root / volume.folder).is_dir()]
    if not present:
        raise InputError(
            f"{root} holds none of {', '.join(each.folder for each in volumes)}. Check --volumes."
        )
    logging.getLogger("stc").setLevel(logging.ERROR)  # the damage is meant
    model = load_model(name, "cpu")
    return [{"stack": volume.folder, **row} for volume in present for row in _rows(root, model, volume)]


def _rows(root: Path, model: Model, volume: TestVolume) -> list[dict[str, Any]]:
    options: dict[str, Any] = {
        "pixel_size": volume.pixel_size,
        "section_thickness": volume.thickness,
        "axes": "zyx",
    }
    images, ids = read_stack(root / volume.folder, volume.sections)
    rows = []

    def note(run: str, labels: np.ndarray, truth: np.ndarray, seconds: float, slices: bool = False) -> None:
        row = {"run": run, "seconds": seconds} | (volume_scores(truth, labels) if volume.tuning else {})
        rows.append(row | ({"voi": _voi_of_slices(truth, labels)} if slices else {}))

    def run(name: str, pixels: np.ndarray, truth: np.ndarray, slices: bool = False, **more: Any) -> Any:
        started = time.process_time()
        result = model.segment(pixels, **options, **more)
        note(name, result.labels, truth, time.process_time() - started, slices)
        return result

    apart = run("stc, not linked", images, ids, slices=True)
    run("stc, linked", images, ids, slices=True, link=True)
    if not volume.tuning:
        return rows
    tuning = read_stack(root / volume.tuning[0], volume.tuning[1])
    tuned = model.segment(tuning[0], **options)
    for name, peer in volume_peers.fit(Mapped(*tuning, tuned.probabilities, tuned.labels)).items():
        started = time.process_time()
        labels = peer(Mapped(images, ids, apart.probabilities, apart.labels))
        note(f"{name} (from the maps)", labels, ids, time.process_time() - started)

    images, ids = images[:FEW], ids[:FEW]
    run(f"{len(ids)} sections", images, ids, link=True)
    run(f"{len(ids)} sections, block={SMALL_BLOCK}", images, ids, link=True, block=SMALL_BLOCK)
    run(f"{len(ids)} sections, one blank and a jump", *damaged(images, ids, volume.pixel_size), link=True)
    return rows


def damaged(images: np.ndarray, ids: np.ndarray, pixel_size: float) -> tuple[np.ndarray, np.ndarray]:
    """A third of the way down a section is blank, and is not scored. At two thirds the stack jumps."""
    images, ids, blank = images.copy(), ids.copy(), len(ids) // 3
    shift = round(0.6 * JUMP / pixel_size), round(0.8 * JUMP / pixel_size)
    for z in range(2 * blank, len(ids)):
        images[z], ids[z] = moved(images[z], shift), moved(ids[z], shift)
    images[blank], ids[blank] = 0, 0
    return images, ids


def _voi_of_slices(ids: np.ndarray, labels: np.ndarray) -> float:
    """Two branches of one neuron are two slices, in the truth and in the labels."""
    pairs = zip(ids, labels, strict=True)
    return float(
        np.mean([overlap_scores(slices_of(own), label(found, connectivity=1))["voi"] for own, found in pairs])
    )
