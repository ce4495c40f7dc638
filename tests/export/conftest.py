import csv
from pathlib import Path

import numpy as np
import pytest

from stc.cli import export, infer
from tests import forms
from tests.solids import capsule, points_of

VOXEL, ORIGIN = (40, 8, 8), (400, 1600, -800)
ROD, BALL, OTHER, BLOCKS = 2**40 + 1, 5, 9, (20, 21)


@pytest.fixture(scope="session")
def solids():
    """A slanted rod, two balls, and two blocks on a border that touch across a membrane."""
    points, labels = points_of((800, 1040, 1200), VOXEL), np.zeros((20, 130, 150), np.uint64)
    labels[capsule(points, (130, 130, 130), (650, 400, 1050), 80)] = ROD
    labels[capsule(points, (400, 760, 250), (400, 760, 250), 200)] = BALL
    labels[capsule(points, (150, 800, 600), (150, 800, 600), 90)] = OTHER
    labels[10:, 90:, 100:124], labels[10:, 90:, 126:] = BLOCKS
    return labels


@pytest.fixture
def result(command, solids):
    """The folder `out`, with the solids as its neurons."""
    forms.placed_zarr([*VOXEL], [*ORIGIN])(Path(), np.where(solids > 0, 0.05, 0.95).astype(np.float32))
    np.save("ids.npy", solids)
    command(
        infer.main,
        ["input=s.zarr", "model=maps-fly", "segments=ids.npy", "link=true", "output=out", "engine.workers=1"],
    )
    return Path("out")


@pytest.fixture
def run(command):
    return lambda line="", status=0: command(export.main, f"out engine.workers=1 {line}".split(), status)


def table(path):
    with Path(path).open(newline="", encoding="utf-8") as file:
        return [*csv.DictReader(file)]


def stamps(folder):
    """When each output was written."""
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {
        path.relative_to(folder).as_posix(): path.stat().st_mtime_ns
        for path in files
        if not {".stc", "project"} & {*path.parts}
    }
