"""Runs the jobs that a command line asks for, through Hydra. `stc-train` and `stc-infer` share this."""

import atexit
import gc
import json
import logging
import os
import sys
import tempfile
from collections.abc import Callable
from dataclasses import asdict
from datetime import datetime
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf

from stc.cli import configs, overrides
from stc.cli.flags import FLAGS_HELP, own_configs, read_flags
from stc.cli.launch import JOB_VARIABLE, Launch, is_extra_rank, restored_environment, typed_command
from stc.cli.messages import INTERRUPTED, explained, reported, set_up_logging

Job = Callable[[DictConfig], int | None]
YOUNG_OBJECTS = 100_000  # between two garbage collections; at the usual 700, imports spend a fifth on them
# Jobs choose their own output folder and the logging is ours, so Hydra writes and configures nothing.
NO_LITTER = (
    *("hydra.run.dir=.", "hydra.output_subdir=null", "hydra.job.chdir=false"),
    *("hydra/job_logging=none", "hydra/hydra_logging=none"),
)

log = logging.getLogger(__name__)


def run(name: str, job: Job, help_text: str) -> NoReturn:
    """Runs `job` on the config `name` as the command line changes it, and exits with the worst status."""
    set_up_logging()
    gc.set_threshold(YOUNG_OBJECTS)
    atexit.register(gc.freeze)  # or Python ends by searching all that torch has loaded for garbage
    try:
        if is_extra_rank() and JOB_VARIABLE in os.environ:
            # Lightning starts the script again for each device. That process joins the one running job,
            # with the same values: it must neither sweep nor take a new time stamp.
            status = reported(lambda: job(_as_config(json.loads(os.environ[JOB_VARIABLE])["config"])))
        else:
            status = reported(lambda: _dispatch(name, job, help_text))
    except KeyboardInterrupt:
        print("\nInterrupted.", file=sys.stderr)
        status = INTERRUPTED
    sys.exit(status)


def _dispatch(name: str, job: Job, help_text: str) -> int:
    flags = read_flags()
    if flags.help:
        print(help_text.rstrip() + "\n" + FLAGS_HELP, end="")
        return 0
    own_folder, own_file = own_configs(name, flags.config_dir, flags.config_name)
    with explained(), configs.composing(name, own_folder) as own_groups:
        own = configs.adopt(name, own_file) if own_file else None
        parsed = [overrides.parse(argument, flags.multirun, own_groups) for argument in flags.options]
        config = configs.check(name, parsed, own)
    primary, lines = configs.OWN_CONFIG if own else name, [str(override.input_line) for override in parsed]
    command, group, statuses = typed_command(), None, [0]
    with tempfile.TemporaryDirectory() as scratch:
        if flags.cfg:
            # With its values in place, the job's config can be saved and given to --config-name.
            lines += ["--cfg", flags.cfg]
            if flags.resolve or flags.cfg == "job":
                lines.append("--resolve")
        elif flags.multirun or config.hydra.mode == RunMode.MULTIRUN:
            group = f"sweep-{datetime.now():%Y%m%d-%H%M%S}"
            lines = ["--multirun", *NO_LITTER, f"hydra.sweep.dir={overrides.quote(scratch)}", *lines]
        else:
            lines = [*NO_LITTER, *lines]
        typed = sys.argv

        @hydra.main(str(configs.config_folder().absolute()), primary, configs.VERSION_BASE)
        def task(composed: DictConfig) -> int:
            sys.argv = typed  # Hydra has read its own by now
            statuses.append(_run_job(job, command, group, composed))
            return statuses[-1]

        with explained(), restored_environment():
            os.environ["HYDRA_FULL_ERROR"] = "1"  # raise, instead of printing a trace and exiting
            sys.argv = [typed[0], *lines]
            try:
                task()
            finally:
                sys.argv = typed
    return max(statuses)


def _run_job(job: Job, command: str, group: str | None, composed: DictConfig) -> int:
    about = HydraConfig.get()
    started = Launch(command, about.job.num if group else None, group)
    if group:
        changes: Any = OmegaConf.to_container(about.overrides.task)
        log.info("Job %d: %s", about.job.num, " ".join(changes))

    def attempt() -> int | None:
        with explained():
            values = OmegaConf.to_container(composed, resolve=True, throw_on_missing=True)
            os.environ[JOB_VARIABLE] = json.dumps({"launch": asdict(started), "config": values})
            return job(_as_config(values))

    # Lightning leaves LOCAL_RANK behind; the next job would then wait for processes that nobody starts.
    with restored_environment():
        return reported(attempt)


def _as_config(values: Any) -> DictConfig:
    """Returns a closed config whose values are final, with `~` expanded in paths."""

    def literal(value: Any, key: str) -> Any:
        if isinstance(value, dict):
            return {name: literal(item, f"{key}.{name}".lstrip(".")) for name, item in value.items()}
        if isinstance(value, str):
            return overrides.escape(overrides.expand_home(value) if key in overrides.PATH_KEYS else value)
        return value

    config = DictConfig(literal(values, ""))
    OmegaConf.set_struct(config, True)
    return config
