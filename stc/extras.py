"""Optional dependencies."""

import importlib
from types import ModuleType

from stc.errors import InputError


def require(module: str, extra: str) -> ModuleType:
    """Imports a module that comes with one of the project's extras, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ModuleNotFoundError as error:
        raise InputError(
            f'{error.name} is not installed. In your clone of the project, run: pip install ".[{extra}]"'
        ) from None
