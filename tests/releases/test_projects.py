"""Results, models and corrections of drawn data as the release abee032 wrote them.

`expected.npz` has the labels that this release showed for each result, before and after its corrections, and
those that each model gave for the first section. The nets of the stored models are tiny stand-ins.
"""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile

import stc
from stc.cli import infer
from stc.metrics import overlap_scores

PROOFREAD = ["sections", "folder", "linked", "isotropic", "given", "adapted", "taught"]
JOB = "input=stack.tif pixel_size=4 engine.workers=1"
LINK = "link=true section_thickness=30"


@pytest.fixture(autouse=True)
def expected(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("abee032.tar.xz"), tmp_path, filter="data")
    monkeypatch.chdir(tmp_path)
    with np.load("expected.npz") as arrays:
        return dict(arrays)


@pytest.mark.parametrize("name", [*PROOFREAD, "default", "taught-2"])
def test_not_one_voxel_of_a_result_changes(name, expected):
    shutil.rmtree(f"{name}/.stc")
    for _ in range(2):
        np.testing.assert_array_equal(stc.open_result(name).labels, expected[name])


@pytest.mark.parametrize("name", PROOFREAD)
def test_all_its_corrections_can_be_undone(name, expected):
    with stc.open_result(name).edit() as editor:
        assert {"merge", "split", "redraw", "name", "finished"} <= {each.kind for each in editor.history}
        while editor.undo():
            pass
        np.testing.assert_array_equal(editor.labels, expected[f"{name}/before"])


@pytest.mark.parametrize("name", ["linked", "adapted"])
def test_an_export_has_its_labels_and_names(name, expected):
    stc.export_result(name)
    rows = Path(name, "neurons.csv").read_text(encoding="utf-8-sig").splitlines()
    assert len(rows) == len(np.unique(expected[name])) and sum("Dendrite ä" in row for row in rows) == 1


@pytest.mark.parametrize("key", ["borrowing", "borrowing threshold", "adapted/adapted", "taught-2/model"])
def test_a_model_finds_the_neurons_that_it_found(key, expected):
    folder, _, method = key.partition(" ")
    image = tifffile.imread("stack.tif")[0]
    labels = stc.load_model(folder).segment(image, pixel_size=4, method=method or "stc").labels
    assert labels.max() == expected[f"model {key}"].max() > 5
    assert overlap_scores(expected[f"model {key}"], labels)["voi"] < 0.01  # libraries round differently


def test_the_command_of_a_finished_job_does_nothing(command):
    before = Path("default/labels/stack.tif").read_bytes()
    assert "already holds" in command(infer.main, f"{JOB} {LINK} output=default".split()).err
    assert Path("default/labels/stack.tif").read_bytes() == before


def test_the_command_applies_new_corrections_to_its_own_segmentation(command, expected):
    with stc.open_result("default").edit() as editor:
        editor.merge(*editor.question())
        editor.split(*editor.question())
        wanted = np.asarray(editor.labels)
    for _ in range(2):
        Path("default/labels/stack.tif").unlink()
        command(infer.main, f"{JOB} {LINK} output=default".split())
        np.testing.assert_array_equal(tifffile.imread("default/labels/stack.tif"), wanted)
    assert (wanted == expected["default"]).mean() > 0.5
