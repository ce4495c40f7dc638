"""Runs our commands as child processes, which report their progress and can be stopped."""

import os
import queue
import re
import subprocess
import sys
import threading
from collections.abc import Generator, Iterator, Mapping
from typing import IO, TYPE_CHECKING, Any

from stc.errors import InputError
from stc.progress import Progress

if TYPE_CHECKING:
    from stc.api.finished import Finished

BAR = re.compile(r"([^:]+): +\d+%\|.*\| (\d+)/(\d+)")  # a line of tqdm
POLL = 0.2  # seconds


class Cancelled(InputError):
    def __init__(self) -> None:
        super().__init__("Cancelled. Start it again to go on from there.")


def export(finished: "Finished", cancel: threading.Event) -> Generator[Progress, None, None]:
    moved = {f"--{key}": finished.config.get(key) for key in ("input", "raw", "mask")}
    yield from run(
        "export", {} if finished.config["input"] == "sample" else moved, cancel, str(finished.folder)
    )


def run(command: str, options: Mapping[str, Any], cancel: threading.Event, *first: str) -> Iterator[Progress]:
    """`command` is "infer", "train" or "export". Options that are None keep their defaults."""
    arguments = [*first, *(f"{key}={value}" for key, value in options.items() if value is not None)]
    program = f"import sys; sys.argv[0] = 'stc-{command}'; from stc.cli.{command} import main; main()"
    child = subprocess.Popen(
        [sys.executable, "-P", "-c", program, *arguments],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        encoding="utf-8",
        errors="replace",
        env=os.environ | {"PYTHONIOENCODING": "utf-8", "PYTHONUNBUFFERED": "1"},
    )
    lines: queue.Queue[str | None] = queue.Queue()
    threading.Thread(target=_forward, args=(child.stdout, lines), daemon=True).start()
    said = [f"stc-{command} ended without a word."]
    try:
        while not cancel.is_set():
            try:
                line = lines.get(timeout=POLL)
            except queue.Empty:
                continue
            if line is None:
                break
            if bar := BAR.match(line):
                yield Progress(bar[1], int(bar[2]), int(bar[3]))
            elif line:
                said.append(line)
                yield Progress(line, lasting=line.startswith("Warning: "))
        else:
            raise Cancelled
        status = child.wait()
    finally:
        child.kill()  # all resume after that, and their workers end with them
        child.wait()
    errors = [index for index, line in enumerate(said) if line.startswith("Error: ")]
    if status:
        raise InputError("\n".join(said[errors[-1] if errors else -1 :]).removeprefix("Error: "))


def _forward(stream: IO[str], lines: queue.Queue[str | None]) -> None:
    with stream:
        for line in stream:
            lines.put(re.sub(r"\x1b\[\w+", "", line).strip())
    lines.put(None)
