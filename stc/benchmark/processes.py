"""Runs a command of stc in a process of its own, as a user would."""

import subprocess
import sys
from collections.abc import Iterable
from typing import Any

from stc.errors import InputError


def run_command(name: str, arguments: Iterable[str], prelude: str = "", **process: Any) -> str:
    """What `stc-NAME` prints. `prelude` is Python that runs first, and `process` goes to `subprocess.run`."""
    code = f"{prelude}\nfrom stc.cli.{name} import main\nmain()"
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, **process)
    if done.returncode:
        raise InputError(f"stc-{name} failed in the benchmark:\n{done.stderr.strip()}")
    return done.stdout
