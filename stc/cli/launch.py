"""What a running job knows about its start. It is kept in the environment, which child processes inherit."""

import json
import os
import shlex
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

JOB_VARIABLE = "STC_JOB"  # the running job's launch and config, as JSON


@dataclass(frozen=True)
class Launch:
    command: str = ""  # as typed, quoted for a shell
    number: int | None = None  # in a sweep: the job's number, from 0
    group: str | None = None  # in a sweep: a name that all its jobs share, fit for a folder


def launch() -> Launch:
    """Returns how the running job was started."""
    return Launch(**json.loads(os.environ.get(JOB_VARIABLE, "{}")).get("launch", {}))


def typed_command() -> str:
    program = Path(sys.argv[0]).name
    return shlex.join([*(["python"] if program.endswith(".py") else []), program, *sys.argv[1:]])


def is_extra_rank() -> bool:
    """Tells whether this is one of the further processes of a training on several devices."""
    return any(os.environ.get(name, "0") != "0" for name in ("LOCAL_RANK", "RANK"))


@contextmanager
def restored_environment() -> Iterator[None]:
    before = dict(os.environ)
    try:
        yield
    finally:
        for key in os.environ.keys() - before.keys():
            del os.environ[key]
        os.environ.update(before)
