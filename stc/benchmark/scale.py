"""How inference scales with the size of a section, the length of a stack and the number of workers."""

import json
import statistics
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
import tifffile
from scipy import ndimage

import stc
from stc.benchmark import joining
from stc.benchmark.processes import peak_of_command
from stc.data.synthetic import draw_section, draw_volume
from stc.metrics.overlap import overlap_scores
from stc.project.plan import Tiling
from stc.volume.boxes import whole

NEAR_SEAM = 8  # pixels


def measure(quick: bool) -> dict[str, float]:
    """Measures how the shipped CNN scales, on synthetic sections. The quick form is too small to count."""
    side, factor, few, many = (128, 2, 2, 4) if quick else (512, 8, 10, 100)
    tile = [f"tile={side}", "halo=16"] if quick else ["tile=1024"]
    sections = np.stack([draw_section(seed, (side, side))[0] for seed in range(few)])
    # Mirrored copies of one small section: the same work for each pixel, whatever the size.
    huge = np.pad(sections[-1], (0, side * (factor - 1)), mode="symmetric")
    long = np.tile(sections, (many // few, 1, 1))

    _, short_memory = _run(sections, "engine.workers=1")  # also fills the cache of compiled code
    one, long_memory = _run(long, "engine.workers=1")
    two, _ = _run(long, "engine.workers=2")
    start_of_one, start_of_two = (_run(sections[:2], f"engine.workers={n}")[0]["seconds"] for n in (1, 2))
    large, large_memory = _run(huge, "engine.workers=1", *tile)
    joined = (20, 256, 256) if quick else (1000, 4096, 4096)
    small_seconds = statistics.median(row["seconds"]["total"] for row in one["sections"][few - 1 :: few])
    large_seconds = large["sections"][0]["seconds"]["total"]
    return {
        f"time per pixel, {huge.shape[0]} over {side} px": large_seconds / factor**2 / small_seconds,
        f"peak GB of a worker at {huge.shape[0]} px": large_memory / 1e9,
        f"peak memory, {many} over {few} sections": long_memory / short_memory,
        "speed, two workers over one": one["seconds"] / two["seconds"],
        "the same without the start": (one["seconds"] - start_of_one) / (two["seconds"] - start_of_two),
        "pixels per core-second": huge.size / large["seconds"],
        **_seams(2 * side, 16 if quick else 80),
        **_linked(side // 2, few, isotropic=False),
        **_linked(side // 4, 4 if quick else Tiling.block, isotropic=True),
        f"peak GB of the last join, {' x '.join(map(str, joined))}": joining.peak_of_join(joined) / 1e9,
    }


def _linked(side: int, few: int, isotropic: bool) -> dict[str, float]:
    """Compares a linked run with one of ten times the sections, in ten times the blocks.

    The start of a job is taken off its time.
    """
    short = draw_volume(0, 2 * few, (side, side))[0]
    long = np.pad(short, ((0, 9 * len(short)), (0, 0), (0, 0)), mode="symmetric")
    sizes = ("pixel_size=10", "section_thickness=10") if isotropic else ("section_thickness=30",)
    options = (
        "link=true",
        *sizes,
        f"block={few if isotropic else len(short)}",
        "model=cnn-fly",
        "engine.workers=1",
    )
    (start, _), (first, short_memory), (second, long_memory) = (
        _run(part, *options) for part in (short[:1], short, long)
    )
    rates = [(job["seconds"] - start["seconds"]) / (len(job["sections"]) - 1) for job in (first, second)]
    of = f"{len(long)} over {len(short)} {'isotropic' if isotropic else 'linked'} sections"
    return {
        f"time per voxel, {of}": rates[1] / rates[0],
        f"peak memory, {of}": long_memory / short_memory,
    }


def _run(pixels: np.ndarray, *options: str) -> tuple[dict[str, Any], int]:
    """Returns the summary of `stc-infer` on an array, and the peak bytes of its main process."""
    with tempfile.TemporaryDirectory() as folder:
        file, output = Path(folder, "input.tif"), Path(folder, "output")
        tifffile.imwrite(file, pixels, photometric="minisblack")
        job = f"input={file}", f"output={output}", "device=cpu", *options
        peak = peak_of_command("infer", job)
        return json.loads((output / "summary.json").read_bytes()), peak


def _seams(side: int, halo: int) -> dict[str, float]:
    """Compares four tiles with one. Where differences are spread evenly, their density at seams is near 1."""
    image, model = draw_section(0, (side, side))[0], stc.load_model("cnn", "cpu")
    untiled, tiled = (model.segment(image, tile=tile, halo=halo).labels for tile in (side, side // 2))
    (rows, columns), seams = Tiling(side // 2, halo).of(whole(image.shape)).cuts, np.zeros(image.shape, bool)
    seams[list(rows[1:-1])] = seams[:, list(columns[1:-1])] = True
    near, differs = ndimage.maximum_filter(seams, 2 * NEAR_SEAM), (untiled == 0) != (tiled == 0)
    return {
        f"VoI, tiled against untiled at {side} px": float(overlap_scores(untiled, tiled)["voi"]),
        "share of pixels that tiling changes": float(differs.mean()),
        "their density at seams over overall": float(differs[near].mean() / (differs.mean() or 1)),
    }
