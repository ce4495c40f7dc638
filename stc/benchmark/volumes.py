"""`link=true` on the stacks with 3D ids: beside its peers, on damaged copies, and in small blocks."""

import logging
import time
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from skimage.measure import label

from stc.api.model import Model, load_model
from stc.api.result import Result
from stc.arrays.labels import slices_of
from stc.benchmark import volume_peers
from stc.benchmark.tissues import read_stack
from stc.benchmark.volume_peers import Mapped
from stc.config import Config
from stc.errors import InputError
from stc.fragments.downsampled import moved
from stc.io.opening import array_stack
from stc.metrics.overlap import overlap_scores, volume_scores
from stc.models.folder import load_parts
from stc.pipeline.method import Run, segment, segment_in_memory
from stc.pipeline.runner import ThisThread, Workers
from stc.project.plan import Section
from stc.volume.boxes import whole
from stc.volume.voxels import is_isotropic

FEW = 20  # sections, for the damage and the blocks
JUMP = 50.0  # nm
SMALL_BLOCK, SMALL_TILE, SMALL_CUBE = 5, 512, 128  # sections, px and voxels
BIASES = (-0.1, 0.1)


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
    """Scores `link=true` and its peers on each volume.

    `root` holds a folder with images/ and labels/ for each stack; those that it lacks are skipped.
    """
    present = [volume for volume in volumes if (root / volume.folder).is_dir()]
    if not present:
        raise InputError(
            f"{root} holds none of {', '.join(each.folder for each in volumes)}. Check --volumes."
        )
    logging.getLogger("stc").setLevel(logging.ERROR)  # the damage is meant
    model = load_model(name, "cpu")
    return [{"stack": volume.folder, **row} for volume in present for row in _rows(root, model, volume)]


def _rows(root: Path, model: Model, volume: TestVolume) -> list[dict[str, Any]]:
    options: dict[str, Any] = {"pixel_size": volume.pixel_size, "section_thickness": volume.thickness}
    images, ids = read_stack(root / volume.folder, volume.sections)
    rows = []

    def note(run: str, labels: np.ndarray, truth: np.ndarray, started: float, **more: Any) -> None:
        row = {"run": run, "seconds": time.process_time() - started} | more
        rows.append(row | (volume_scores(truth, labels) if volume.tuning else {}))

    def run(name: str, pixels: np.ndarray, truth: np.ndarray, **more: Any) -> Result:
        started, result = time.process_time(), model.segment(pixels, axes="zyx", **options, **more)
        note(name, result.labels, truth, started, status=result.status)
        return result

    linked = run("stc, linked", images, ids, link=True)
    rows[-1]["voi"] = _voi_of_slices(ids, linked.labels)
    if not volume.tuning:
        return rows
    model, parts = load_model(linked.model, "cpu"), load_parts(linked.model, "cpu")
    is_cubic = is_isotropic(volume.thickness, volume.pixel_size)

    def from_maps(pixels: np.ndarray, maps: np.ndarray, link: bool = True, **sizes: Any) -> Run:
        raw, given = (
            array_stack(array, kind, axes="zyx", pixel_size=volume.pixel_size)
            for array, kind in ((pixels, "image"), (maps, "map"))
        )
        sections = [Section(given, z, Section(raw, z)) for z in range(len(pixels))]
        config = Config(link=link, section_thickness=volume.thickness, **sizes)
        return segment_in_memory(parts, linked.model, sections, config)

    def mapped(pixels: np.ndarray, truth: np.ndarray, maps: np.ndarray) -> Mapped:
        return Mapped(pixels, truth, maps, _labels(from_maps(pixels, maps, link=False)), is_cubic)

    started, solved = time.process_time(), from_maps(images, linked.probabilities)
    note("stc (from the maps)", _labels(solved), ids, started)
    for bias in BIASES:
        started = time.process_time()
        note(f"the same, solved again with bias={bias}", _labels(_again(solved, bias)), ids, started)
    tuning = read_stack(root / volume.tuning[0], volume.tuning[1])
    tuned = model.segment(tuning[0], axes="zyx", link=True, **options).probabilities
    peers, tested = volume_peers.fit(mapped(*tuning, tuned)), mapped(images, ids, linked.probabilities)
    for name, peer in peers.items():
        started = time.process_time()
        note(f"{name} (from the maps)", peer(tested), ids, started)

    images, ids, maps = (part[: None if is_cubic else FEW] for part in (images, ids, linked.probabilities))
    side = SMALL_CUBE if is_cubic else SMALL_TILE
    tilings: dict[str, Any] = {
        "": {},
        f", block={SMALL_BLOCK}": {"block": SMALL_BLOCK},
        f", tile={side}": {"tile": side},
    }
    for name, tiling in tilings.items():
        started, labels = time.process_time(), _labels(from_maps(images, maps, **tiling))
        note(f"{len(ids)} sections (from the maps){name}", labels, ids, started)
    run(f"{len(ids)} sections, one blank and a jump", *damaged(images, ids, volume.pixel_size), link=True)
    return rows


def _labels(run: Run) -> np.ndarray:
    project = run.context.project
    return np.stack(
        [project.labels(z, whole(project.shape)).astype(np.uint32) for z in range(project.shape[0])]
    )


def _again(run: Run, bias: float) -> Run:
    """Solves the stored graph with another bias."""
    work, hashes = run.context, run.context.project.hashes | {"solution": str(bias)}
    setup = replace(work.setup, config=replace(work.config, bias=bias))
    other = replace(run, context=replace(work, setup=setup, project=replace(work.project, hashes=hashes)))
    Workers(ThisThread()).run([segment(other)])
    return other


def damaged(images: np.ndarray, ids: np.ndarray, pixel_size: float) -> tuple[np.ndarray, np.ndarray]:
    """Returns a damaged copy: an unscored blank section a third of the way down, and a jump at two thirds."""
    images, ids, blank = images.copy(), ids.copy(), len(ids) // 3
    shift = round(0.6 * JUMP / pixel_size), round(0.8 * JUMP / pixel_size)
    for z in range(2 * blank, len(ids)):
        images[z], ids[z] = moved(images[z], shift), moved(ids[z], shift)
    images[blank], ids[blank] = 0, 0
    return images, ids


def _voi_of_slices(ids: np.ndarray, labels: np.ndarray) -> float:
    """Returns the sections' mean VoI. Two branches of a neuron are two slices, in truth and in labels."""
    pairs = zip(ids, labels, strict=True)
    return float(
        np.mean([overlap_scores(slices_of(own), label(found, connectivity=1))["voi"] for own, found in pairs])
    )
