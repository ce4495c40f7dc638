"""What a training does for GPUs, Windows and sweeps, with the CPU standing in."""

import json
from dataclasses import fields
from pathlib import Path

import pytest
import torch

from stc.cli import recipes
from stc.cli.tracking import Tracker
from stc.errors import InputError
from stc.nets import devices
from stc.training import crops, nets
from stc.training.checkpoints import SafeCheckpoints
from stc.training.recipe import Recipe

DATA = "data=synthetic data.train=2 data.test=1 data.size=96"


def test_on_apples_gpus_no_norm_learns_from_channels_last(train, monkeypatch):
    layouts, forward = set(), torch.nn.BatchNorm2d.forward

    def noting(self, x):
        layouts.add((devices.CHANNELS_FIRST, x.is_contiguous()))
        return forward(self, x)

    fit_start = nets.MembraneModule.on_fit_start

    def moved(self):
        """The net is built on the CPU, and meets its device only here."""
        monkeypatch.setattr(devices, "CHANNELS_FIRST", ("cpu",))
        fit_start(self)

    monkeypatch.setattr(torch.nn.BatchNorm2d, "forward", noting)
    nets.UNet(1, [4, 8])(torch.randn(2, 1, 16, 16))
    monkeypatch.setattr(nets.MembraneModule, "on_fit_start", moved)
    train(f"{DATA} test_sections=0")
    assert layouts == {(("mps",), False), (("cpu",), True)}


@pytest.mark.slow
def test_processes_that_cut_crops_give_the_same_model_and_a_sweep_gets_the_scores(train, monkeypatch):
    monkeypatch.setattr(crops, "cpu_count", lambda: 12)
    assert [crops.croppers(*case) for case in (("cpu", 1), ("cuda", 1), ("cuda", 4))] == [0, 11, 2]
    logged = {}
    monkeypatch.setattr(Tracker, "summary", lambda _, values: logged.update(values))
    train(f"{DATA} seed=1 output=alone")
    scores = json.loads(Path("alone/metrics.json").read_text())["scores"]
    assert logged["test/stc/voi"] == scores["stc"]["voi"]
    monkeypatch.setattr(crops, "croppers", lambda *_: 2)
    train(f"{DATA} --seed=1 --init=None --output=helped test_sections=0")  # as `wandb agent` writes them
    assert Path("alone/arrays.safetensors").read_bytes() == Path("helped/arrays.safetensors").read_bytes()


def test_cuda_trains_deterministically(monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_bf16_supported", lambda including_emulation: True)
    assert nets._for_device("cuda") == {"precision": "bf16-mixed", "deterministic": "warn"}
    assert nets._for_device("mps") == {"precision": "32-true"}


@pytest.mark.parametrize(("given", "first"), [([1], [1]), ([2, 3], [2]), ("1,2", [1]), (4, 1), ("auto", 1)])
def test_the_small_nets_take_the_first_of_the_named_devices(given, first):
    recipe = Recipe(**dict.fromkeys(field.name for field in fields(Recipe)) | {"trainer": {"devices": given}})
    assert recipe.one_device["devices"] == first


def test_gpu_means_apples_on_a_mac(monkeypatch):
    monkeypatch.setattr(recipes, "offered", lambda _: "cpu")
    with pytest.raises(InputError, match="no accelerator 'gpu'"):
        recipes._accelerator({"accelerator": "gpu"})
    monkeypatch.setattr(recipes, "offered", lambda _: "mps")
    monkeypatch.setattr(
        type(recipes.AcceleratorRegistry.get("mps")), "is_available", staticmethod(lambda: True)
    )
    assert recipes._accelerator({"accelerator": "gpu"}).device == "mps"


def test_a_loaded_checkpoint_lets_go_of_its_file(tmp_path):
    """Windows cannot replace a file that is mapped."""
    if not (mappings := Path("/proc/self/maps")).exists():
        pytest.skip("needs Linux, to list what is mapped")
    path = tmp_path / "checkpoint.safetensors"
    SafeCheckpoints().save_checkpoint({"moment": torch.ones(10_000)}, path)
    loaded = SafeCheckpoints().load_checkpoint(path)
    assert str(path) not in mappings.read_text() and loaded["moment"].sum() == 10_000
