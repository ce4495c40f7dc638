"""Neuron segmentation of electron microscopy sections, with topological constraints."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from stc.config import Config
from stc.errors import InputError
from stc.version import __version__

if TYPE_CHECKING:
    from stc.api.editor import Editor
    from stc.api.exporting import export_result
    from stc.api.model import Model, load_model
    from stc.api.result import Result, open_result

__all__ = [
    "Config",
    "Editor",
    "InputError",
    "Model",
    "Result",
    "__version__",
    "export_result",
    "load_model",
    "open_result",
]


def __getattr__(name: str) -> Any:
    """Imports the model's code on first use, so that `--help` need not wait for it."""
    if name not in __all__:
        raise AttributeError(f"module 'stc' has no attribute {name!r}")
    homes = {"Model": "model", "load_model": "model", "export_result": "exporting"}
    return getattr(import_module(f"stc.api.{homes.get(name, 'result')}"), name)


def __dir__() -> list[str]:
    return __all__
