"""A stack that no shipped model knows."""

import shutil
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile

import stc
from stc.metrics import overlap_scores
from stc.models.folder import load_parts, read_info
from stc.nets.ensemble import Ensemble
from stc.nets.unet import UNet
from stc.pipeline import adapting, choice, measuring

JOB = "input=s.tif pixel_size=4 output=out"


@pytest.fixture
def strange(monkeypatch, save, drawn):
    monkeypatch.setattr(choice, "is_at_home", lambda *_: False)
    save("s.tif", drawn[0])


def test_the_adapted_model_is_saved_resumed_and_the_same_as_in_python(
    strange, infer, drawn, summary, monkeypatch
):
    with monkeypatch.context() as patch:
        patch.setattr(measuring, "fragment_tile", lambda *_: (_ for _ in ()).throw(KeyboardInterrupt))
        assert "adapts to it" in infer(JOB, 130).err
    with monkeypatch.context() as patch:
        patch.setattr(adapting, "adapt", lambda *_: pytest.fail("it adapted again"))
        infer(JOB)
    labels = tifffile.imread("out/labels/s.tif")
    assert isinstance(load_parts(Path("out/adapted")).pixels, Ensemble)
    assert summary()["sections"][0]["model"] == str(Path("out/adapted"))
    assert overlap_scores(drawn[1][0], labels[0])["voi"] < 0.4
    for model in ("cnn", shutil.copytree("out/adapted", "kept")):
        np.testing.assert_array_equal(
            stc.load_model(model).segment(drawn[0], pixel_size=4, axes="zyx").labels, labels
        )
    assert stc.open_result(Path("out").rename("moved")).model == str(Path("moved/adapted").absolute())
    infer(f"{JOB} adapt=false")
    assert summary()["sections"][0]["model"] == "cnn-fly" and not Path("out/adapted").exists()


def test_a_large_stack_gets_one_net_that_has_learnt_the_mean(strange, infer, drawn, monkeypatch):
    mean = stc.load_model("cnn").segment(drawn[0], pixel_size=4, axes="zyx").probabilities
    first = (
        stc.load_model("cnn-general").segment(drawn[0], pixel_size=4, axes="zyx", adapt=False).probabilities
    )
    monkeypatch.setattr(adapting, "WORTH_DISTILLING", 0)
    monkeypatch.setattr(adapting, "DISTILLING_STEPS", 10)
    infer(JOB)
    assert (
        isinstance(load_parts(Path("out/adapted")).pixels, UNet) and read_info("out/adapted")["calibration"]
    )
    assert abs(tifffile.imread("out/probabilities/s.tif") - mean).mean() < abs(first - mean).mean()


def test_real_tissue_is_at_home_only_where_a_model_has_learnt_its_like(shared):
    for name, size, expected in (
        ("cerebellum/images/03.png", 10, "cnn-general"),
        ("fib/images/190.png", 10, "cnn-fib"),
    ):
        assert (
            stc.load_model("cnn").segment(iio.imread(shared / name)[:300, :300], pixel_size=size).model
            == expected
        )


def test_as_a_base_on_coarser_pixels_each_net_still_looks_at_its_own_sizes():
    base = adapting.combined(adapting.shipped_models("cpu"), [])[0].for_tuning(10)
    sizes = [base.pixel_size / zoom for _, zoom in base.pixels.passes]
    assert base.pixel_size == 10 and sizes == pytest.approx(np.concatenate([*adapting.SIZES.values()]))
