"""Times `stc-export` beside the segmentation, and after one merge; and its memory on a larger volume."""

import csv
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from stc.api.session import Session
from stc.api.stored_result import StoredResult
from stc.benchmark.processes import peak_of_command, run_command
from stc.benchmark.tissues import read_stack
from stc.errors import InputError
from stc.proofreading.corrections import MERGE, Correction

ONE_WORKER = "engine.workers=1"
JOB = ("pixel_size=6", "section_thickness=30", "link=true", ONE_WORKER)
TIMES, FEW = 10, 20  # the larger volume has so many times these sections


def measure(root: Path, folder: str = "ac3", sections: range = range(1, 51)) -> list[dict[str, Any]]:
    if not (root / folder).is_dir():
        raise InputError(f"{root} does not hold {folder}. Check --export.")
    images, ids = read_stack(root / folder, sections)
    with tempfile.TemporaryDirectory() as scratch:

        def timed(run: str, name: str, *options: str) -> dict[str, Any]:
            started, peak = time.perf_counter(), peak_of_command(name, options, cwd=scratch) / 1e6
            return {"run": run, "seconds": time.perf_counter() - started, "peak_mb": peak}

        _write(Path(scratch, "stack.tif"), images.astype(np.uint8))
        rows = [timed("segmenting", "infer", "input=stack.tif", "output=out", *JOB)]
        rows.append(timed("the first export", "export", "out", ONE_WORKER))
        for name, rank in (("of median size", 0.5), ("that is largest", 1.0)):
            rows.append(_merge(Path(scratch, "out"), rank))
            rows.append(timed(f"an export after a merge at the contact {name}", "export", "out", ONE_WORKER))
        # The truth stands in for a result, as segmenting ten times as much would take long.
        part = ids[:FEW].astype(np.uint32)
        for times in (1, TIMES):
            labels = np.concatenate([(part + n * part.max()) * (part > 0) for n in range(times)])
            _write(Path(scratch, "ids.tif"), labels)
            _write(Path(scratch, "map.tif"), (labels == 0) * np.uint8(255))
            given = "input=map.tif", "model=maps-mouse", "segments=ids.tif", f"output=out-{times}"
            run_command("infer", (*given, *JOB), cwd=scratch)
            rows.append(timed(f"an export of {len(labels)} sections", "export", f"out-{times}", ONE_WORKER))
    return rows


def _merge(result: Path, rank: float) -> dict[str, Any]:
    """Merges the pair whose contact has that rank from 0 to 1, and times the largest neuron's surface."""
    with (result / "contacts.csv").open(newline="") as file:
        pairs = sorted(csv.DictReader(file), key=lambda row: float(row["area_um2"]))
    pair = pairs[round(rank * (len(pairs) - 1))]
    session = Session(StoredResult.open(result))
    neurons = {each.id: each for each in session.neurons(0)}
    first, second = (neurons[int(pair[key])].point for key in ("id_a", "id_b"))
    session.proofreader.add(Correction(MERGE, (first,), (second,)))
    largest = max(session.neurons(0), key=lambda each: each.size)
    started = time.perf_counter()
    session.pick(session.place_of(largest.point))
    session.surface()
    session.close()
    return {"run": "the largest neuron's surface", "seconds": time.perf_counter() - started, "peak_mb": ""}


def _write(path: Path, pixels: np.ndarray) -> None:
    tifffile.imwrite(path, pixels, photometric="minisblack")
