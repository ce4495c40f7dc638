import csv

import numpy as np
import pytest
from PIL import Image
from scipy import stats

from stc.export.report.study import MethodRun, paired_bootstrap, write_study


def neurons(*widths):
    return np.tile(np.repeat(np.arange(len(widths)) + 1, widths), (2, 1))


def test_the_table_and_figures_of_a_study_worked_out_on_paper(tmp_path):
    truths = [neurons(100, 100), neurons(100, 100, 100, 100)]
    shifted = [(truths[0], neurons(108, 92)), (truths[1], truths[1])]
    merged = [(truth, np.ones_like(truth)) for truth in truths]
    runs = [
        MethodRun("cnn", "stc", shifted, main=True),
        ("cnn", "=merge|all", merged),
        ("forest", "gala", merged),
    ]
    (ours, other, alone), drawn = write_study(runs, tmp_path)

    # Merging all costs 1 and 2 bits, and 1 and 3 edits for 6 neurons.
    assert (other["voi"], other["voi_sd"], other["ted"]) == (1.5, 0.7071, 0.6667)
    assert (other["ted_diff"], other["ted_diff_low"], other["ted_diff_high"]) == (0.6667, 0.5, 0.75)
    assert ours["ted_diff"] is alone["ted_diff"] is None

    (curve,) = drawn["ted_curve"].axes[0].lines
    assert list(curve.get_ydata()) == [0.3333, 0, 0, 0, 0]
    assert sum(bar.get_width() for bar in drawn["ted_breakdown"].axes[1].patches) == pytest.approx(4 / 6)
    assert sum(bar.get_width() for bar in drawn["rand_and_voi"].axes[3].patches) == pytest.approx(1.5)
    for name in drawn:
        with Image.open(tmp_path / f"{name}.png") as picture:
            assert picture.width > 500

    stored = list(csv.DictReader((tmp_path / "table.csv").read_text().splitlines()))
    assert (stored[1]["method"], stored[1]["voi"]) == ("'=merge|all", "1.5")
    table = (tmp_path / "table.md").read_text(encoding="utf-8")
    assert "| cnn | =merge&#124;all |" in table
    assert "1.500 ± 0.707" in table
    assert "**+0.667 [+0.500, +0.750]**" in table


def test_runs_on_different_sections_are_not_paired(tmp_path):
    one, other = neurons(5, 5), neurons(5, 5, 5)
    with pytest.raises(ValueError, match="same sections"):
        write_study([("cnn", "stc", [(one, one)]), ("cnn", "gala", [(other, other)])], tmp_path)


def test_the_interval_agrees_with_scipy():
    differences = np.random.default_rng(1).normal(1, 1, 10)
    expected = stats.bootstrap([differences], np.mean, method="percentile", random_state=2)
    found = paired_bootstrap(differences, np.ones(10))
    assert found == pytest.approx([differences.mean(), *expected.confidence_interval], abs=0.03)
