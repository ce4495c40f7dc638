import csv
import json
import shutil
import signal
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
import tifffile
from scipy import ndimage

import stc
from stc.cli import infer
from stc.config import METHODS
from stc.data import public, sources
from stc.data.strokes import simulate_strokes
from stc.data.synthetic import draw_section
from stc.metrics import overlap_scores
from stc.models.folder import BORROWABLE, WEIGHT_NAMES, load_parts, members, read_info
from stc.models.formats import arrays_of
from stc.training import nets, run
from stc.training.checkpoints import SafeCheckpoints
from stc.training.nets import MembraneModule
from stc.training.snapping import snapped

DATA = "data=synthetic data.train=3 data.test=1 data.size=96"
FOLDER = "data=folder data.images=em.tif data.labels=labels.tif"
SCRIPT = Path(__file__).parents[2] / "train.py"


def arrays(folder):
    return Path(folder, "arrays.safetensors").read_bytes()


def stored(folder):
    """Which of the methods that may be borrowed a folder holds itself."""
    names = safetensors.numpy.load(arrays(folder))
    return {method for method, start in BORROWABLE.items() if any(name.startswith(start) for name in names)}


def other_methods(model):
    parts = load_parts(model)
    own = {name: a for name, a in arrays_of(parts).items() if name.startswith((*BORROWABLE.values(),))}
    return own, parts.paper.weights


def write_sections(count, strokes=False, side=128):
    images, truths = map(np.stack, zip(*(draw_section(n, (side, side)) for n in range(count)), strict=True))
    rng = np.random.default_rng(0)
    labels = [simulate_strokes(truth, rng, 0.05) for truth in truths] if strokes else (truths > 0) * 255
    maps = ndimage.gaussian_filter((truths == 0).astype(np.float32), (0, 1.5, 1.5)).clip(0, 1)
    for name, pixels in (("em", images), ("labels", np.array(labels, np.uint8)), ("maps", maps)):
        tifffile.imwrite(f"{name}.tif", pixels, photometric="minisblack")
    return images, maps


def test_a_training_writes_a_model_that_serves_every_method(train):
    printed = train(f"{DATA} output=m")
    info, model = read_info("m"), stc.load_model("m")
    assert tuple(info["weights"]) == WEIGHT_NAMES and any(info["weights"].values())
    assert (info["format"], info["classifier"], info["pixel_size"]) == (4, "cnn", 4) and not info["borrowed"]
    assert "SYNTHETIC" in info["notice"] and "SYNTHETIC" in printed.err
    assert info["trained_on"]["sections"] == ["01", "02", "03"] and info["methods_from"] == ["03"]
    assert set(json.loads(Path("m/metrics.json").read_text())["scores"]) == set(METHODS)
    for method in METHODS:
        assert model.segment(draw_section(9, (50, 70))[0], method=method).labels.shape == (50, 70)
    logged = {row["name"] for row in csv.DictReader(Path("m/logs/scalars.csv").read_text().splitlines())}
    assert {"paper/bundle_gap", *(f"paper/w_{name}" for name in WEIGHT_NAMES)} <= logged
    assert "cnn/val_f1" in next(Path("m/logs").rglob("metrics.csv")).read_text()

    before = arrays("m")
    assert "overwrite=true" in train(f"{DATA} output=m seed=1", 2).err and arrays("m") == before


def test_an_interrupted_training_resumes_to_the_same_model(train, monkeypatch):
    train(f"{DATA} test_sections=0 output=whole")
    step, calls = MembraneModule.training_step, []

    def failing_step(self, batch):
        calls.append(self.current_epoch)
        if len(calls) == 8:
            raise OSError("the job was killed")
        return step(self, batch)

    monkeypatch.setattr(MembraneModule, "training_step", failing_step)
    train(f"{DATA} test_sections=0 output=m", 2)
    assert not Path("m/model.json").exists()
    assert "Resuming" in train(f"{DATA} test_sections=0 output=m").err
    assert calls[8:] == [3, 3, 4, 4, 5, 5, 6, 6, 7, 7] and arrays("m") == arrays("whole")


@pytest.mark.parametrize(("number", "status"), [(signal.SIGTERM, 143), (signal.SIGINT, 130)])
def test_a_stopped_training_does_not_count_as_a_success(train, monkeypatch, number, status):
    step = MembraneModule.training_step

    def stopped_step(self, batch):
        signal.raise_signal(number)
        return step(self, batch)

    monkeypatch.setattr(MembraneModule, "training_step", stopped_step)
    before = {n: signal.getsignal(n) for n in (signal.SIGINT, signal.SIGTERM)}
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a suite in the background ignores Ctrl-C
    try:
        train(f"{DATA} output=m", status)
    finally:
        for n, handler in before.items():
            signal.signal(n, handler)
    assert not Path("m/model.json").exists()


def test_a_training_inside_a_slurm_job_keeps_its_own_processes(train, monkeypatch):
    for name, value in {"NTASKS": "4", "JOB_NAME": "train", "PROCID": "0", "LOCALID": "0"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert "Model: m" in train(f"{DATA} test_sections=0 output=m").out


@pytest.mark.slow
def test_a_sweep_gives_a_model_for_each_seed(train):
    assert "simulated" in train(f"-m {DATA} classifier=forest test_sections=0 seed=0,1 output=m").err
    assert arrays("m/0") != arrays("m/1") and stc.load_model("m/1").classifier == "forest"


@pytest.mark.slow
def test_two_processes_train_under_ddp(tmp_path, tiny):
    line = f"{tiny} {DATA} trainer=ddp trainer.accelerator=cpu test_sections=0 output=m"
    done = subprocess.run(
        [sys.executable, SCRIPT, *line.split()], cwd=tmp_path, capture_output=True, text=True, timeout=120
    )
    assert done.returncode == 0, done.stderr
    assert done.stdout.count("Model: m") == 1 and done.stderr.count("Fitting the baselines") == 1
    (checkpoint,) = (tmp_path / "m/checkpoints").iterdir()
    assert SafeCheckpoints().load_checkpoint(checkpoint)["global_step"] == 8  # each took half of the 16 steps
    assert stc.load_model(tmp_path / "m").classifier == "cnn"


@pytest.mark.parametrize(
    ("classifier", "lender"),
    [("classifier=forest", "maps"), ("init=cnn", "cnn"), ("classifier=forest init=forest", "forest")],
)
def test_strokes_are_enough(train, classifier, lender):
    write_sections(2, strokes=True)
    assert f"come from the shipped {lender} model" in train(f"{FOLDER} {classifier} output=m").err
    assert read_info("m")["weights"] == read_info(lender)["weights"]
    assert read_info("m")["borrowed"] == dict.fromkeys(BORROWABLE, members(lender)[0]) and not stored("m")
    image, truth = draw_section(7, (160, 160))
    assert overlap_scores(truth, stc.load_model("m").segment(image).labels)["rand_error"] < 0.25


@pytest.mark.parametrize("off", [-7, -3, 0, 2, 7])
def test_a_stroke_that_is_some_pixels_off_is_put_on_its_membrane_or_off_it(off):
    image, strokes = np.zeros((80, 120), np.float32), np.zeros((80, 120), np.uint8)
    image[:, 29:32] = image[:, 89:92] = -2
    probabilities = np.where(np.arange(120) > 60, -image / 2, 0)  # the map has missed the first membrane
    strokes[10:70, 29 + off : 32 + off], strokes[10:70, 86 + abs(off) // 2 : 88 + abs(off) // 2] = 1, 2
    moved = snapped(strokes, probabilities, image)
    assert (image[moved == 1] < 0).all() and (image[moved == 2] == 0).all()
    assert np.bincount(moved.ravel()).tolist() == np.bincount(strokes.ravel()).tolist()


def test_a_stroke_across_a_false_membrane_still_crosses_it():
    probabilities, strokes = np.zeros((60, 100), np.float32), np.zeros((60, 100), np.uint8)
    probabilities[:, 49:52], strokes[28:33, 20:80] = 1, 2
    assert (snapped(strokes, probabilities, 0 * probabilities)[:, 50] == 2).sum() == 5


def test_strokes_that_ruin_the_net_leave_the_base_model(train):
    write_sections(1, side=160)
    strokes = np.zeros((160, 160), np.uint8)
    strokes[20:140, 20:140], strokes[5:8, 5:30] = 2, 1  # far too much is called interior
    tifffile.imwrite("labels.tif", strokes)
    line = "data=folder data.images=em.tif data.strokes=labels.tif data.pixel_size=4 cnn.rate=0.02"
    assert "is no better" in train(f"{line} init=cnn-fly output=m").err
    np.testing.assert_equal(arrays_of(load_parts("m")), arrays_of(load_parts("cnn-fly")))


def test_masks_teach_a_further_channel_and_the_membranes_stay(train):
    images, _ = write_sections(1)
    mask = np.zeros((128, 128), np.uint8)
    mask[30:70, 40:90] = 255
    tifffile.imwrite("masks.tif", mask)
    line = "data=folder data.images=em.tif data.mitochondria=masks.tif data.pixel_size=4"
    assert "Add init=cnn" in train(f"{line} output=m", 2).err
    train(f"{line} init=cnn-fly output=m")
    assert read_info("m")["channels"] == ["membrane", "mitochondrion"]
    old, new = (stc.load_model(name).segment(images[0], pixel_size=4) for name in ("cnn-fly", "m"))
    assert old.mitochondria is None and new.mitochondria.shape == mask.shape
    assert abs(old.probabilities - new.probabilities).mean() < 0.05


def test_a_net_for_all_tissues_has_a_sister_without_each_lab(train, monkeypatch):
    drawn, seen = sources.synthetic(6, 1, 96), []
    labs = [replace(each, stack="abc"[n % 3], lab="abc"[n % 3]) for n, each in enumerate(drawn.train)]
    labs[0] = replace(labs[0], masks={"cleft": (labs[0].truth == 0).astype(np.int8)})
    monkeypatch.setattr(public, "load_all", lambda **_: replace(drawn, train=labs, validation=drawn.test))
    fit = run.pixels.fit_cnn
    monkeypatch.setattr(
        run.pixels,
        "fit_cnn",
        lambda data, *a, **k: seen.append({s.lab for s in data.train}) or fit(data, *a, **k),
    )
    train("data=all cnn.left_out_steps=8 test_sections=0 output=m")
    assert seen == [{*"abc"}, {*"bc"}, {*"ac"}, {*"ab"}]
    assert {"membrane", "cleft"} <= {*read_info("m")["channels"]} and "cleft" not in read_info("m/without-a")[
        "channels"
    ]
    assert stc.load_model("m/without-c").segment(draw_section(9, (50, 70))[0]).labels.shape == (50, 70)


def test_fine_tuning_starts_from_the_shipped_cnn_at_its_pixel_size(train):
    write_sections(1, side=64)
    assert "rescaled from 8 nm" in train(f"{FOLDER} data.pixel_size=8 init=cnn-fly output=m").err
    shipped = safetensors.numpy.load(arrays(Path(stc.__file__).parent / "models/cnn-fly"))["cnn/head.weight"]
    (checkpoint,) = Path("m/checkpoints").iterdir()  # the model itself keeps the base if that is no worse
    tuned = SafeCheckpoints().load_checkpoint(checkpoint)["state_dict"]["net.head.weight"].numpy()
    assert 0 < np.linalg.norm(tuned - shipped) < 0.5 * np.linalg.norm(shipped)
    assert load_parts("m").scale[:2] == (4, 8)  # an input that states no size is taken to be like the data


@pytest.mark.slow
def test_a_fine_tuning_borrows_the_other_methods_and_serves_them(train, command, monkeypatch):
    monkeypatch.delattr(run, "fit_other_methods")
    with monkeypatch.context() as patch:
        vois = iter([1.0, 0.5, 0.5])
        patch.setattr(run.validation, "mean_voi", lambda *_: next(vois))  # so that the new net wins
        train(f"{DATA} init=cnn-fly output=m")
    assert read_info("m")["kept"] == [] and not stored("m")
    assert set(json.loads(Path("m/metrics.json").read_text())["scores"]) == set(METHODS)
    train(f"{DATA} init=m test_sections=0 output=again")
    shutil.rmtree("m")
    info = read_info("again")
    assert info["borrowed"] == dict.fromkeys(BORROWABLE, "cnn-fly") and not stored("again")
    assert info["weights"] == read_info("cnn-fly")["weights"] and "init=m" in info["command"]
    np.testing.assert_equal(other_methods("again"), other_methods("cnn-fly"))
    write_sections(1)
    command(infer.main, ["input=em.tif", "model=again", "method=paper", "output=out"])
    assert tifffile.imread("out/labels/em.tif").max() > 1


def test_a_fine_tuning_fits_the_other_methods_if_asked_and_its_heirs_store_them(train):
    write_sections(1)
    line = f"{FOLDER} data.maps=maps.tif classifier=maps refiner.steps=0"
    assert "Fitting the baselines" in train(f"{line} init=maps learning.baselines=true output=m").err
    assert read_info("m")["weights"] != read_info("maps")["weights"] and {"paper", "gala"} <= stored("m")
    assert read_info("m")["settings"]["learning"]["baselines"]
    assert "Fitting the baselines" not in train(f"{line} init=m output=heir").err
    fitted = other_methods("m")
    shutil.rmtree("m")
    np.testing.assert_equal(other_methods("heir"), fitted)


def test_a_model_of_maps_and_images_also_works_without_images(train, caplog):
    images, maps = write_sections(1)
    train(f"{FOLDER} data.maps=maps.tif classifier=maps output=m")
    model = stc.load_model("m")
    assert (
        read_info("m")["uses_raw"] and model.segment(maps[0], raw=images[0], method="paper").labels.max() > 1
    )
    assert model.segment(maps[0], method="paper").labels.max() > 1 and "raw" in caplog.text


def test_the_shipped_refiner_can_be_taken_as_it_is(train):
    write_sections(1)
    train(f"{FOLDER} data.maps=maps.tif classifier=maps init=maps refiner.steps=0 output=m")
    own, shipped = (load_parts(name).stc.refiner.arrays() for name in ("m", "maps"))
    assert all(np.array_equal(own[name], shipped[name]) for name in shipped)
    assert "non-commercial" in read_info("m")["init_credit"]


@pytest.mark.slow
def test_a_mix_of_maps_serves_users_with_and_without_images(train):
    train(f"{DATA} classifier=maps refiner.mix=true output=m")
    assert read_info("m")["classifier"] == "maps" and read_info("m")["uses_raw"]
    assert load_parts("m").stc.refiner.channels == 2


@pytest.mark.slow
def test_the_study_writes_its_table_and_figures(train):
    train(f"{DATA} study.run=true study.forest=forest output=s")
    rows = {
        (row["maps"], row["method"]) for row in csv.DictReader(Path("s/table.csv").read_text().splitlines())
    }
    names = (
        *METHODS,
        "paper, no Eq. 7",
        "paper, no node term",
        "paper, from one section",
        "stc, no cycle inequalities",
    )
    assert {(maps, name) for maps in ("forest", "cnn") for name in names} <= rows
    assert {("cnn", "stc, short training"), ("short cnn, degraded", "stc, no augmentation")} <= rows
    assert {("forest", "stc, no refiner"), ("forest", "gala, refined map")} <= rows
    drawn = {"ted_curve", "rand_and_voi", "ted_breakdown", "overview_cnn", "priors_forest"}
    assert drawn <= {path.stem for path in Path("s").glob("*.png")}
    assert stc.load_model("s/cnn").classifier == "cnn" and not Path("s/forest").exists()


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("classifier=maps", "data.maps=PATH"),
        ("init=forest", "A CNN starts from a CNN"),
        ("init=nowhere", "nowhere is not a folder"),
        ("refiner.mix=true", "needs classifier=maps"),
        ("cnn.steps=-1", "cnn.steps=-1 is out of range"),
        ("cnn.widths=[]", "cnn.widths"),
        ("seed=0.5", "whole number"),
        ("trainer.accelerator=abacus", "no accelerator"),
        ("trainer=ddp trainer.strategy=abacus", "refuses the trainer options"),
        ("++trainer.max_epochs=3", "refuses the trainer options"),
        ("study.run=true study.cnn=forest", "names a forest model"),
        ("study.run=true test_sections=0", "no test sections"),
        (f"output={SCRIPT}/m", "cannot be written"),
    ],
)
def test_mistakes_get_a_short_message(train, line, message):
    assert message in train(f"{DATA} {line}", 2).err.splitlines()[-1]


def test_a_damaged_checkpoint_is_named(tmp_path):
    (tmp_path / "c.safetensors").write_bytes(b"\x80\x04 a pickle")
    with pytest.raises(stc.InputError, match=r"c\.safetensors.*Delete it"):
        SafeCheckpoints().load_checkpoint(tmp_path / "c.safetensors")


def test_a_net_that_learnt_nothing_says_so_in_training_and_in_use(train, command, caplog):
    assert "learnt next to nothing" in train(f"{DATA} cnn.steps=1 test_sections=0 output=m").err
    assert "learnt next to nothing" in command(infer.main, ["input=sample", "model=m", "tile=512"]).err
    stc.load_model("m").segment(draw_section(0, (64, 64))[0])
    assert "m: it has learnt next to nothing" in caplog.text


def test_a_training_adapts_the_shipped_parts_unless_it_is_from_scratch(train):
    write_sections(1)
    shipped, line = (
        load_parts("maps").stc,
        f"{FOLDER} data.maps=maps.tif classifier=maps data.pixel_size=4",
    )
    train(f"{line} output=adapted")
    train(f"{line} learning.scratch=true output=scratch")
    adapted, scratch = load_parts("adapted"), load_parts("scratch")
    moved = adapted.stc.refiner.arrays()["head.weight"] - shipped.refiner.arrays()["head.weight"]
    assert 0 < np.linalg.norm(moved) < 0.5 * np.linalg.norm(shipped.refiner.arrays()["head.weight"])
    assert len(adapted.stc.edge_classifier.forest.roots) == 4 + len(shipped.edge_classifier.forest.roots)
    assert "non-commercial" in adapted.credit
    assert len(scratch.stc.edge_classifier.forest.roots) == 4 and not scratch.credit


def test_fine_tuning_that_does_harm_leaves_the_base_model(train):
    write_sections(2, side=160)
    printed = train(f"{FOLDER} init=cnn-fly cnn.steps=8 cnn.rate=0.5 output=m")
    info = read_info("m")
    assert "cnn" in info["kept"] and "VoI on held-out pixels" in printed.out and not info["warning"]
    assert info["held_out_voi"]["after"] == info["held_out_voi"]["before"]
    np.testing.assert_equal(arrays_of(load_parts("m")), arrays_of(load_parts("cnn-fly")))


@pytest.mark.parametrize("classifier", ["cnn", "forest"])
def test_partly_traced_sections_train(train, classifier):
    write_sections(3)
    truths = np.stack([draw_section(n, (128, 128))[1] for n in range(3)]).astype(np.uint16)
    tifffile.imwrite("labels.tif", truths * (truths % 2), photometric="minisblack")
    assert "partly traced" in train(f"{FOLDER} classifier={classifier} output=m").err
    assert set(json.loads(Path("m/metrics.json").read_text())["scores"]) == set(METHODS)


def test_files_of_two_pixel_sizes_train_together(train):
    for n, size in enumerate((4, 4, 8)):
        for name, pixels in zip(("em", "ids"), draw_section(n, (96, 96)), strict=True):
            Path(name).mkdir(exist_ok=True)
            tags = {"imagej": True, "resolution": (1 / size, 1 / size), "metadata": {"unit": "nm"}}
            tifffile.imwrite(f"{name}/{2 - n}.tif", pixels.astype(np.uint16), **tags)
    printed = train("data=folder data.images=em data.labels=ids classifier=forest test_sections=0 output=m")
    assert "rescaled from 8 nm to the model's 4 nm" in printed.err and read_info("m")["pixel_size"] == 4


def test_the_state_with_the_best_voi_is_kept(train, monkeypatch):
    scores, states = iter([0.9, 0.2, 0.8, 0.7, 0.9, 0.6]), []
    monkeypatch.setattr(nets.VariationOfInformation, "compute", lambda self: {"voi": next(scores)})
    end = MembraneModule.on_validation_epoch_end
    monkeypatch.setattr(
        MembraneModule,
        "on_validation_epoch_end",
        lambda m: states.append(m.net.head.bias.detach().clone()) or end(m),
    )
    train(f"{DATA} test_sections=0 output=m")
    (checkpoint,) = Path("m/checkpoints").iterdir()
    kept = SafeCheckpoints().load_checkpoint(checkpoint)["state_dict"]["held_out_net.head.bias"]
    assert [kept.equal(state) for state in states] == [epoch == 1 for epoch in range(8)]
    assert "cnn/val_voi" in next(Path("m/logs").rglob("metrics.csv")).read_text()
