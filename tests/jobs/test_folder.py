"""Resuming, refusing and overwriting."""

import errno
import json
import os
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import zarr
from filelock import FileLock
from scipy.ndimage import gaussian_filter

import stc
from stc.data.synthetic import draw_volume
from stc.models.parts import ModelParts
from stc.pipeline import measuring

JOB = "input=in classifier=maps method=threshold output=out"


@pytest.fixture(autouse=True)
def two_maps(save, drawn):
    save("in/a.tif", drawn[2][0])
    save("in/b.tif", drawn[2][1])


@pytest.fixture
def solved(monkeypatch):
    """The tiles that are solved, in turn."""
    seen, fragment = [], measuring.fragment

    def record(work, z, section, tile, *rest):
        seconds = fragment(work, z, section, tile, *rest)
        seen.append((section.stack.stem, section.z, tile))
        return seconds

    monkeypatch.setattr(measuring, "fragment", record)
    return seen


def test_the_same_job_does_only_what_is_missing(infer, save, drawn, solved, results, summary):
    infer(JOB)
    first = results(Path("out"))
    assert "already holds" in infer(JOB).err and len(solved) == 2
    Path("out/labels/b.tif").unlink()
    infer(JOB)
    assert results(Path("out")) == first and len(solved) == 2
    save("in/0.tif", drawn[2][2])
    infer(JOB)
    assert solved[2:] == [("0", 0, 0)]
    assert [(row["stem"], row["section"]) for row in summary()["sections"]] == [("0", 1), ("a", 2), ("b", 3)]
    infer(f"{JOB} overwrite=true")
    assert len(solved) == 6


def test_a_finished_job_needs_neither_its_scratch_nor_its_version(infer, solved, results, monkeypatch):
    infer(JOB)
    first = results(Path("out"))
    shutil.rmtree("out/.stc")
    assert "already holds" in infer(JOB).err
    version = stc.__version__
    for name, module in [*sys.modules.items()]:
        if name.partition(".")[0] == "stc" and getattr(module, "__version__", None) == version:
            monkeypatch.setattr(module, "__version__", "99.0")
    assert "already holds" in infer(JOB).err
    assert len(solved) == 2 and results(Path("out")) == first


@pytest.mark.parametrize("link", ["false", "true"])
@pytest.mark.parametrize("has_scratch", [True, False])
def test_another_bias_repeats_only_the_solve(infer, save, results, monkeypatch, link, has_scratch):
    images = draw_volume(0, 2, (96, 144))[0]
    save(
        "s.tif", images + 400 * gaussian_filter(np.random.default_rng(0).normal(size=images.shape), (0, 2, 2))
    )
    job = f"input=s.tif model=cnn-fly pixel_size=4 section_thickness=30 tile=80 halo=16 link={link}"
    infer(f"{job} output=fresh bias=0.45")
    infer(f"{job} output=out")
    assert Path("out/labels/s.tif").read_bytes() != Path("fresh/labels/s.tif").read_bytes()
    if not has_scratch:
        shutil.rmtree("out/.stc")
    for owner, name in [(ModelParts, "predict"), (measuring, "fragment"), (measuring, "link")]:
        monkeypatch.setattr(owner, name, lambda *_, name=name: pytest.fail(f"{name} was called"))
    infer(f"{job} output=out bias=0.45 overwrite=true")
    assert results(Path("out")) == results(Path("fresh"))


def test_a_mended_file_joins_the_others(infer, save, drawn, solved, summary):
    Path("in/c.tif").write_text("no image")
    infer(JOB, status=1)
    infer(JOB, status=1)
    save("in/c.tif", drawn[2][2])
    infer(JOB)
    assert [stem for stem, *_ in solved] == ["a", "b", "c"] and summary()["errors"] == []


def test_another_job_is_refused_and_changes_nothing(infer, save, drawn, results):
    infer(JOB)
    before = results(Path("out"))
    for change, cause in [("bias=0.1", "bias"), ("model=cnn", "model"), ("input=in/a.tif", "results for b")]:
        message = infer(f"{JOB} {change}", status=2).err
        assert cause in message and "overwrite=true" in message
    save("in/b.tif", drawn[2][2])
    assert "results for b" in infer(JOB, status=2).err
    assert results(Path("out")) == before


def test_overwrite_removes_our_results_and_nothing_else(infer, results):
    infer(JOB)
    for name in ("out/notes.txt", "out/labels/mine.tif", "precious"):
        Path(name).write_text("mine")
    record = json.loads(Path("out/project/job.json").read_text())
    record["files"]["a"]["outputs"]["probabilities"] = "../../precious"
    Path("out/project/job.json").write_text(json.dumps(record))
    infer(f"{JOB} input=in/b.tif overwrite=true")
    images = {name for name in results(Path("out")) if name.endswith((".tif", ".txt"))}
    assert images == {"notes.txt", "labels/mine.tif", "labels/b.tif", "membranes/b.tif"}
    assert Path("precious").exists()


def test_files_that_we_did_not_write_are_safe(infer, save, drawn):
    save("out/labels/a.tif", drawn[1][0].astype("uint16"))
    before = Path("out/labels/a.tif").read_bytes()
    assert "labels/a.tif" in infer(JOB, status=2).err
    assert "is an input" in infer(f"{JOB} truth=out/labels overwrite=true", status=2).err
    assert Path("out/labels/a.tif").read_bytes() == before


def test_a_model_that_does_not_load_costs_no_old_result(infer, results):
    infer(JOB)
    before = results(Path("out"))
    assert "abacus" in infer(f"{JOB} device=abacus overwrite=true", status=2).err
    assert results(Path("out")) == before


def test_two_jobs_cannot_write_one_folder(infer):
    with FileLock("out/.stc/lock"):
        assert "Another job" in infer(f"{JOB} overwrite=true", status=2).err


def test_without_output_each_job_has_its_own_folder(infer, solved):
    for change in ("", "bias=0.1", ""):
        infer(f"input=in/a.tif classifier=maps method=threshold {change}")
    assert len(solved) == len(list(Path("outputs").glob("a-*/labels/a.tif"))) == 2


def test_a_disk_that_fills_at_any_moment_loses_nothing(infer, drawn, solved, results, monkeypatch):
    Path("in/b.tif").unlink()
    zarr.save_array("in/b.zarr", drawn[2][:2, :90, :130])
    monkeypatch.setattr("stc.export.series.sample", lambda count: [])
    monkeypatch.setattr("stc.export.report.html.sample", lambda count: [])
    job = f"{JOB} tile=80 halo=16"
    infer(f"{job} output=whole")
    expected, tiles, room, replace = results(Path("whole")), sorted(solved), [0], os.replace
    solved.clear()

    def fill_up(*paths, **options):
        room[0] -= 1
        if room[0] < 0:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        replace(*paths, **options)

    monkeypatch.setattr(os, "replace", fill_up)
    for room[0] in (0, 3, 4, 4, 4, 4, 4, 7):
        assert "No space left" in infer(job, status=2).err
        assert results(Path("out")).items() <= expected.items()
    room[0] = 1000
    infer(job)
    assert results(Path("out")) == expected and sorted(solved) == tiles
