"""The numbers of neurons.csv where sections are lost, the tissue ends, or stc has drawn the lines itself."""

from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy.spatial import KDTree

from stc.cli import infer
from stc.data.synthetic import draw_section
from stc.export import precomputed
from tests.export.conftest import table
from tests.solids import points_of, tube

RADIUS, LENGTH = 100, 600 / 0.8  # of a tube that crosses twenty sections at a slant
SIZES = "pixel_size=10 section_thickness=30"


@pytest.fixture
def ids():
    return tube(
        points_of((600, 400, 900), (30, 10, 10)), (285, 200, 450), (0.8, 0, 0.6), RADIUS, np.inf
    ).astype(np.uint8)


@pytest.fixture
def segment(command):
    def run(line, **arrays):
        for name, array in arrays.items():
            tifffile.imwrite(f"{name}.tif", array, photometric="minisblack")
        return command(infer.main, f"{line} link=true output=out engine.workers=1".split())

    return run


def given(segment, ids, line=SIZES, **more):
    outline = np.where(ids > 0, 10, 240).astype(np.uint8)
    return segment(f"input=s.tif segments=ids.tif model=maps-mouse {line}", s=outline, ids=ids, **more)


def assert_is_the_tube(length=LENGTH):
    row = table("out/neurons.csv")[0]
    assert float(row["volume_um3"]) * 1e9 == pytest.approx(np.pi * RADIUS**2 * length, rel=0.03)
    assert float(row["surface_um2"]) * 1e6 == pytest.approx(2 * np.pi * RADIUS * length, rel=0.06)
    assert float(row["cable_um"]) * 1e3 == pytest.approx(length, rel=0.1)
    assert (np.loadtxt("out/skeletons/s/1.swc")[:, -1] == -1).sum() == 1 and row["touches_border"] == "true"


@pytest.mark.parametrize("loss", ["blank", "not taken", "foreign", "masked"])
def test_a_tube_is_measured_across_what_is_lost(segment, run, ids, monkeypatch, loss):
    """Section 17 is the first of a block."""
    monkeypatch.setattr(precomputed, "BLOCK", (16, 64, 64))
    monkeypatch.setattr(precomputed, "CHUNK", 64)
    line, mask = SIZES, np.ones_like(ids)
    if loss == "not taken":
        line += " sections=1,3,5,7,9,12,15,18,20"
    elif loss == "masked":
        mask[15:17, :20], line = 0, f"{line} mask=mask.tif"
    else:
        mask[[4, 15, 16]] = 0
    ids[mask == 0] = 0
    if loss == "foreign":
        ids[4, 10:30, 10:50] = 2
    given(segment, ids, line, mask=mask)
    if loss in ("blank", "not taken"):
        volume = float(table("out/neurons.csv")[0]["volume_um3"]) * 1e9
        assert volume == pytest.approx(np.pi * RADIUS**2 * LENGTH, rel=0.03)
    run()
    assert_is_the_tube()
    assert len([*Path("out/meshes/s").iterdir()]) == ids.max()


def test_tissue_that_ends_on_a_mask_is_cut_there(segment, run, ids):
    mask = np.ones_like(ids)
    mask[:3], mask[16:], ids[:3], ids[16:] = 0, 0, 0, 0
    given(segment, ids, f"{SIZES} mask=mask.tif", mask=mask)
    run()
    assert_is_the_tube(LENGTH * 13 / 20)


def test_a_neuron_that_ends_on_padding_touches_the_border(segment, run):
    image, ids = np.zeros((2, 3, 128, 128), np.uint8)
    image[:, :, :100] = draw_section(0, (128, 100))[0].clip(1)
    ids[1, 20:40, 60:100], ids[1, 70:90, 50:90] = 1, 2
    segment(f"input=s.tif segments=ids.tif model=cnn-mouse {SIZES}", s=image, ids=ids)
    run("neurons=2")
    assert [row["touches_border"] for row in table("out/neurons.csv")] == ["true", "false"]


def test_an_unknown_voxel_size_is_asked_for(segment, run, ids):
    given(segment, ids[:4], "pixel_size=10")
    assert "again with section_thickness= and" in run().err
    (row,) = table("out/neurons.csv")
    assert not (
        row["volume_um3"] or row["cable_um"] or [*Path("out").rglob("*.ply"), *Path("out").rglob("*.swc")]
    )


def test_neurons_that_touch_share_the_line_that_is_drawn_between_them(segment, run):
    places = np.moveaxis(np.indices((24, 48, 48)), 0, -1)
    ids = (
        KDTree(
            places[6::12, 8::16, 8::16].reshape(-1, 3) + np.random.default_rng(0).uniform(-3, 3, (18, 3))
        ).query(places)[1]
        + 1
    )
    np.save(
        "s.npy",
        np.stack([np.diff(ids, axis=a, prepend=ids.take([0], a)) == 0 for a in range(3)]).astype(np.float32),
    )
    segment("input=s.npy classifier=affinities pixel_size=10 section_thickness=10")
    drawn = np.count_nonzero(tifffile.imread("out/labels/s.tif"))
    for _ in ("before an export", "after it"):
        volume = sum(float(row["volume_um3"]) for row in table("out/neurons.csv"))
        assert drawn < 0.95 * ids.size and volume * 1e6 == pytest.approx(ids.size, rel=0.005)
        run()
