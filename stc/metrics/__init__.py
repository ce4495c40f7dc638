"""Scores of a label image against the truth. Label 0 is membrane in both; -1 in the truth is left out.

Names load on first use, so the plain functions do not import torch.
"""

from importlib import import_module
from typing import Any

_HOMES = {
    "overlap_scores": "overlap",
    "volume_scores": "overlap",
    "tolerant_edit_distance": "ted",
    "RandError": "modules",
    "RandIndex": "modules",
    "VariationOfInformation": "modules",
    "TolerantEditDistance": "modules",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
