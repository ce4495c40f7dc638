"""A result's project describes it, so that no export is needed to open it."""

import shutil
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import tifffile

import stc
from stc.project.settings import NO_SETTINGS, settings_of


@pytest.mark.parametrize("classifier", ["cnn", "forest"])  # a forest's map is redrawn before it is cut
def test_all_exports_can_be_deleted_or_spoilt(classifier, infer, save, drawn, summary):
    save("s.tif", drawn[0])
    infer(f"input=s.tif classifier={classifier} pixel_size=4 link=true section_thickness=30 output=out")
    exported = tifffile.imread("out/probabilities/s.tif")
    tifffile.imwrite("out/probabilities/s.tif", 1 - exported, photometric="minisblack")
    first, described = stc.open_result("out"), summary()
    labels, maps, table = (
        np.asarray(first.labels),
        np.asarray(first.probabilities),
        Path("out/segments.csv").read_bytes(),
    )
    for path in Path("out").iterdir():
        if path.name != "project":
            shutil.rmtree(path) if path.is_dir() else path.unlink()
    Path("out/summary.json").write_text("{}")
    result = stc.open_result("out")
    np.testing.assert_array_equal(result.labels, labels)
    assert np.array_equal(result.confidence, first.confidence) and result.seconds == first.seconds
    assert np.array_equal(result.probabilities, maps) and abs(maps - exported).max() <= 0.51 / 255
    stc.export_result("out")
    assert summary() == described and Path("out/segments.csv").read_bytes() == table


def test_each_option_is_explained_and_counts_for_a_job_unless_it_is_exempt():
    names = [each.name for each in fields(stc.Config)]
    assert all(f"    {name}: " in stc.Config.__doc__ for name in names)
    config = stc.Config(method="paper", gap=0, link=True, block=8, input="x", engine={})
    assert stc.Config.from_options(config.options) == config and {*NO_SETTINGS} <= {*names}
    assert settings_of(config) == {"method": "paper", "gap": 0, "link": True, "block": 8}
    assert settings_of(stc.Config(block=8, bias=0)) == {}


def test_a_job_that_replaces_another_and_is_killed_resumes_as_itself(infer, save, drawn, monkeypatch):
    save("s.tif", drawn[2][0])
    job = "input=s.tif model=maps-fly pixel_size=4"
    infer(f"{job} output=out")
    infer(f"{job} bias=-0.5 output=fresh")
    first, wanted = (np.asarray(stc.open_result(name).labels) for name in ("out", "fresh"))
    with monkeypatch.context() as patch:
        patch.setattr("stc.jobs.job._work", lambda *_: Path("no/such/file").touch())
        infer(f"{job} bias=-0.5 output=out overwrite=true", 2)
    infer(f"{job} bias=-0.5 output=out")
    assert np.array_equal(stc.open_result("out").labels, wanted) and not np.array_equal(first, wanted)


@pytest.mark.parametrize("name", ["cnn", "forest"])
def test_a_project_in_memory_gives_its_map_too(name, drawn):
    """That of an earlier release's result lies in memory if its folder is read-only."""
    result = stc.load_model(name).segment(drawn[0][0], pixel_size=4)
    project, _ = result.edit()._proofreader.places[0]
    found = project.probabilities(0, np.s_[0 : project.shape[1], 0 : project.shape[2]])
    assert abs(found - result.probabilities).max() <= 0.51 / 255
