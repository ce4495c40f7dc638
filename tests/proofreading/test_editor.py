"""`Model.edit`, its file, and the jobs that apply it."""

import csv
import io
import json
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from PIL import Image
from scipy import ndimage

import stc
from stc.api import learning
from stc.api.session import Session
from stc.api.stored_result import StoredResult
from stc.arrays.labels import slices_of
from stc.benchmark import proofreading, tables
from stc.benchmark.simulated_user import User, without_rims
from stc.cli import infer, learn
from stc.data import folder
from stc.data.synthetic import draw_section
from stc.io.opening import array_stack
from stc.io.stack import Stack
from stc.metrics import volume_scores
from stc.project.plan import Section
from stc.proofreading.file import CorrectionsFile, fingerprint_of

JOB = "input=maps.tif model=maps-fly pixel_size=4 engine.workers=1"
LINK = {"link": True, "section_thickness": 30}
SHORT = "cnn.steps=8 cnn.crop=48 refiner.steps=8 forest.trees=3 learning.iterations=2 logger=none"


@pytest.fixture
def run(command, flawed):
    for name, pixels in zip(("images", "ids", "maps"), flawed, strict=True):
        tifffile.imwrite(f"{name}.tif", pixels, photometric="minisblack")
    return lambda line, status=0: command(infer.main, line.split(), status)


def edit(maps, **options):
    return stc.load_model("maps-fly").edit(maps, pixel_size=4, axes="zyx"[-maps.ndim :], **options)


def mistakes(labels, ids):
    """Two points that should be joined, and two that should be parted, in the last section."""
    truth = slices_of(ids[-1])
    pairs, counts = np.unique(np.c_[truth.ravel(), labels[-1].ravel()], axis=0, return_counts=True)
    pairs = pairs[(counts > 60) & pairs.all(1)]

    def points(column):
        value = next(v for v in pairs[:, column] if (pairs[:, column] == v).sum() > 1)
        places = (
            np.argwhere((truth == t) & (labels[-1] == s)) for t, s in pairs[pairs[:, column] == value][:2]
        )
        return [(len(labels) - 1, *each[len(each) // 2].tolist()) for each in places]

    return points(0), points(1)


def all_hold(labels, path):
    corrections = CorrectionsFile.read(Path(path)).corrections
    found = [(labels[each.a[0]], labels[each.b[0]], each.kind) for each in corrections if each.b]
    return len(found) > 1 and all(a and b and (a == b) == (kind == "merge") for a, b, kind in found)


@pytest.mark.parametrize("link", [False, True])
def test_a_job_gives_the_editors_labels_and_tables_that_match_them(flawed, run, link):
    _, ids, maps = flawed
    editor = edit(maps, **LINK) if link else edit(maps)
    first = editor.labels
    same, different = mistakes(first, ids)
    editor.split(*different)
    editor.merge(*same)
    editor.save("c.json")
    assert (editor.labels != first).any() and all_hold(editor.labels, "c.json")
    options = f"{JOB} corrections=c.json link={link} section_thickness=30"
    run(f"{options} truth=ids.tif output=out")
    labels = tifffile.imread("out/labels/maps.tif")
    np.testing.assert_array_equal(labels, editor.labels)
    np.testing.assert_array_equal(tifffile.imread("out/membranes/maps.tif") > 0, labels == 0)
    areas = np.zeros((3, labels.max() + 1), int)
    for row in csv.DictReader(Path("out/segments.csv").read_text().splitlines()):
        areas[int(row["section"]) - 1, int(row["id"])] += int(row["area"])
    assert (
        areas[:, 1:] == [np.bincount(page.ravel(), minlength=areas.shape[1])[1:] for page in labels]
    ).all()
    if link:
        summary = json.loads(Path("out/summary.json").read_text())
        assert summary["linking"][0]["neurons"] == len(np.unique(labels)) - 1
        assert summary["scores"]["voi_3d"] == pytest.approx(volume_scores(ids, labels)["voi_3d"], abs=1e-4)

    run(f"{options} bias=0.3 tile=64 halo=16 format=zarr output=other")
    assert all_hold(zarr.open_array("other/labels/maps.zarr/0")[:], "c.json")
    assert "differs in: corrections" in run(f"{options} corrections=null truth=ids.tif output=out", 2).err
    assert editor.undo() and editor.undo() and not editor.undo()
    np.testing.assert_array_equal(editor.labels, first)


def test_the_file_follows_each_change_and_is_taken_up_again(flawed, tmp_path):
    path, section = tmp_path / "new" / "c.json", flawed[2][-1]
    editor = edit(section, corrections=path)
    first = editor.labels
    same, different = ([point[1:] for point in pair] for pair in mistakes(first[None], flawed[1]))
    editor.merge(*same)
    editor.split(*np.array(different) + 0.2)
    again = edit(section, corrections=path)
    np.testing.assert_array_equal(again.labels, editor.labels)
    assert again.undo() and len(json.loads(path.read_text())["corrections"]) == 1
    kept = path.read_bytes()
    with pytest.raises(stc.InputError, match="changed by another program"):
        editor.undo()
    editor.save(path)
    assert path.with_name("c.json.bak").read_bytes() == kept
    again.save(path)
    assert (
        again.undo() and (again.labels == first).all() and again.redo() and again.redo() and not again.redo()
    )
    for point in [(1, 2, 3), "here", (np.nan, 1), ()]:
        with pytest.raises(stc.InputError, match=r"is no point. Give \(y, x\)"):
            again.merge(point, (1, 1))


@pytest.mark.parametrize(
    ("change", "said"),
    [
        (lambda text: "\ufeff" + text.replace("\n", "\r\n"), None),
        (lambda text: text[:-20], "c.json is damaged at line"),
        (lambda text: "[]", "no file of corrections"),
        (lambda text: text.replace('"format": 3', '"format": 4'), "newer format"),
        (lambda text: text.replace("[0, 5, 5]", "[0, 5, 500]"), "damaged"),
        (lambda text: text.replace("[0, 5, 5]", "[0, 5.5, 5]"), "damaged"),
        (lambda text: text.replace('"split"', '"cut"'), "damaged"),
        (lambda text: text.replace("[0, 5, 5]", "[0, 99, 99]"), "on both sides"),
        (lambda text: text.replace("[0, ", "[1, ").replace('"0"', '"1"'), "section 2 shows something else"),
        (lambda text: text.replace("[0, ", "[7, ").replace('"0"', '"7"'), "section 8 is not there"),
        (lambda text: text.replace("[128, 160]", "[160, 128]"), "another image than maps.tif"),
    ],
)
def test_a_damaged_file_or_one_for_another_image_is_refused_at_once(flawed, run, change, said):
    file = CorrectionsFile(Path("c.json"))
    split = stc.proofreading.corrections.Correction("split", ((0, 5, 5),), ((0, 99, 99),))
    file.write([split], {}, lambda z: fingerprint_of(Section(array_stack(flawed[0], "image", axes="zyx"), z)))
    file.path.write_bytes(change(file.path.read_text()).encode())
    printed = run(f"{JOB} raw=images.tif corrections=c.json output=out", 2 if said else 0)
    assert (said or "1 merges and splits") in printed.err and Path("out").exists() == (not said)


def test_an_image_is_known_again_in_other_bits_inverted_and_after_jpeg():
    image, buffer = draw_section(0, (200, 300))[0], io.BytesIO()
    Image.fromarray(image).save(buffer, "JPEG", quality=80)
    file = CorrectionsFile(
        Path("c.json"), fingerprints={0: fingerprint_of(Section(array_stack(image, "image"), 0))}
    )

    def check(pixels):
        file.check([0], lambda _: fingerprint_of(Section(array_stack(pixels, "image"), 0)), True, "it")

    for copy in (image * np.uint16(200), 255 - image, np.asarray(Image.open(buffer))):
        check(copy)
    for other in (image[::-1], np.roll(image, 6, 1)):
        with pytest.raises(stc.InputError, match="another image"):
            check(other)


def test_a_simulated_user_gains_by_mending_and_more_from_questions_than_at_random(flawed, tmp_path):
    _, ids, maps = flawed
    users = [User(edit(section), slices_of(own)) for section, own in zip(maps, ids, strict=True)]
    row = proofreading.score(proofreading.Trial("drawn", range(3), 4, answers=6, every=6), users)
    before, after = row["questions"]["vois"]
    assert row["mended"] < 0.4 * before and after < row["random"]["vois"][1] <= before + 0.01
    proofreading.plot([row], tmp_path / "curves.png")
    assert "| drawn |" in tables.of_proofreading([row]) and (tmp_path / "curves.png").exists()


def test_a_simulated_user_clicks_on_each_true_merge_and_scores_what_comes_off():
    truth = np.tile(np.repeat([1, 2, 3, 4], [60, 25, 2, 33]), (3, 40, 1))
    maps = np.full(truth.shape, 0.05, np.float32)
    maps[:, :, 59:62] = 0.3
    user = User(edit(maps, bias=-0.4, **LINK), truth)
    assert len(np.unique(user.editor.labels)) == 1
    # The sliver 3 is no merge. The one membrane parts either of the others from the largest.
    np.testing.assert_allclose(user.split_merges(), [(1, 0)] * 2, atol=0.1)
    assert [*proofreading.score_splits(user, "").values()][:3] == [2, 2, 2] and not user.editor.history


def test_the_rim_of_a_profile_in_another_segment_is_no_merge():
    truth = np.tile(np.repeat([1, 0, 2, 0, 3], [9, 1, 9, 1, 9]), (2, 9, 1))
    labels = np.tile(np.repeat([1, 2], [12, 17]), (2, 9, 1))
    kept = without_rims(truth, labels)
    assert np.unique(np.nonzero(kept != truth)[2]).tolist() == [10, 11] and not kept[..., 10:12].any()


def test_a_long_history_is_true_and_stands_in_the_stored_result(flawed, run):
    run(f"{JOB} link=true section_thickness=30 output=out")
    corrections = User(edit(flawed[2], **LINK), truth := flawed[1]).work_long(40)
    assert {each.kind for each in corrections} == {"merge", "split", "name"}
    assert all((truth[e.a[0]] == truth[e.b[0]]) == (e.kind == "merge") for e in corrections if e.b)
    figures = proofreading.time_history(Path("out"), corrections, 5)
    assert figures["Standing corrections"] == 35 and stc.open_result("out").edit().history == corrections[:-1]
    assert "| drawn | Reopening, s |" in tables.of_linked_steps([{"stack": "drawn", "linked": figures}])


def test_a_session_reads_only_what_is_shown_and_keeps_the_corrections_of_other_sections(
    flawed, run, monkeypatch
):
    run(f"{JOB} output=all")
    session = Session(StoredResult.open(Path("all")))
    same, _ = mistakes(tifffile.imread("all/labels/maps.tif"), flawed[1])
    session.gesture("merge", same[:1])
    session.gesture("merge", same[1:])
    run(f"{JOB} sections=1-2 corrections=all/corrections.json output=part")
    monkeypatch.chdir("all")  # the input is found from anywhere
    part, read, pages = Session(StoredResult.open(Path("../part"))), Stack.read, []
    monkeypatch.setattr(Stack, "read", lambda stack, z, *more: pages.append(z) or read(stack, z, *more))
    for levels in part.layers().values():
        assert levels[0][1].shape == (128, 160)
    assert pages == [1]
    part.mark(0)
    assert [each.kind for each in CorrectionsFile.read(Path("../part/corrections.json")).corrections] == [
        "merge",
        "done",
    ]


def test_learning_takes_done_sections_and_strokes_and_keeps_the_corrections(flawed, run, command):
    run("input=images.tif model=cnn-fly pixel_size=4 output=out engine.workers=1")
    assert "nothing to learn from" in command(learn.main, ["out"], 2).err
    session = Session(StoredResult.open(Path("out")))
    for tool, points in (
        ("merge", [(2, 10, 10), (2, 10, 150)]),
        ("split", [(1, 60, 60)]),
        ("split", [(1, 62, 66)]),
    ):
        session.gesture(tool, points)
    session.mark(0)
    for tool, mask in (("membrane", flawed[1][1] == 0), ("interior", flawed[2][1] < 0.06)):
        for point in np.argwhere(mask)[::400]:
            session.gesture(tool, [(1, *point)])
    said = command(learn.main, ["out", *SHORT.split()]).out.splitlines()[-1]
    record = json.loads(Path("out-2/model/model.json").read_bytes())
    assert (
        said == learning.verdict(record)
        and record["held_out_voi"]["after"] <= record["held_out_voi"]["before"] + 0.05
    )
    assert {path.relative_to("out-2/lessons").as_posix() for path in Path("out-2/lessons").glob("*/*")} == {
        *("images/000001.tif", "images/000002.tif", "labels/000001.tif", "strokes/000002.tif")
    }
    assert all_hold(tifffile.imread("out-2/labels/images.tif"), "out/corrections.json")
    again = Session(StoredResult.open(Path("out-2").rename("moved")))
    assert again.file.corrections == session.file.corrections and again.file.path.parent.name == "moved"
    assert again.is_done(0) and Path(again.finished.model) == Path("moved/model").absolute()


def test_strokes_on_organelles_teach_their_channels_and_leave_the_membranes(flawed, run, command):
    image, depth = (
        flawed[0][1].copy(),
        ndimage.distance_transform_edt(np.pad(flawed[1][1] > 0, 1))[1:-1, 1:-1],
    )
    y, x = np.unravel_index(depth.argmax(), depth.shape)
    image[y - 7 : y + 8, x - 7 : x + 8] = image.max()  # no net takes this for one
    tifffile.imwrite("odd.tif", image[None], photometric="minisblack")
    tifffile.imwrite("all.tif", np.ones_like(image))
    run("input=odd.tif mask=all.tif axes=zyx pixel_size=7 output=out engine.workers=1")
    before = stc.open_result("out")
    session = Session(StoredResult.open(Path("out")))
    session.gesture("mitochondrion", [(0, y, x - 3), (0, y, x + 3)])
    session.gesture("no organelle", [(0, 10, 10), (0, 10, 40)])
    session.close()
    command(learn.main, ["out", "cnn.steps=48", "cnn.crop=64", "engine.workers=1"])
    (section,) = folder.load("out-2/lessons/images", organelles="out-2/lessons/organelles").train
    assert section.masks["mitochondrion"][[y, 10, 60], [x, 20, 0]].tolist() == [1, 0, -1]
    assert section.masks["cleft"][y, x] == 0 and section.strokes is None
    after = stc.open_result("out-2")
    assert after.mitochondria[0, y, x] and not before.mitochondria[0, y, x]
    assert abs(after.probabilities[0] - before.probabilities[0]).mean() < 0.05
    with pytest.raises(stc.InputError, match="1 on mitochondria"):
        folder.load("images.tif", organelles="ids.tif")


def test_a_session_opens_single_files_a_failed_section_and_a_choice_of_one(flawed, run):
    Path("in").mkdir()
    for z, section in enumerate(flawed[2]):
        tifffile.imwrite(f"in/{z}.tif", section)
    Path("in/1.tif").write_text("no image")
    run(f"{JOB} input=in output=files", 1)
    tifffile.imwrite("in/added later.tif", flawed[2][0])
    session = Session(StoredResult.open(Path("files")))
    session.save()
    first, failed, _ = map(tifffile.imread, sorted(Path("files/proofread").iterdir()))
    assert (first == tifffile.imread("files/labels/0.tif")).all() and not failed.any()
    run(f"{JOB} sections=2 output=one")
    one = Session(StoredResult.open(Path("one")))
    assert "two marks" in one.ask(0) and one.question.a[0] == 1 and one.marks[0, 0] == 0


def test_strokes_that_are_named_so_keep_their_classes(flawed, run):
    images, ids, _ = flawed
    strokes = np.where(np.random.default_rng(0).random(ids.shape) < 0.05, 1 + (ids == 0), 0).astype(np.uint8)
    tifffile.imwrite("strokes.tif", strokes, photometric="minisblack")
    np.testing.assert_array_equal(
        folder.load("images.tif", strokes="strokes.tif").train[0].strokes, strokes[0]
    )
    assert len(folder.load("images.tif", "ids.tif", train_all=True).train) == len(images)
    with pytest.raises(stc.InputError, match="takes 0, 1 for membrane"):
        folder.load("images.tif", strokes="ids.tif")
