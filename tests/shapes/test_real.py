"""Measures true neurons, whose numbers must not depend on a lost section or on where the stack ends."""

import csv
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile

from stc.benchmark.tissues import read_stack
from stc.cli import infer
from stc.shapes.bridging import bridge
from stc.shapes.meshes import mesh_of
from stc.shapes.runs import runs_of
from stc.shapes.skeletons import skeleton_of
from stc.shapes.solids import Solid

pytestmark = pytest.mark.slow


def true_ids(stack, sections):
    folder = Path(os.environ.get("STC_DATA", ""), stack)
    if not folder.is_dir():
        pytest.skip(f"needs {stack} in $STC_DATA")
    return read_stack(folder, sections)[1].astype(np.int32)


def totals(ids):
    """The volume, surface and cable of all neurons."""
    (labels, runs), sums = runs_of(ids, (0, 0, 0), ids.shape), np.zeros(3)
    for neuron in np.unique(labels):
        mesh = mesh_of(solid := Solid(runs[labels == neuron], ids.shape, (30, 6, 6)).filled())
        sums += solid.volume / 1e9, mesh.area / 1e6, skeleton_of(solid, mesh).cable / 1e3
    return sums


def test_the_sums_of_ac3_outlast_a_blank_section_and_a_cut():
    ids = true_ids("ac3", range(1, 51))
    whole, halves = totals(ids), totals(ids[:25]) + totals(ids[25:])
    ids[24] = 0
    bridge(ids, np.broadcast_to(np.arange(50)[:, None, None] == 24, ids.shape), range(50), 6, 5)
    blank = totals(ids)
    print(f"volume, surface and cable {whole}; with a blank section {blank / whole}; cut {halves / whole}")
    assert blank == pytest.approx(whole, rel=0.05) and halves == pytest.approx(whole, rel=0.1)


def test_perfect_affinities_of_fib_give_the_true_volumes(command):
    ids = true_ids("fib", range(211, 251))
    same = [np.diff(ids, axis=axis, prepend=ids.take([0], axis)) == 0 for axis in range(3)]
    np.save("s.npy", np.stack(same).astype(np.float32))
    line = "input=s.npy classifier=affinities link=true pixel_size=10 section_thickness=10 output=out"
    command(infer.main, [*line.split(), "engine.workers=1"])
    labels, sizes = tifffile.imread("out/labels/s.tif"), np.bincount(ids.ravel())
    rows = [*csv.DictReader(Path("out/neurons.csv").read_text().splitlines())]
    true = [sizes[np.bincount(ids[labels == int(row["id"])]).argmax()] for row in rows]
    ratios = np.array([float(row["volume_um3"]) * 1e6 for row in rows]) / true
    print(f"of {len(rows)} neurons, the median has {np.median(ratios):.3f} of its true volume")
    assert np.median(ratios) == pytest.approx(1, abs=0.03)
