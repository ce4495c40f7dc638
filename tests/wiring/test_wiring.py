"""Synapses and mitochondria, on a volume whose wiring is known."""

import shutil
from collections import Counter
from pathlib import Path

import numpy as np
import pytest

import stc
from stc.export import precomputed
from stc.wiring import synapses
from tests import wired as drawn
from tests.export.conftest import table
from tests.wired import INSIDE

TABLES = ("synapses.csv", "connections.csv", "mitochondria.csv", "neurons.csv")


def wiring(folder):
    """The stripes that each synapse joins."""
    labels = stc.open_result(folder).labels
    stripes = {str(labels[point]): n for n, point in reversed([*enumerate(INSIDE)])}
    return sorted((stripes[row["pre_id"]], stripes[row["post_id"]]) for row in table(folder / "synapses.csv"))


@pytest.mark.parametrize("options", ["", "tile=64 halo=16 block=3", "segments=ids.npy"])
def test_each_synapse_and_mitochondrion_counts_once_in_its_place(wired, options):
    np.save("ids.npy", np.broadcast_to(np.arange(drawn.SHAPE[2]) // drawn.WIDTH * 1000 + 7, drawn.SHAPE))
    folder, printed = wired(options)
    assert wiring(folder) == [(0, 1), (0, 1), (2, 1)] and "3 synapses" in printed.out
    rows = sorted(table(folder / "synapses.csv"), key=lambda row: float(row["y_nm"]))
    for row, (sections, ys, *pair) in zip(rows, drawn.SYNAPSES, strict=True):
        middle = [(each.start + each.stop - 1) / 2 for each in (sections, ys)] + [drawn.WIDTH * max(pair)]
        assert [float(row[f"{axis}_nm"]) for axis in "zyx"] == pytest.approx(
            np.multiply(middle, drawn.VOXEL), abs=25
        )
        assert float(row["area_um2"]) == pytest.approx(4 * 0.03 * 30 * 0.006, rel=0.25)
    result, found = stc.open_result(folder), table(folder / "mitochondria.csv")
    np.testing.assert_array_equal(result.mitochondria, drawn.maps()[1] > 0)
    assert len(found) == 2
    for box, neuron, at_border in zip(drawn.MITOCHONDRIA, (3, 1), ("false", "true"), strict=True):
        (row,) = (row for row in found if row["neuron_id"] == str(result.labels[INSIDE[neuron]]))
        voxels = np.ones(drawn.SHAPE)[box].sum()
        assert float(row["volume_um3"]) == pytest.approx(voxels * np.prod(drawn.VOXEL) / 1e9, rel=0.03)
        assert row["touches_border"] == at_border


def test_the_user_adds_turns_and_rejects_and_synapses_follow_merges(wired):
    folder, _ = wired()
    with stc.open_result(folder).edit() as editor:
        pre, post = editor.synapse_question()
        assert {pre[2] // drawn.WIDTH, post[2] // drawn.WIDTH} == {2, 3}
        editor.mark_synapse(pre, post)
        assert editor.synapse_question() != (pre, post)
        editor.mark_synapse((2, 35, 66), (2, 35, 54))
        editor.reject_synapse((2, 165, 60))
        editor.mark_synapse((6, 20, 185), (6, 20, 175))
        for step, cause in (
            (lambda: editor.reject_synapse((7, 5, 5)), "no synapse near"),
            (lambda: editor.mark_synapse(INSIDE[0], (1, 5, 5)), "one neuron"),
        ):
            with pytest.raises(stc.InputError, match=cause):
                step()
        stc.export_result(folder)
        assert wiring(folder) == [(1, 0), (2, 1), (2, 3), (3, 2)]
        assert Counter(row["checked"] for row in table(folder / "synapses.csv")) == {"true": 3, "false": 1}
        editor.merge(INSIDE[2], INSIDE[3])
        editor.annotate(INSIDE[1], name="<b>spine</b>")
    stc.export_result(folder)
    assert wiring(folder) == [(1, 0), (2, 1)]
    assert sorted(row["synapses"] for row in table(folder / "contacts.csv")) == ["1", "1"]
    assert [row["pre_name"] + row["post_name"] for row in table(folder / "connections.csv")] == [
        "<b>spine</b>"
    ] * 2
    report = (folder / "report.html").read_text()
    assert "&lt;b&gt;spine&lt;/b&gt;</th>" in report and "<b>spine" not in report


@pytest.mark.parametrize("seed", range(2))
def test_after_any_corrections_the_tables_add_up_and_equal_a_fresh_export(wired, seed):
    (folder, _), rng = wired(), np.random.default_rng(seed)
    shutil.copytree(folder, "fresh")
    with stc.open_result(folder).edit() as editor:
        for step in range(16):
            a = rng.integers(drawn.SHAPE)
            b = (a + rng.integers((0, -40, -40), (1, 40, 40))).clip(0, np.subtract(drawn.SHAPE, 1))
            name = rng.choice(
                ["split"] * 4 + ["mark_synapse"] * 3 + ["merge", "reject_synapse", "undo", "learn"]
            )
            try:
                getattr(editor, name)(*{"undo": [], "learn": [], "reject_synapse": [a]}.get(name, [a, b]))
            except stc.InputError as error:
                assert any(cause in str(error) for cause in ("one neuron", "no synapse near", "contradicts"))
            if step % 8 == 7:
                stc.export_result(folder)
    shutil.copy(folder / "corrections.json", "fresh")
    stc.export_result("fresh")
    found, pairs, mitochondria, neurons = (table(folder / name) for name in TABLES)
    assert [found, pairs, mitochondria, neurons] == [table(Path("fresh", name)) for name in TABLES]
    assert Counter((row["pre_id"], row["post_id"]) for row in found) == {
        (row["pre_id"], row["post_id"]): int(row["synapses"]) for row in pairs
    }
    for column, side in (("outputs", "pre_id"), ("inputs", "post_id")):
        assert +Counter({row["id"]: int(row[column]) for row in neurons}) == Counter(
            row[side] for row in found
        )
    assert sum(int(row["synapses"]) for row in table(folder / "contacts.csv")) <= len(found)
    assert {path.name for path in (folder / "precomputed/em/synapses/by_id").glob("*")} == {
        row["id"] for row in found
    }
    np.testing.assert_array_equal(
        precomputed.opened(folder / "precomputed/em/mitochondria", 0), drawn.maps()[1]
    )
    total = sum(float(row["volume_um3"]) for row in mitochondria)
    assert sum(float(row["mitochondria_um3"]) for row in neurons) == pytest.approx(total, rel=1e-4) and total


def test_answers_teach_a_feature_that_the_scores_lacked(monkeypatch):
    monkeypatch.setattr(synapses, "WEIGHTS", drawn.WEIGHTS)
    rng, count = np.random.default_rng(0), 400
    features = np.zeros((count, len(synapses.WEIGHTS)))
    features[:, 0], features[:, -1] = 1, rng.normal(0, 1, count)
    truth, checked = features[:, -1] < -0.5, np.arange(count) < 100
    scores = np.where(checked, truth, 0.5)
    found = synapses.Synapses(*[np.zeros(count)] * 4, np.ones(count), features, scores, checked)
    weights = np.add(
        [*synapses.WEIGHTS.values()], [weight for _, weight in synapses.lesson_of(found).weights]
    )
    assert ((features @ weights > 0) == truth)[~checked].mean() > 0.85


def test_a_model_without_the_channel_says_how_to_get_synapses(wired, caplog):
    folder, printed = wired("model=cnn-mouse pixel_size=6")
    result = stc.open_result(folder)
    assert (
        result.mitochondria is None
        and not (folder / "synapses.csv").exists()
        and "synapses" not in printed.out
    )
    with result.edit() as editor:
        assert editor.synapse_question() is None and "default model" in caplog.text
        editor.mark_synapse(INSIDE[0], INSIDE[1])
    stc.export_result(folder)
    assert wiring(folder) == [(0, 1)]
