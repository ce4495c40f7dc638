"""Runs a command of stc in a process of its own, as a user would."""

import re
import subprocess
import sys
from collections.abc import Iterable
from typing import Any

from stc.errors import InputError

TELL_PEAK = "import atexit, stc.benchmark.memory as m\natexit.register(lambda: print('peak', m.peak_bytes()))"


def run_command(name: str, arguments: Iterable[str], prelude: str = "", **process: Any) -> str:
    """Runs `stc-NAME`, and returns what it prints.

    `prelude` is Python that runs first, and `process` goes to `subprocess.run`.
    """
    code = f"{prelude}\nfrom stc.cli.{name} import main\nmain()"
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, text=True, **process)
    if done.returncode:
        raise InputError(f"stc-{name} failed in the benchmark:\n{done.stderr.strip()}")
    return done.stdout


def peak_of_command(name: str, arguments: Iterable[str], **process: Any) -> int:
    """Runs `stc-NAME`, and returns the most bytes that it held at once."""
    return int(re.findall(r"peak (\d+)", run_command(name, arguments, TELL_PEAK, **process))[0])
