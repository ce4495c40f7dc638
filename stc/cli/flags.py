"""The flags of a command, such as `-m` and `--config-name`. All other arguments are options."""

import argparse
import re
from pathlib import Path
from typing import NoReturn

from stc.cli.overrides import expand_home, suggest
from stc.errors import InputError

FLAGS_HELP = """
  -m                  run one job for each value of a list: -m option=a,b,c
  --cfg job           print every option with its value, and stop
  --config-name FILE  take options from your own YAML file
  --config-dir DIR    the folder of that file, and of your own config groups
"""


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See --help.")


def read_flags() -> argparse.Namespace:
    parser = _Parser(add_help=False, allow_abbrev=False)
    known = [
        parser.add_argument("--help", "-h", action="store_true"),
        parser.add_argument("--multirun", "-m", action="store_true"),
        parser.add_argument("--cfg", "-c", choices=["job", "hydra", "all"]),
        parser.add_argument("--resolve", action="store_true"),
        parser.add_argument("--config-dir", "-cd", "--config-path", "-cp"),
        parser.add_argument("--config-name", "-cn"),
    ]
    flags, options = parser.parse_known_args()
    flags.options = [*map(_from_agent, options)]
    for argument in flags.options:
        if argument.startswith("-") and not flags.help:
            word = argument.partition("=")[0].lstrip("-")
            hint = suggest(word, [action.option_strings[0] for action in known])
            raise InputError(f"There is no flag {argument}.{hint or f' Write options as {word}=VALUE.'}")
    return flags


def _from_agent(argument: str) -> str:
    """Translates an option from `wandb agent`, which writes --key=value, with Python's word for null."""
    match = re.fullmatch(r"--([A-Za-z_][\w./]*)=(.*)", argument, re.DOTALL)
    return f"{match[1]}={'null' if match[2] == 'None' else match[2]}" if match else argument


def own_configs(name: str, folder: str | None, file: str | None) -> tuple[Path | None, Path | None]:
    """Returns the user's folder of configs and top-level file, where given."""
    root = Path(expand_home(folder)) if folder else None
    path = (root or Path()) / expand_home(file or name)
    if path.suffix.lower() not in (".yaml", ".yml"):
        path = Path(f"{path}.yaml")
    shipped = file in (None, name) and not (root and path.is_file())
    return root, None if shipped else path
