"""Where the nets and the filter bank run."""

import torch

from stc.errors import InputError


def choose_device(name: str) -> str:
    """`name` if it works here; for "auto" the first there is of CUDA, MPS and the CPU."""
    if name == "auto":
        return "cuda" if torch.cuda.is_available() else "mps" if torch.backends.mps.is_available() else "cpu"
    try:
        torch.zeros(1, device=name).cpu()
    except (RuntimeError, AssertionError, ImportError, TypeError):
        raise InputError(f"There is no device {name!r} here. Use device=auto or device=cpu.") from None
    return name
