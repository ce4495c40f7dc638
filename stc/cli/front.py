"""The command line that `stc-train` and `stc-infer` share: Hydra, made safe for paths and typos."""

import argparse
import io
import json
import logging
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from datetime import datetime
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, InstantiationException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from stc.cli import configs, overrides
from stc.errors import InputError

Job = Callable[[DictConfig], int | None]
JOB_VARIABLE = "STC_JOB"  # the running job as JSON, for the processes that it starts
BAD_INPUT, INTERRUPTED = 2, 130
# Jobs choose their own output folder and the logging is ours, so Hydra writes and configures nothing.
NO_LITTER = (
    *("hydra.run.dir=.", "hydra.output_subdir=null", "hydra.job.chdir=false"),
    *("hydra/job_logging=none", "hydra/hydra_logging=none"),
)
FLAGS_HELP = """
  -m                  run one job for each value of a list: -m option=a,b,c
  --cfg job           print every option with its value, and stop
  --config-name FILE  take options from your own YAML file
  --config-dir DIR    the folder of that file, and of your own config groups
"""

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Launch:
    command: str = ""  # as typed, quoted for a shell
    number: int | None = None  # in a sweep: the job's number, from 0
    group: str | None = None  # in a sweep: a name that all its jobs share, fit for a folder


def launch() -> Launch:
    """How the running job was started."""
    return Launch(**json.loads(os.environ.get(JOB_VARIABLE, "{}")).get("launch", {}))


def run(name: str, job: Job, help_text: str) -> NoReturn:
    """Runs `job` on the config `name` as the command line changes it, and exits with the worst status."""
    _set_up_logging()
    try:
        if is_extra_rank() and JOB_VARIABLE in os.environ:
            # Lightning starts the script again for each device. That process joins the one running job,
            # with the same values: it must neither sweep nor take a new time stamp.
            status = _reported(lambda: job(_as_config(json.loads(os.environ[JOB_VARIABLE])["config"])))
        else:
            status = _reported(lambda: _dispatch(name, job, help_text))
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        status = INTERRUPTED
    sys.exit(status)


def _dispatch(name: str, job: Job, help_text: str) -> int:
    flags = _read_flags()
    if flags.help:
        print(help_text.rstrip() + "\n" + FLAGS_HELP, end="")
        return 0
    own_folder, own_file = _own_configs(name, flags.config_dir, flags.config_name)
    with configs.start_hydra(name, own_folder) as hydra, _explained():
        own = configs.adopt(hydra, name, own_file) if own_file else None
        primary = configs.OWN_CONFIG if own_file else name
        own_groups = [
            g for g in hydra.config_loader.list_groups("") if not (configs.config_folder() / g).is_dir()
        ]
        parsed = [overrides.parse(argument, flags.multirun, own_groups) for argument in flags.options]
        config = configs.check(hydra, name, parsed, own)
        lines = [str(override.input_line) for override in parsed]
        if flags.cfg:
            hydra.show_cfg(primary, lines, flags.cfg, package=None, resolve=flags.resolve)
            return 0
        if not flags.multirun and config.hydra.mode != RunMode.MULTIRUN:
            task = partial(_run_job, job, _command(), None)
            return hydra.run(primary, task, [*NO_LITTER, *lines], with_log_configuration=False).return_value
        task = partial(_run_job, job, _command(), f"sweep-{datetime.now():%Y%m%d-%H%M%S}")
        with tempfile.TemporaryDirectory() as scratch:
            lines = [*NO_LITTER, f"hydra.sweep.dir={overrides.quote(scratch)}", *lines]
            batches = hydra.multirun(primary, task, lines, with_log_configuration=False)
        return max((result.return_value for batch in batches for result in batch), default=0)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message[0].upper()}{message[1:]}. See --help.")


def _read_flags() -> argparse.Namespace:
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
    flags.options = options
    for argument in options:
        if argument.startswith("-") and not flags.help:
            word = argument.partition("=")[0].lstrip("-")
            hint = overrides.suggest(word, [action.option_strings[0] for action in known])
            raise InputError(f"There is no flag {argument}.{hint or f' Write options as {word}=VALUE.'}")
    return flags


def _own_configs(name: str, folder: str | None, file: str | None) -> tuple[Path | None, Path | None]:
    """The user's folder of configs and top-level file, where given."""
    root = Path(_expand(folder)) if folder else None
    path = (root or Path()) / _expand(file or name)
    if path.suffix.lower() not in (".yaml", ".yml"):
        path = Path(f"{path}.yaml")
    shipped = file in (None, name) and not (root and path.is_file())
    return root, None if shipped else path


def _command() -> str:
    program = Path(sys.argv[0]).name
    return shlex.join([*(["python"] if program.endswith(".py") else []), program, *sys.argv[1:]])


def _run_job(job: Job, command: str, group: str | None, composed: DictConfig) -> int:
    about = HydraConfig.get()
    started = Launch(command, about.job.num if group else None, group)
    if group:
        changes: Any = OmegaConf.to_container(about.overrides.task)
        log.info("Job %d: %s", about.job.num, " ".join(changes))

    def attempt() -> int | None:
        with _explained():
            values = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
        os.environ[JOB_VARIABLE] = json.dumps({"launch": asdict(started), "config": values})
        return job(_as_config(values))

    # Lightning leaves LOCAL_RANK behind; the next job would then wait for processes that nobody starts.
    with restored_environment():
        return _reported(attempt)


@contextmanager
def restored_environment() -> Iterator[None]:
    before = dict(os.environ)
    try:
        yield
    finally:
        for key in os.environ.keys() - before.keys():
            del os.environ[key]
        os.environ.update(before)


def _expand(path: str) -> str:
    return os.path.expanduser(path)  # noqa: PTH111 - leaves the rest of the text as typed


def _as_config(values: Any) -> DictConfig:
    """A closed config whose values are final, with `~` expanded in paths."""

    def literal(value: Any, key: str) -> Any:
        if isinstance(value, dict):
            return {name: literal(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
        if isinstance(value, str):
            return overrides.escape(_expand(value) if key in overrides.PATH_KEYS else value)
        return value

    config = DictConfig(literal(values, ""))
    OmegaConf.set_struct(config, True)
    return config


@contextmanager
def _explained() -> Iterator[None]:
    """Turns the complaints of Hydra and OmegaConf about a config into one line."""
    try:
        yield
    except InstantiationException:
        raise
    except (HydraException, OmegaConfBaseException) as error:
        cause = str(error) or str(error.__cause__)
        if unused := re.match(r"Could not override '(\w+)'. No match in the defaults list", cause):
            cause = f"This command has no option {unused[1]}"
        raise InputError(f"{cause.strip().splitlines()[0].rstrip('.')}. See --help.") from None


def _reported(action: Callable[[], int | None]) -> int:
    """Runs `action`. A user's mistake, or a file that the system refuses, gives a plain message."""
    try:
        return action() or 0
    except (InputError, OSError, InstantiationException) as error:
        cause = error.__cause__ if isinstance(error, InstantiationException) else error
        if not isinstance(cause, InputError | OSError):
            raise
        log.error("%s", cause)
        return BAD_INPUT


def is_extra_rank() -> bool:
    """Whether this is one of the further processes of a training on several devices."""
    return any(os.environ.get(name, "0") != "0" for name in ("LOCAL_RANK", "RANK"))


class _Handler(logging.Handler):
    """Writes to standard error without tearing a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        label = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
        write(label + self.format(record), file=sys.stderr)


def _set_up_logging() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a path that the terminal cannot show must not end a job
        sys.stdout.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("stc")
    logger.handlers = [_Handler()]
    logger.setLevel(logging.ERROR if is_extra_rank() else logging.INFO)
