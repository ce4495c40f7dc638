"""What the commands without a config of their own have in common."""

import argparse
import os
import sys
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from omegaconf import DictConfig, OmegaConf

from stc.cli import configs, overrides
from stc.cli.messages import INTERRUPTED, explained, reported, set_up_logging

if TYPE_CHECKING:
    from stc.api.stored_result import StoredResult

MOVABLE = ("input", "raw", "mask", "model")


def result_parser(
    name: str, description: str | None, movable: Sequence[str] = MOVABLE, of_one_stack: bool = True
) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(name, description=(description or "").partition(": ")[2])
    parser.add_argument("result", type=Path, help="an output folder of stc-infer")
    if of_one_stack:
        parser.add_argument("--file", help="which stack, if the job had several (default: the first)")
    for key in movable:
        parser.add_argument(f"--{key}", help=f"where the job's {key}= is now, if it has moved")
    return parser


def opened(given: argparse.Namespace) -> "StoredResult":
    from stc.api.stored_result import StoredResult

    moved = {key: vars(given).get(key) for key in MOVABLE}
    return StoredResult.open(given.result, vars(given).get("file"), **moved)


def run_command(action: Callable[[], None]) -> int:
    """Runs a command with its logging, and returns the exit status."""
    set_up_logging()
    try:
        return reported(action)
    except KeyboardInterrupt:
        return INTERRUPTED


def has_screen() -> bool:
    return sys.platform != "linux" or bool({"DISPLAY", "WAYLAND_DISPLAY", "QT_QPA_PLATFORM"} & {*os.environ})


def number_or_text(text: str, kind: type) -> Any:
    """Parses a number of that kind. What is none stays text, for the check to name."""
    try:
        return kind(text)
    except ValueError:
        return text


def composed(name: str, options: Sequence[str]) -> DictConfig:
    """Returns the config of `stc-infer` or `stc-train`, as these options make it."""
    with explained(), configs.composing(name, None):
        parsed = [overrides.parse(option, False) for option in options]
        configs.check(name, parsed, None)
        return configs.compose(name, [str(each.input_line) for each in parsed])


def engine_in(options: Sequence[str]) -> dict[str, Any]:
    """Returns the config of the engine that the options among these choose, as in `stc-infer`."""
    own = [option for option in options if option.lstrip("+").startswith("engine")]
    engine: Any = OmegaConf.to_container(composed("infer", own).engine, resolve=True)
    return engine
