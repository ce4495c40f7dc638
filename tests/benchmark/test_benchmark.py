import shutil
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage

from stc.benchmark import (
    affinities,
    commands,
    exporting,
    fine_tuning,
    memory,
    new_tissue,
    peers,
    speed,
    tables,
    tissues,
    volume_peers,
    volumes,
    wiring,
)
from stc.config import Config
from stc.data import folder, sources
from stc.data.synthetic import draw_section, draw_volume
from stc.metrics.overlap import overlap_scores
from stc.models.folder import locate


@pytest.fixture(scope="module")
def sections():
    data = sources.synthetic(2, 1, 96)
    return [
        replace(section, probabilities=ndimage.gaussian_filter((section.truth == 0).astype(np.float32), 1))
        for section in data.train + data.test
    ]


def write_volume(root, count):
    for part, stack in zip(("images", "labels"), draw_volume(0, count, (96, 96)), strict=True):
        (root / part).mkdir(parents=True)
        for z, pixels in enumerate(stack):
            iio.imwrite(root / part / f"{z}.png", pixels.astype(np.uint16))


def test_both_multicuts_recover_the_neurons_of_a_clean_map(sections):
    pytest.importorskip("elf")
    tuned = peers.fit(sections[:2], trees=10)
    assert tuned.keys() == {tables.LEARNED, tables.PLAIN}
    for multicut in tuned.values():
        assert overlap_scores(sections[2].truth, multicut(sections[2]))["voi"] < 0.3


def test_the_tables_give_ratios_and_verdicts():
    def method(seconds, voi=0.2, gap=0.004):
        scores = {"rand_error": 0.1, "voi": voi, "ted": 0.3}
        return {
            "seconds": seconds,
            "peak_mb": 400.0,
            "stages": {"ilp": 0.1},
            "largest_gap": gap,
            "scores": scores,
        }

    results = {
        "setup": "Made-up figures.",
        "methods": {
            "stc": method(1.0, 0.205),
            "paper": method(1.5, 0.21, 0.006),
            "paper, exact": method(3.0),
            tables.LEARNED: method(2.0),
            tables.PLAIN: method(0.25),
        },
        "weights": {"seconds": 30.0, "segment_seconds": 1.0},
        "worst_cases": {
            "noise": {"status": "optimal", "seconds": 9.0, "time_limit": 60.0, "peak_mb": 2100.0}
        },
    }
    assert "| stc | 1 | 0.5 | 4 | 400 | 0.1 | 0.205 | 0.3 |" in tables.markdown(results)
    assert [row["what"] for row in tables.targets(results) if not row["met"]] == [
        "Time of paper / learned multicut",
        "Time of stc / plain multicut",
        "Largest gap of stc, in %",
        "Largest gap of paper, in %",
        "VoI of paper, fast against exact",
        "noise: peak MB",
    ]


@pytest.mark.slow
def test_a_method_is_timed_by_stage_and_scored(sections):
    methods = {name: speed.OwnMethod("maps", Config(name)) for name in ("paper", "threshold")}
    results = speed.compare(methods, sections[0], sections[1:], repeats=1)
    assert results["paper"]["scores"]["neurons"] == sum(section.truth.max() for section in sections[1:])
    assert results["paper"]["scores"]["voi"] < 0.5
    assert len(results["paper"]["stages"]) > 1
    assert results["paper"]["largest_gap"] <= 0.005
    assert results["threshold"]["largest_gap"] is None


def test_each_tissue_is_run_as_shipped_left_out_and_degraded(tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO", "stc")  # so that the level is put back
    for part, pixels in zip(("images", "labels"), draw_section(0, (96, 96)), strict=True):
        (tmp_path / "drawn" / part).mkdir(parents=True)
        iio.imwrite(tmp_path / "drawn" / part / "1.png", pixels.astype(np.uint16))
    shutil.copytree(locate("cnn-mouse"), tmp_path / "without-larva")
    results = tissues.measure(
        tmp_path, "cnn", tmp_path, (tissues.TestStack("drawn", range(1, 2), 4, "larva"),)
    )
    rows = {row["run"]: row for row in results["rows"]}
    assert rows.keys() == {"default", "lab left out", *tissues.FAULTS}
    assert rows["lab left out"]["model"] == "without-larva" and results["rank_correlation"] < 0
    assert rows["default"]["scores"]["voi"] < 0.3 < rows["wrong polarity"]["scores"]["voi"]
    assert "| drawn | wrong polarity |" in tables.of_tissues(results)


def test_fine_tuning_is_scored_from_dense_labels_and_from_strokes(tmp_path, monkeypatch):
    write_volume(tmp_path / "drawn", 3)
    taught = []

    def train(options):
        """A stand-in, which gives another model than the base."""
        paths = {key[5:]: str(value) for key, value in options.items() if isinstance(value, Path)}
        taught.append(folder.load(paths["images"], paths.get("labels"), strokes=paths.get("strokes")).train)
        shutil.copytree(locate("forest-fib"), options["output"])

    monkeypatch.setattr(fine_tuning, "_train", train)
    trial = fine_tuning.Trial("drawn", range(1, 3), range(3, 4), 4, draws=1)
    rows = fine_tuning.measure(tmp_path, "cnn-fly", None, trial)
    assert [[section.truth is None for section in each] for each in taught] == [
        [False] * 2,
        [True] * 2,
        [True] * 2,
    ]
    assert rows[0]["scores"] != rows[1]["scores"] == rows[2]["scores"]
    assert "| strokes |" in tables.of_fine_tuning(rows)


def test_linking_is_scored_beside_tuned_peers_and_on_a_damaged_copy(tmp_path, monkeypatch, caplog):
    pytest.importorskip("elf")
    caplog.set_level("INFO", "stc")
    monkeypatch.setattr(volume_peers, "BETAS", (0.35, 0.65))
    write_volume(tmp_path / "drawn", 4)
    drawn = volumes.TestVolume("drawn", range(1, 5), 4, 30, ("drawn", range(1, 5)))
    rows = volumes.measure(tmp_path, "cnn-fly", (drawn,))
    assert len(rows) == 11 and max(row["voi_3d"] for row in rows) < 1.2  # four sections apart cost two bits
    assert "| drawn | stc, linked |" in tables.of_volumes(rows)


def test_affinities_are_scored_from_the_truth_and_beside_a_tuned_mutex_watershed(tmp_path, caplog):
    pytest.importorskip("elf")
    caplog.set_level("INFO", "stc")
    write_volume(tmp_path / "drawn", 4)
    drawn = volumes.TestVolume("drawn", range(1, 5), 4, 30, ("drawn", range(1, 5)))
    *of_truth, ours, theirs = (row["voi_3d"] for row in affinities.measure(tmp_path, (drawn,)))
    assert len(of_truth) == 2 and max(of_truth) < 0.5 and ours < 1.2 and theirs < 1.9


def test_commands_are_held_against_another_checkout_and_the_net(tmp_path, monkeypatch):
    write_volume(tmp_path / "drawn", 3)
    # A stand-in, which shows that it is the other checkout's code that runs.
    (tmp_path / "other/stc/cli").mkdir(parents=True)
    (tmp_path / "other/stc/__init__.py").touch()
    (tmp_path / "other/stc/cli/infer.py").write_text("def main(): raise SystemExit('the other one')")
    drawn = (commands.Workload("drawn", range(1, 4), 4, 30),)
    with pytest.raises(ValueError, match="the other one"):
        commands.measure(tmp_path, tmp_path / "other", drawn, repeats=1)

    calls = []
    monkeypatch.setattr(commands, "_infer", lambda checkout, *options: calls.append((checkout, options[2:])))
    seconds = iter([1.0, 8.0, 4.0, 16.0, 10.0, 12.0])
    monkeypatch.setattr(commands, "_seconds", lambda run: (run(), next(seconds))[1])
    rows = {row["run"]: row for row in commands.measure(tmp_path, tmp_path / "other", drawn, repeats=1)}
    assert calls[-2][1][-1].startswith("model=")
    assert [*calls[-5:-2], calls[-1]] == [
        (tmp_path / "other", ("sections=1-3",)),
        (Path(__file__).parents[2], ("sections=1-3",)),
        (tmp_path / "other", ("sections=1-3", "link=true", "section_thickness=30")),
        (Path(__file__).parents[2], ("sections=1-3", "link=true", "section_thickness=30")),
    ]
    linked, flat = rows["with link=true"], rows["the command"]
    assert (linked["against"], flat["against"]) == ("the other version, linked", "the other version")
    assert linked["ratio"] == pytest.approx(0.75) and flat["ratio"] == pytest.approx(0.5)
    assert "| drawn 1-3 | one forward pass |" in tables.of_commands([*rows.values()])


def test_synapses_are_scored_as_the_referee_scores_them(referee):
    rng, surveyed = np.random.default_rng(0), np.ones((50, 500, 500), bool)
    points = rng.uniform(0, 1, (12, 3)) * (1500, 3000, 3000)
    places = np.vstack([points[:8] + rng.normal(0, 120, (8, 3)), rng.uniform(0, 1500, (5, 3))])
    surveyed[:, :100] = False
    expected = referee.synapse_scores(points, surveyed, places)["f1"]
    assert 0.3 < expected < 0.9 and wiring.Published(points, surveyed).f1(places) == pytest.approx(expected)


def test_a_neurite_that_mostly_sends_is_wrong_where_it_receives():
    ids, pairs = np.arange(6).reshape(1, 1, 6), [(1, 2), (1, 3), (1, 2), (4, 1)]
    found = SimpleNamespace(points=np.array([[(0, 0, pre), (0, 0, post)] for pre, post in pairs]))
    assert wiring.usual_direction(found, ids) == pytest.approx(5 / 6)


def test_pairs_count_only_where_results_clearly_differ():
    figures = [("a", 0.2, 0.9), ("a", 0.3, 0.95), ("a", 1.0, 0.5), ("b", 0.6, 0.4)]
    rows = [{"stack": stack, "vois": [voi], "confidences": [own]} for stack, voi, own in figures]
    assert tissues._pairs(rows) == {"pairs": [4, 5], "within": [2, 2]}


@pytest.mark.slow
def test_a_new_tissue_and_an_export_are_measured(tmp_path, monkeypatch, caplog):
    caplog.set_level("INFO", "stc")
    write_volume(tmp_path / "drawn", 4)
    rows = new_tissue.measure(
        tmp_path, None, (new_tissue.Trial("drawn", range(1, 4), range(4, 5), 4, "", 10),)
    )
    assert [row["run"] for row in rows] == [
        "10 answers",
        "10 answers, one in ten wrong",
        "preview of 60 strokes",
    ]
    assert all(row["after"] < 0.5 for row in rows) and "| drawn | 10 answers |" in tables.of_new_tissue(rows)
    monkeypatch.setattr(exporting, "TIMES", 2)
    assert "| an export of 8 sections |" in tables.of_export(
        exporting.measure(tmp_path, "drawn", range(1, 5))
    )


def test_peak_memory_is_known_also_on_windows(monkeypatch):
    psutil = pytest.importorskip("psutil")
    assert psutil.Process().memory_info().rss * 0.9 < memory.peak_bytes() < 100e9
    monkeypatch.setitem(sys.modules, "resource", None)
    windows = SimpleNamespace(memory_info=lambda: SimpleNamespace(peak_wset=123))
    monkeypatch.setattr(psutil, "Process", lambda: windows)
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="win32"))
    assert memory.peak_bytes() == 123
