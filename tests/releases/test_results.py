"""Results of drawn data as the releases wrote them: first-* by 7e607a7, and the others by 5afb5b5."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

import stc
import stc.metrics
from stc.cli import infer

JOB = "input=maps.tif model=maps-fly pixel_size=4 engine.workers=1"
LINK = "link=true section_thickness=30"


@pytest.fixture(autouse=True)
def unpacked(tmp_path, monkeypatch):
    shutil.unpack_archive(Path(__file__).with_name("results.zip"), tmp_path)
    monkeypatch.chdir(tmp_path)


def files(folder):
    own = (p for p in Path(folder).rglob("*") if p.is_file() and not {".stc", "project"} & {*p.parts})
    return {path: path.read_bytes() for path in own}


def holds(labels, correction):
    a, b = labels[correction.a[0]], labels[correction.b[0]]
    return a and b and (a == b) == (correction.kind == "merge")


@pytest.mark.parametrize("is_bare", [False, True])
@pytest.mark.parametrize("name", ["first-image", "first-maps", "sections", "linked", "corrected"])
def test_it_opens_with_its_labels_and_takes_corrections(name, is_bare):
    if is_bare:
        shutil.rmtree(f"{name}/.stc")
        for path in [*Path(name).glob("*.csv"), Path("maps.tif"), Path("image.tif")]:
            path.unlink()
    before, stored = files(name), tifffile.imread(next(Path(name, "labels").iterdir()))
    result = stc.open_result(name)
    np.testing.assert_array_equal(result.labels, stored)
    assert files(name) == before and result.status in ("optimal", "within_gap") and stored.max() > 10
    with result.edit() as editor:
        places = np.argwhere(stored == np.bincount(stored.ravel())[1:].argmax() + 1)
        editor.split(places[0], places[-1])
        assert holds(editor.labels, editor.history[-1]) and editor.question()
        changed = np.asarray(editor.labels)
    with stc.open_result(name).edit() as again:
        np.testing.assert_array_equal(again.labels, changed)
        assert again.undo() and np.array_equal(again.labels, stored)


def test_its_corrections_hold_as_they_did():
    editor, saved = stc.open_result("proofread").edit(), tifffile.imread("proofread/proofread/maps.tif")
    assert [each.kind for each in editor.history] == ["split", "merge", "membrane", "done"]
    assert all(holds(editor.labels, each) for each in editor.history[:2])
    assert stc.metrics.volume_scores(saved, np.asarray(editor.labels))["voi_3d"] < 0.1
    while editor.undo():
        pass
    np.testing.assert_array_equal(editor.labels, zarr.open_array("proofread/labels/maps.zarr/0")[:])
    assert not np.array_equal(editor.labels, saved)


def test_one_that_was_made_with_a_file_of_corrections_takes_a_copy():
    given = Path("corrections.json").read_bytes()
    editor = stc.open_result("corrected").edit()
    assert len(editor.history) == 4 and editor.undo() and Path("corrections.json").read_bytes() == given
    assert len(stc.open_result("corrected").edit().history) == 3


@pytest.mark.parametrize(
    ("name", "options"),
    [("sections", ""), ("linked", LINK), ("corrected", f"{LINK} corrections=corrections.json")],
)
def test_the_same_command_does_nothing(name, options, command):
    before = files(name)
    assert "already holds" in command(infer.main, f"{JOB} {options} output={name}".split()).err
    assert files(name) == before


def test_a_file_that_is_added_changes_no_label_of_the_others(command):
    Path("in").mkdir()
    shutil.copy2("maps.tif", "in")
    shutil.copy("maps.tif", "in/other.tif")
    before = Path("sections/labels/maps.tif").read_bytes()
    for _ in range(2):
        Path("sections/labels/other.tif").unlink(missing_ok=True)
        command(infer.main, f"{JOB} input=in output=sections".split())
        assert Path("sections/labels/maps.tif").read_bytes() == before
    for name in ("maps.tif", "other.tif"):
        np.testing.assert_array_equal(
            stc.open_result("sections", name).labels, tifffile.imread(f"sections/labels/{name}")
        )
    assert len(Path("sections/segments.csv").read_text().splitlines()) > 100


def test_a_missing_output_is_written_from_the_labels_that_are_there_with_the_corrections(command):
    before, line = files("linked"), f"{JOB} {LINK} output=linked".split()
    for name in ("report.html", "membranes/maps.tif"):
        Path("linked", name).unlink()
    command(infer.main, line)
    for name in ("labels/maps.tif", "membranes/maps.tif", "neurons.csv"):
        assert Path("linked", name).read_bytes() == before[Path("linked", name)]
    shutil.copy("corrections.json", "linked")
    Path("linked/report.html").unlink()
    command(infer.main, line)
    np.testing.assert_array_equal(tifffile.imread("linked/labels/maps.tif"), stc.open_result("linked").labels)
    assert Path("linked/labels/maps.tif").read_bytes() != before[Path("linked/labels/maps.tif")]
