"""Answers and strokes that teach."""

import json
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
from scipy import ndimage

import stc
from stc.api.previewing import preview
from stc.api.session import Session
from stc.api.stored_result import StoredResult
from stc.arrays.labels import slices_of
from stc.benchmark.simulated_user import User
from stc.cli import infer
from stc.cli.learn import learn_with
from stc.data.synthetic import draw_volume
from stc.fragments.blocks import shapes_of
from stc.fragments.drawing import LINE
from stc.graph.lessons import fit_lesson
from stc.graph.regions import unpacked_points
from stc.metrics import overlap_scores
from stc.models.folder import load_parts, read_info, save_parts
from stc.volume.boxes import whole
from tests.plain import PLAIN
from tests.proofreading.test_editor import all_hold

JOB = "input=maps.tif raw=images.tif model=plain pixel_size=4 engine.workers=1"


@pytest.fixture(scope="module")
def misled():
    """Images, ids, and maps with false lines through all cells. The images do not show those."""
    images, ids = draw_volume(1, 4, (160, 192))
    rows, columns = np.indices(ids.shape[1:])
    false = np.array([((rows + columns * (z - 1.5)) % 70 < 5) for z in range(4)])
    maps = ndimage.gaussian_filter(np.maximum(ids == 0, 0.85 * false), (0, 1, 1)) * 0.8 + 0.03
    return images, ids, maps.astype(np.float32)


@pytest.fixture
def run(command, misled):
    save_parts(replace(load_parts("maps-fly"), stc=PLAIN), Path("plain"))
    tifffile.imwrite("images.tif", misled[0], photometric="minisblack")
    tifffile.imwrite("maps.tif", misled[2], photometric="minisblack")
    return lambda line, status=0: command(infer.main, f"{JOB} {line}".split(), status)


def voi(ids, labels):
    return overlap_scores(slices_of(ids), slices_of(np.asarray(labels)))["voi"]


def answer(editor, ids, count=30):
    user = User(editor, ids)
    for number in range(count):
        if question := editor.question(number % 2):
            user.answer(*question)


def test_answers_mend_sections_where_none_was_asked_in_one_step(run, misled):
    run("output=out")
    ids = misled[1]
    with stc.open_result("out").edit() as editor:
        editor.learn()
        assert not editor.history
        answer(editor, ids)
        before, asked = np.asarray(editor.labels), editor.question(3)
        editor.learn()
        after = np.asarray(editor.labels)
        assert voi(ids[3], after[3]) < 0.6 * voi(ids[3], before[3]) and editor.question(3) != asked
        assert all_hold(after, "out/corrections.json") and editor.history[-1].kind == "learn"
        assert editor.undo() and np.array_equal(editor.labels, before) and editor.redo()
    assert json.loads(Path("out/corrections.json").read_text())["format"] == 3
    np.testing.assert_array_equal(stc.open_result("out").labels, after)
    run("output=again corrections=out/corrections.json")
    np.testing.assert_array_equal(tifffile.imread("again/labels/maps.tif"), after)


@pytest.mark.parametrize("options", ["", "link=true section_thickness=30"])
def test_finished_neurons_and_done_sections_stay(run, misled, options):
    run(f"output=out {options}")
    with stc.open_result("out").edit() as editor:
        answer(editor, misled[1], 16)
        before = np.asarray(editor.labels)
        editor.learn()
        changed = np.argwhere((editor.labels[3] != before[3]) & (before[3] > 0))
        assert len(changed) and editor.undo()
        editor.annotate(point := (3, *changed[len(changed) // 2]), finished=True)
        editor.learn()
        # Where three outlines meet, a pixel of the line may go either way.
        assert ((editor.labels == before[point]) != (before == before[point])).sum() <= 2
        assert editor.undo() and editor.undo()
    session = Session(StoredResult.open(Path("out")))
    session.mark(3)
    session.learn()
    after = np.asarray(stc.open_result("out").labels)
    np.testing.assert_array_equal(after[3], before[3])
    assert all_hold(after, "out/corrections.json")


@pytest.mark.parametrize("options", ["", "link=true section_thickness=30"])
def test_the_largest_changes_of_learning_are_asked_about_first(run, misled, options):
    run(f"output=out {options}")
    with stc.open_result("out").edit() as editor:
        answer(editor, misled[1])
        before = np.asarray(editor.labels)
    session, sizes = Session(StoredResult.open(Path("out"))), []
    session.learn()
    after = np.asarray(stc.open_result("out").labels)
    while "Learning has" in (text := session.ask(0)):
        a, b = session.question.a, session.question.b
        assert (before[a] != before[b]) == (after[a] == after[b]) == ("joined" in text)
        sizes.append(min(((before == before[p]) & (after == after[p])).sum() for p in (a, b)))
        last = a, b
    assert 0 < len(sizes) <= 10 and sizes[0] >= 0.8 * max(sizes)
    assert session.question and (session.question.a, session.question.b) != last


@pytest.mark.parametrize("options", ["", "link=true section_thickness=30"])
def test_a_new_segmentation_keeps_ids_names_and_finished_voxels(run, misled, caplog, options):
    run(f"output=out {options}")
    with stc.open_result("out").edit() as editor:
        answer(editor, misled[1])
        before = np.asarray(editor.labels)
        depth = ndimage.distance_transform_edt(before[3] > 0)
        large = np.argsort(-np.bincount(before[3].ravel())[1:])[:8] + 1
        points = [(3, *ndimage.maximum_position(depth, before[3], neuron)) for neuron in large]
        for point in points[:4]:
            editor.annotate(point, name=f"n{before[point]}", finished=True)
    learn_with(Session(StoredResult.open(Path("out"))), ["engine.workers=1"])
    after = np.asarray(stc.open_result("out-2").labels)
    np.testing.assert_array_equal(after, tifffile.imread("out-2/labels/maps.tif"))
    for neuron in large[:4]:
        np.testing.assert_array_equal(after == neuron, before == neuron)
    assert (after != before).any() and all_hold(after, "out-2/corrections.json")
    for neuron in {*np.unique(after).tolist()} - {0}:
        assert neuron > before.max() or (before[after == neuron] == neuron).any()
    assert (after == before)[(after > 0) & (before > 0)].mean() > 0.6
    notes = Session(StoredResult.open(Path("out-2"))).proofreader.notes(3)
    assert {n: (each.name, each.finished) for n, each in notes.items()} == {
        n: (f"n{n}", True) for n in large[:4]
    }
    assert not any(f"n{neuron}" in caplog.text for neuron in large[:4])


def test_a_model_carries_the_answers_to_the_next_stack(run, misled):
    run("output=out sections=1-2")
    with stc.open_result("out").edit() as editor:
        answer(editor, misled[1][:2])
    said = learn_with(Session(StoredResult.open(Path("out"))))
    assert "has learnt from" in said.verdict and read_info("out-2/model")["answers"] > 20
    old, new = (
        voi(misled[1][3], stc.load_model(model).segment(misled[2][3], raw=misled[0][3], pixel_size=4).labels)
        for model in ("plain", "out-2/model")
    )
    assert new < 0.6 * old


@pytest.mark.parametrize("apart", [[True] * 40, [False] * 40, [True, False] * 20])
def test_no_answers_make_a_lesson_diverge(apart):
    features = {"within": np.ones(40), "within/huge": np.where(apart, 1e4, -1e4) + np.arange(40.0)}
    lesson = dict(fit_lesson(features, np.full(40, 6.0), np.array(apart), features, 1.0).weights)
    assert abs(sum(lesson.get(name, 0) * values for name, values in features.items())).max() < 15


def test_the_point_of_a_fragment_keeps_off_a_faint_membrane():
    fragments, probabilities = np.repeat([[1, LINE, 2]], [10, 1, 10], 1).repeat(41, 0), np.zeros((41, 21))
    probabilities[:, 9:12] = 0.4
    _, x, depth = unpacked_points(shapes_of(fragments, 2, probabilities, whole((41, 21)))["max_inner"])
    assert (abs(x - 10) >= 5).all() and (depth == 5).all()


def test_a_preview_shows_what_strokes_teach_and_changes_nothing(command, misled, monkeypatch):
    images, ids, _ = misled
    tifffile.imwrite("images.tif", images[:2], photometric="minisblack")
    command(
        infer.main,
        [
            "input=images.tif",
            "pixel_size=4",
            "output=out",
            "engine.workers=1",
        ],
    )
    monkeypatch.setattr("stc.training.fine_tuning.PREVIEW_STEPS", 6)
    session = Session(StoredResult.open(Path("out")))
    with pytest.raises(stc.InputError, match="Paint both"):
        preview(session, (1, 0, 0))
    inside = ndimage.distance_transform_edt(ids[0] > 0) > 6
    for tool, mask in (("membrane", ids[0] == 0), ("interior", inside)):
        for point in np.argwhere(mask)[::150]:
            session.gesture(tool, [(0, *point)])
    found, result = preview(session, (1, 80, 90)), stc.open_result("out")
    assert found.corner == (1, 0, 0) and voi(ids[1], found.labels) < 0.5
    assert abs(found.probabilities - result.probabilities[1]).mean() > 0.005
    assert found.probabilities[ids[1] == 0].mean() > found.probabilities[ids[1] > 0].mean() + 0.5
    np.testing.assert_array_equal(result.labels, tifffile.imread("out/labels/images.tif"))
