"""Where the nets and the filter bank run."""

import functools
import shutil
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

import torch
from torch.nn import functional as F

from stc.errors import InputError

# Before torch 2.14.1, BatchNorm's backward pass goes wrong there on channels-last input (pytorch #175189).
CHANNELS_FIRST = ("mps",)
CPU_BUILD = (
    "there is an NVIDIA driver, but this PyTorch was built without CUDA. "
    "To use the card, install a CUDA build as pytorch.org describes"
)
OUT_OF_MEMORY = "The GPU ran out of memory. Close other programs that use it, lower tile=, or use device=cpu."


@dataclass(frozen=True)
class DeviceChoice:
    device: str
    obstacle: str = ""  # why it is not a GPU, where one might be expected

    def __str__(self) -> str:
        reason = f", as {self.obstacle}" if self.obstacle else ""
        return f"The device is {self.device}{reason}."


def offered(name: str) -> str:
    """Returns the device that `name` stands for, untried. This takes none of a GPU's memory."""
    if name != "auto":
        return name
    return "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"


@functools.cache
def choose_device(name: str, card: int = 0) -> DeviceChoice:
    """Returns the device `name`, if it works here.

    For "auto" it is the first there is of CUDA and MPS if that works, or the CPU. Of several CUDA devices it
    tries only that `card`, as the others may be full or someone else's.
    """
    device = offered(name)
    if device == "cpu":
        misses_cuda = name == "auto" and not torch.backends.cuda.is_built() and shutil.which("nvidia-smi")
        return DeviceChoice("cpu", CPU_BUILD if misses_cuda else "")
    try:
        _try_out(f"cuda:{card}" if device == "cuda" and card else device)
    except (RuntimeError, AssertionError, ImportError, TypeError) as error:
        cause = str(error).strip().partition("\n")[0][:200].rstrip(".")
        if name == "auto":
            return DeviceChoice("cpu", f"{device} fails here ({cause})")
        raise InputError(
            f"There is no device {name!r} that works here ({cause}). Use device=auto or device=cpu."
        ) from None
    return DeviceChoice(device)


def _try_out(device: str) -> None:
    """Runs a convolution, as a card that is too old for PyTorch holds tensors and fails only then."""
    with warnings.catch_warnings(action="ignore"):  # the error says the same
        ones = torch.ones(1, 1, 4, 4, device=device)
        F.conv2d(ones, ones).sigmoid().cpu()


def has_bfloat16(kind: str) -> bool:
    """Tells whether that kind of device has units for bfloat16. Elsewhere it is slower than float32."""
    if kind == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return kind == "cpu" and torch.cpu._is_avx512_bf16_supported()


def memory_format(tensor: torch.Tensor) -> torch.memory_format:
    if tensor.device.type in CHANNELS_FIRST:
        return torch.contiguous_format
    return torch.channels_last if tensor.ndim == 4 else torch.channels_last_3d


@contextmanager
def within_memory() -> Iterator[None]:
    """Turns a full GPU into an `InputError`. PyTorch has several types of error for it, but one wording."""
    try:
        yield
    except RuntimeError as error:
        if "out of memory" in str(error):
            raise InputError(OUT_OF_MEMORY) from None
        raise


@contextmanager
def predicting() -> Iterator[None]:
    """Runs nets in full float32, as on a CPU: by default cuDNN rounds to TF32, which moves some membranes."""
    cudnn, mkldnn = torch.backends.cudnn, torch.backends.mkldnn
    wanted: list[tuple[Any, str, Any]] = [(cudnn, "benchmark", False), (cudnn, "deterministic", True)]
    # Once a program has set the precision in the newer way, even reading the older flag raises.
    if hasattr(cudnn, "conv"):
        wanted += [(backend.conv, "fp32_precision", "ieee") for backend in (cudnn, mkldnn)]  # type: ignore[attr-defined]
    else:
        wanted.append((cudnn, "allow_tf32", False))
    before = [(owner, name, getattr(owner, name)) for owner, name, _ in wanted]
    try:
        for setting in wanted:
            setattr(*setting)
        with torch.inference_mode(), within_memory():
            yield
    finally:
        for setting in before:
            setattr(*setting)
