"""`open_result` and its editor: a user's work is never lost."""

import json
import pickle
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import stc
from stc.api import learning
from stc.api.session import Session
from stc.api.stored_result import StoredResult
from stc.cli import export, infer
from stc.fragments.drawing import LINE
from stc.volume.boxes import box_at
from tests.proofreading.test_editor import JOB, all_hold, mistakes

LINK = "link=true section_thickness=30"
ISOTROPIC = "link=true pixel_size=10 section_thickness=10"


@pytest.fixture
def run(command, flawed):
    tifffile.imwrite("maps.tif", flawed[2], photometric="minisblack")
    return lambda line, status=0: command(infer.main, f"{JOB} {line}".split(), status)


@pytest.fixture
def proofread(run, flawed):
    """Makes a result, mends a merge and a split in it, and returns the corrected labels."""

    def make(options="", folder="out", status=0):
        run(f"{options} output={folder}", status)
        with stc.open_result(folder).edit() as editor:
            same, different = mistakes(np.asarray(editor.labels), flawed[1])
            editor.split(*different)
            editor.merge(*same)
            return np.asarray(editor.labels)

    return make


def test_a_result_is_read_on_demand_from_its_project_alone(run, flawed):
    run(f"{LINK} output=out")
    labels, expected = tifffile.imread("out/labels/maps.tif"), stc.open_result("out")
    np.testing.assert_allclose(expected.probabilities, flawed[2], atol=1e-4)
    for path in ("out/.stc", "out/labels", "out/membranes"):
        shutil.rmtree(path)
    for path in ("maps.tif", "out/segments.csv", "out/neurons.csv"):
        Path(path).unlink()
    result = stc.open_result(Path("out").rename("moved"))
    assert (result.status, result.gap, result.model, result.confidence.shape) == (
        "optimal",
        0,
        "maps-fly",
        (3,),
    )
    for key in (1, (-1, 5, 7), np.s_[1:, 20:90:3, ::-2], np.s_[..., 4], labels > 3):
        np.testing.assert_array_equal(result.labels[key], labels[key].astype(np.uint32), strict=True)
    assert result.labels.max() == labels.max() and (result.membranes == (result.labels == 0)).all()
    editor, places = result.edit(), np.argwhere(labels == 1)
    editor.split(places[0], places[-1])
    assert {*np.unique(editor.labels).tolist()} - {*np.unique(labels).tolist()} == {labels.max() + 1}
    assert (result.labels == labels).all() and (stc.open_result("moved").labels == editor.labels).all()


def test_points_count_along_the_result_and_file_chooses_the_stack(run, flawed):
    Path("in").mkdir()
    for name in "ab":
        shutil.copy("maps.tif", f"in/{name}.tif")
    run("input=in sections=3,5-6 output=out")
    editor = stc.open_result("out", file="b.tif").edit()
    same, _ = mistakes(np.asarray(editor.labels), flawed[1])
    editor.merge(*same)
    assert editor.labels.shape == (2, 128, 160) and editor.history[0].a == (same[0],) and same[0][0] == 1
    assert json.loads(Path("out/corrections.json").read_text())["corrections"][0]["a"][0][0] == 5
    with pytest.raises(stc.InputError, match=r"no result for c\.tif"):
        stc.open_result("out", file="c.tif")


def test_any_correction_can_be_taken_back(proofread):
    both = proofread(LINK)
    editor = stc.open_result("out").edit()
    split, merge = editor.history
    editor.remove(0)
    labels = editor.labels
    assert editor.history == [merge] and labels[merge.a[0]] == labels[merge.b[0]]
    assert labels[split.a[0]] == labels[split.b[0]]
    assert editor.undo() and editor.history == [split, merge] and (editor.labels == both).all()
    with pytest.raises(stc.InputError, match="no correction 2"):
        editor.remove(2)


def test_a_second_editor_is_read_only_until_the_first_is_gone(proofread, run, caplog):
    proofread()
    first, second, window = (
        stc.open_result("out").edit(),
        stc.open_result("out").edit(),
        Session(StoredResult.open(Path("out"))),
    )
    assert "read-only" in caplog.text and "read-only" in window.notice
    for action in (second.undo, lambda: second.save("out/corrections.json"), window.save):
        with pytest.raises(stc.InputError, match="read-only"):
            action()
    assert "open in an editor" in run("output=out overwrite=true", 2).err
    assert first.undo() and len(second.history) == 2
    del first
    with pytest.raises(stc.InputError, match="changed by another program"):
        window.save()
    assert stc.open_result("out").edit().undo() and not Path("out/proofread").exists()


def test_a_result_holds_its_own_corrections(proofread, run):
    corrected = proofread()
    given = Path(shutil.copy("out/corrections.json", "x.json")).read_bytes()
    run("corrections=x.json output=made")
    editor = stc.open_result(shutil.copytree("made", "copy")).edit()
    assert editor.undo() and editor.undo() and (editor.labels == tifffile.imread("out/labels/maps.tif")).all()
    assert Path("x.json").read_bytes() == given
    Path("x.json").unlink()
    np.testing.assert_array_equal(stc.open_result("made").labels, corrected)


def test_overwriting_applies_the_corrections_and_never_replaces_them(proofread, run, flawed):
    corrected, kept = proofread(), Path("out/corrections.json").read_bytes()
    assert "2 of its merges and splits are applied" in run("output=out").err
    np.testing.assert_array_equal(tifffile.imread("out/labels/maps.tif"), corrected)
    assert "already holds" in run("output=out").err and Path("out/corrections.json").read_bytes() == kept
    assert "2 of its merges and splits are applied" in run("output=out overwrite=true").err
    np.testing.assert_array_equal(tifffile.imread("out/labels/maps.tif"), corrected)
    run("output=out overwrite=true bias=0.3")
    assert all_hold(tifffile.imread("out/labels/maps.tif"), "out/corrections.json")
    with stc.open_result(shutil.copytree("out", "other")).edit() as editor:
        editor.remove(0)
        editor.merge((0, 9, 9), (0, 9, 99))
    assert "would be lost" in run("output=out overwrite=true corrections=other/corrections.json", 2).err
    tifffile.imwrite("maps.tif", flawed[2][:, ::-1], photometric="minisblack")
    kept = Path("out/corrections.json").read_bytes()
    assert "is for another image" in run("output=out overwrite=true", 2).err
    assert Path("out/corrections.json").read_bytes() == kept
    np.testing.assert_array_equal(stc.open_result("out").labels, tifffile.imread("out/labels/maps.tif"))


def test_learning_passes_over_a_folder_with_corrections_of_its_own(proofread):
    proofread()
    shutil.copytree("out", "out-2")
    Path("out-2/lessons").mkdir()
    session = Session(StoredResult.open(Path("out")))
    assert stc.open_result("out-2").edit().undo()
    Path("out-2/summary.json").unlink()  # as a rerun that was interrupted leaves it
    assert learning._next_folder(session).name == "out-3"
    Path("out-2/corrections.json").unlink()
    assert learning._next_folder(session).name == "out-2"


@pytest.mark.parametrize("options", [LINK, f"{LINK} format=zarr", ""])
def test_an_unreadable_section_keeps_its_place(proofread, run, flawed, options):
    Path("in").mkdir()
    for z, section in enumerate(flawed[2]):
        tifffile.imwrite(f"in/{z}.tif", section)
    whole = Path("in/1.tif").read_bytes()
    Path("in/1.tif").write_bytes(b"")
    assert proofread(f"input=in {options}", status=1).any((1, 2)).tolist() == [True, False, True]
    Path("in/1.tif").write_bytes(whole)
    assert all_hold(stc.open_result("out").labels, "out/corrections.json")
    run(f"input=in {options} output=out")
    labels = stc.open_result("out").labels
    assert all_hold(labels, "out/corrections.json") and labels[1].any()


def test_notes_stay_a_link_is_followed_and_litter_is_cleared(proofread):
    proofread()
    saved = json.loads(Path("out/corrections.json").read_text())
    saved["note"], saved["corrections"][0]["why"] = "checked twice", {"seen in": [3, 4]}
    Path("kept").mkdir()
    Path("kept/c.json").write_text(json.dumps(saved))
    Path("out/corrections.json").unlink()
    Path("out/corrections.json").symlink_to("../kept/c.json")
    (litter := Path("kept", f"{'0f' * 16}.partial")).write_text("half")
    assert stc.open_result("out").edit().undo()
    assert json.loads(Path("kept/c.json").read_text()) == saved | {"corrections": saved["corrections"][:1]}
    assert Path("out/corrections.json").is_symlink() and not litter.exists()


def test_a_point_or_an_outcome_that_was_changed_by_hand_is_worked_out_anew(proofread):
    corrected, path = proofread(LINK), Path("out/corrections.json")
    saved = json.loads(path.read_text())
    for outcome in saved["corrections"][0]["outcomes"].values():
        outcome["moves"][0][2] = [10**9]
    path.write_text(json.dumps(saved))
    assert ((stc.open_result("out").labels > 0) == (corrected > 0)).all()
    saved["corrections"][1]["b"] = [[saved["corrections"][1]["a"][0][0], 120, 150]]
    path.write_text(json.dumps(saved))
    assert all_hold(stc.open_result("out").labels, path)


def test_two_peoples_files_are_combined_and_conflicts_are_returned(run):
    run(f"{LINK} output=out")
    labels = np.asarray(stc.open_result("out").labels)
    depth = ndimage.distance_transform_edt(labels[0] > 0)
    a, b, c, d = ((0, *ndimage.maximum_position(depth, labels[0], n)) for n in np.unique(labels[0])[1:5])
    with stc.open_result(shutil.copytree("out", "theirs")).edit("Bo") as theirs:
        theirs.merge(a, b)
        theirs.merge(c, d)
        theirs.annotate(a, name="dendrite")
    with stc.open_result("out").edit("Ann") as ours:
        ours.split(a, b)
        ours.annotate(a, name="axon")
        assert [each.kind for each in ours.apply("theirs/corrections.json")] == ["merge", "name"]
        assert ours.labels[c] == ours.labels[d] and ours.labels[a] != ours.labels[b]
    history = stc.open_result("out").edit().history
    assert [each.author for each in history] == ["Ann", "Ann", "Bo"]
    assert abs(datetime.now(UTC) - datetime.fromisoformat(history[0].time)) < timedelta(hours=1)


def test_a_split_between_two_files_changes_nothing(run, flawed):
    Path("in").mkdir()
    for z in range(2):
        tifffile.imwrite(f"in/{z}.tif", flawed[2][z])
    run("input=in output=out")
    with stc.open_result("out").edit() as editor:
        before = np.asarray(editor.labels)
        first, *_, last = np.argwhere(before[1] == 1)
        editor.split((0, *np.argwhere(before[0] == 1)[0]), (1, *first))
        assert (editor.labels == before).all()
        editor.split((1, *first), (1, *last))
    assert stc.open_result("out").labels[1, *first] != stc.open_result("out").labels[1, *last]


def test_a_deleted_export_or_another_input_is_not_taken_for_the_real_one(run, flawed, command):
    tifffile.imwrite("images.tif", flawed[0], photometric="minisblack")
    tifffile.imwrite("other.tif", flawed[0][:, ::-1], photometric="minisblack")
    run("input=images.tif model=cnn-fly output=out")
    maps = tifffile.imread("out/probabilities/images.tif")
    shutil.rmtree("out/probabilities")
    np.testing.assert_allclose(stc.open_result("out").probabilities, maps, atol=1 / 255)
    assert "shows something else" in command(export.main, ["out", "--input", "other.tif"], 2).err


def test_a_damaged_project_is_named(run):
    run("output=out")
    next(Path("out/project").rglob("0-0.npz")).write_bytes(b"PK")
    with pytest.raises(stc.InputError, match=r"0-0\.npz is missing or damaged"):
        stc.open_result("out").labels[0]


def take_a_step(editor, rng, linked):
    """Points are random, or were named before, or lie right beside such a one."""
    named, z = [point for each in editor.history for point in each.points], rng.integers(3)

    def point():
        found = rng.integers((0, 30, 30), (3, 100, 100))
        if named and rng.random() < 0.4:
            found = rng.choice(named) + rng.choice([0, 1]) * rng.integers((0, -2, -2), (1, 3, 3))
        return (found[0] if linked else z, *found[1:])

    names = (
        ["merge"] * 4
        + ["split"] * 4
        + ["remove", "remove", "undo", "redo", "redraw", "note", "learn", "reopen"]
    )
    if (name := rng.choice(names)) == "reopen":
        editor.close()
        return stc.open_result("out").edit(), name, []
    points = [point() for _ in range(rng.choice([2, 2, 4]))]
    try:
        if name in ("merge", "split"):
            getattr(editor, name)(points[0], points[1:])
        elif name == "redraw":
            editor.redraw([points[0], np.add(points[0], (0, 9, -9))], 2)
        elif name == "note":
            editor.annotate(points[0], name=f"n{rng.integers(10**6)}")
        else:
            getattr(editor, name)(*([rng.integers(len(editor.history) or 1)] if name == "remove" else []))
    except stc.InputError as error:
        assert any(cause in str(error) for cause in ("contradicts", "both sides", "history has 0"))
    return editor, name, points


def names_by_id(editor):
    return {
        n: notes.name for z in range(len(editor.labels)) for n, notes in editor._proofreader.notes(z).items()
    }


@pytest.mark.parametrize("options", [LINK, "", f"{LINK} method=threshold tile=64 halo=16", ISOTROPIC])
def test_after_any_steps_all_corrections_hold_and_no_other_neuron_changes(run, options, flawed):
    if options == ISOTROPIC:
        tifffile.imwrite("maps.tif", flawed[2][:, :104, :104].repeat(3, 0), photometric="minisblack")
    run(f"{options} output=out")
    first, every_id = tifffile.imread("out/labels/maps.tif"), set()

    for seed in (857862, 4683):
        rng, editor = np.random.default_rng(seed), stc.open_result("out").edit()
        for _ in range(30):
            before, named = np.asarray(editor.labels), names_by_id(editor)
            editor, step, points = take_a_step(editor, rng, "link" in options)
            labels = np.asarray(editor.labels)
            for each in (each for each in editor.history if each.b):
                a, b = ({labels[point] for point in side} for side in (each.a, each.b))
                assert 0 not in a | b and (len(a | b) == 1 if each.kind == "merge" else not a & b)
            if step in ("merge", "split", "redraw", "note", "reopen"):
                near = {n for z, y, x in points for n in before[z, y - 14 : y + 15, x - 14 : x + 15].ravel()}
                others = (before > 0) & ~np.isin(before, [*near])
                # Where three outlines meet, a pixel of the line may go either way, but no other pixel.
                gained = np.isin(labels, before[others]) & (labels != before)
                changed = np.argwhere(gained | (others & (labels != before)))
                assert len(changed) <= 2 * len(labels) and not (before * labels)[*changed.T].any()
                for z, y, x in changed.tolist():
                    assert editor._proofreader.volume_at(z)[0].fragments(z, box_at((y, x), (1, 1))) == LINE
                assert {n: name for n, name in named.items() if n not in near}.items() <= names_by_id(
                    editor
                ).items()
                assert not every_id & {*np.setdiff1d(labels, before).tolist()}
            if step in ("merge", "split", "redraw", "learn"):
                assert {*" + ".join(named.values()).split(" + ")} == {
                    *" + ".join(names_by_id(editor).values()).split(" + ")
                }
            every_id.update(np.unique(labels).tolist())
        editor.close()
        shutil.rmtree("out/.stc")
        with stc.open_result("out").edit() as fresh:
            assert (fresh.labels == labels).all() and (labels != first).any()
            while fresh.history:
                fresh.remove(-1)
            np.testing.assert_array_equal(fresh.labels, first)


def test_corrections_follow_their_sections_when_a_file_is_added_before_them(proofread, run, flawed):
    Path("in").mkdir()
    shutil.copy("maps.tif", "in/b.tif")
    corrected = proofread("input=in")
    tifffile.imwrite("in/a.tif", flawed[2][0].T)
    assert "2 of its merges and splits are applied" in run("input=in output=out").err
    np.testing.assert_array_equal(tifffile.imread("out/labels/b.tif"), corrected)
    assert len(stc.open_result("out", Path("in/b.tif")).edit().history) == 2


def test_threads_lose_no_step_and_a_closed_editor_takes_none(run):
    run("output=out")
    with stc.open_result("out").edit() as editor, ThreadPoolExecutor(4) as threads:
        list(threads.map(lambda x: editor.merge((0, 9, 9), (0, 70, x)), range(10, 130, 10)))
    assert len(stc.open_result("out").edit().history) == 12
    with pytest.raises(stc.InputError, match="closed"):
        editor.undo()
    for text in ("first", "second"):
        Path("c.json").write_text(text)
        editor.save("c.json")
    assert [Path(name).read_text() for name in ("c.json.bak", "c.json.2.bak")] == ["first", "second"]


def test_a_map_job_over_an_image_job_gives_its_map_and_the_result_pickles(run, flawed):
    tifffile.imwrite("images.tif", flawed[0], photometric="minisblack")
    run("input=images.tif model=cnn-fly output=out")
    run("output=out overwrite=true")
    result = pickle.loads(pickle.dumps(opened := stc.open_result("out")))
    np.testing.assert_allclose(result.probabilities, flawed[2], atol=1e-4)
    assert (result.labels == opened.labels).all() and 5 in opened.labels and 5000 not in opened.labels
