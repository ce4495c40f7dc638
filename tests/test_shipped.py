"""The shipped models on real sections, none of which they have learnt from."""

import imageio.v3 as iio
import numpy as np
import pytest

import stc
from stc.arrays.labels import slices_of
from stc.metrics import overlap_scores, volume_scores
from stc.pipeline.confidence import HALVING

SIZES = {"isbi2012": 4, "vnc": 4.6, "ac3": 6, "fib": 10}
PINNED = [
    ("cnn-fly", "isbi2012", ["21", "26"], "", 0.138),
    ("cnn", "isbi2012", ["21", "26"], "all", 0.125),
    ("cnn", "vnc", ["01"], "all", 0.061),
    ("cnn", "ac3", ["025"], "all", 0.364),
    ("cnn", "fib", ["220", "240"], "all", 0.751),
    ("forest", "isbi2012", ["21", "26"], "fly", 0.142),
    ("forest", "ac3", ["025"], "mouse", 0.478),
    ("maps", "isbi2012", ["21", "26"], "fly", 0.261),
]


def read(folder, names):
    return np.stack([iio.imread(folder / f"{name}.png")[:512, :512] for name in names])


@pytest.mark.parametrize(("model", "stack", "names", "tissue", "voi"), PINNED)
def test_scores_are_as_they_were_measured(shared, model, stack, names, tissue, voi, monkeypatch):
    monkeypatch.setattr("stc.nets.unet.has_bfloat16", lambda _: False)  # so that all CPUs agree
    images, labels = (read(shared / stack / part, names) for part in ("images", "labels"))
    given, raw = (read(shared / stack / "maps-forest", names), images) if model == "maps" else (images, None)
    result = stc.load_model(model).segment(given, raw=raw, pixel_size=SIZES[stack], axes="zyx")
    found = np.mean(
        [overlap_scores(slices_of(ids), own)["voi"] for ids, own in zip(labels, result.labels, strict=True)]
    )
    assert (result.model, result.status) == (f"{model}-{tissue}" if tissue else model, "optimal")
    assert found == pytest.approx(voi, abs=0.02)
    assert abs(np.log(-HALVING * np.log2(result.confidence).mean() / found)) < np.log(4)


def test_rounding_to_bfloat16_hardly_changes_the_default_map(isbi, monkeypatch):
    image, maps = read(isbi / "images", ["21"])[0][:256, :256], []
    for has_units in (False, True):
        monkeypatch.setattr("stc.nets.unet.has_bfloat16", lambda _, answer=has_units: answer)
        maps.append(stc.load_model("cnn", "cpu").segment(image, pixel_size=4).probabilities)
    assert 0 < abs(maps[0] - maps[1]).mean() < 0.005


def test_real_sections_are_linked(shared):
    names = [f"{number:03}" for number in range(91, 97)]
    images, ids = (read(shared / "ac4" / part, names) for part in ("images", "labels"))
    options = {"pixel_size": 6, "axes": "zyx", "link": True, "section_thickness": 30}
    result = stc.load_model("cnn-mouse").segment(images, **options)
    assert volume_scores(ids, result.labels)["voi_3d"] == pytest.approx(0.384, abs=0.05)


@pytest.mark.parametrize("fault", [{"invert": True}, {"pixel_size": 12}, {"pixel_size": 4 / 3}])
def test_a_wrong_option_gets_the_warning(isbi, fault, caplog):
    side = 512 if fault == {"pixel_size": 12} else 256  # at that size, the corner alone comes out passably
    image = read(isbi / "images", ["21"])[0][:side, :side]
    stc.load_model("cnn").segment(image, **{"pixel_size": 4} | fault)
    assert "confidence is low" in caplog.text
