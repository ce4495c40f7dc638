"""No GPU is at hand, so these use PyTorch's own errors, and stand-ins."""

import logging

import numpy as np
import pytest
import torch

import stc
from stc.cli import recipes
from stc.nets import devices
from stc.nets.devices import DeviceChoice, choose_device
from stc.nets.unet import UNet


@pytest.fixture(autouse=True)
def afresh():
    choose_device.cache_clear()
    yield
    choose_device.cache_clear()


def failing(error):
    def fail(*_, **__):
        raise error

    return fail


@pytest.mark.parametrize(("cuda", "expected"), [(False, "mps"), (True, "cuda")])
def test_auto_takes_a_gpu_that_works(monkeypatch, cuda, expected):
    tried = []
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_available", lambda: cuda)
    monkeypatch.setattr(devices, "_try_out", tried.append)
    assert choose_device("auto") == DeviceChoice(expected) and tried == [expected]


def test_a_card_without_kernels_falls_back_with_the_reason_unless_it_was_asked_for(monkeypatch, caplog):
    cause = "CUDA error: no kernel image is available for execution on the device"
    monkeypatch.setattr(devices, "offered", lambda name: "meta" if name == "auto" else name)
    monkeypatch.setattr(devices.F, "conv2d", failing(RuntimeError(f"{cause}\nFor debugging...")))
    with caplog.at_level(logging.WARNING, "stc"):
        stc.load_model("cnn-fly")
    assert f"The device is cpu, as meta fails here ({cause})." in caplog.messages
    for name in ("meta", "abacus"):
        with pytest.raises(stc.InputError, match=f"no device '{name}'"):
            choose_device(name)


def test_a_cpu_build_beside_an_nvidia_driver_says_so(monkeypatch):
    monkeypatch.setattr(devices, "offered", lambda name: "cpu")
    monkeypatch.setattr(torch.backends.cuda, "is_built", lambda: False)
    monkeypatch.setattr(devices.shutil, "which", lambda name: f"C:/Windows/System32/{name}.exe")
    assert "built without CUDA" in str(choose_device("auto")) and not choose_device("cpu").obstacle


@pytest.mark.parametrize(
    "error",
    [
        torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 MiB"),
        RuntimeError("CUDA error: out of memory"),
        RuntimeError("MPS backend out of memory (MPS allocated: 9.00 GB)"),
    ],
)
def test_a_full_gpu_is_not_a_damaged_model(monkeypatch, error):
    net = UNet(1, [4]).eval()
    monkeypatch.setattr(UNet, "forward", failing(error))
    with pytest.raises(stc.InputError, match=r"^The GPU ran out of memory"):
        net.views(np.zeros((1, 8, 8)))
    monkeypatch.setattr(UNet, "to", failing(error))
    with pytest.raises(stc.InputError, match=r"^The GPU ran out of memory"):
        stc.load_model("cnn-fly", "cpu")


def test_predictions_do_without_tf32_and_leave_the_setting_as_it_was():
    cudnn = torch.backends.cudnn

    def has_tf32():
        return cudnn.conv.fp32_precision == "tf32" if hasattr(cudnn, "conv") else cudnn.allow_tf32

    net, seen = UNet(1, [4]).eval(), []
    net.head.register_forward_hook(lambda *_: seen.append(has_tf32()))
    net.views(np.zeros((1, 8, 8)))
    assert seen == [False, False] and has_tf32() and cudnn.allow_tf32


@pytest.mark.parametrize(
    ("named", "rank", "card"), [([1], 0, "cuda:1"), ("2,3", 1, "cuda:3"), (2, 1, "cuda:1"), (1, 0, "cuda")]
)
def test_a_training_tries_only_its_own_card(monkeypatch, named, rank, card):
    tried = []
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(devices, "_try_out", tried.append)
    monkeypatch.setenv("LOCAL_RANK", str(rank))
    assert recipes._accelerator({"accelerator": "auto", "devices": named}).device == "cuda" and tried == [
        card
    ]


@pytest.mark.skipif(not hasattr(torch.backends.cudnn, "conv"), reason="needs torch 2.9")
def test_a_precision_that_the_user_has_set_is_overruled_and_put_back():
    cudnn = torch.backends.cudnn
    before, cudnn.rnn.fp32_precision = cudnn.rnn.fp32_precision, "ieee"
    try:
        with devices.predicting():
            assert cudnn.conv.fp32_precision == "ieee"
        assert (cudnn.conv.fp32_precision, cudnn.rnn.fp32_precision) == ("tf32", "ieee")
    finally:
        cudnn.rnn.fp32_precision = before
