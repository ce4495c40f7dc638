"""What reaches standard error: notices, and a user's mistakes without a traceback."""

import io
import logging
import re
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from hydra.errors import HydraException
from omegaconf.errors import OmegaConfBaseException

from stc.cli.launch import is_extra_rank
from stc.errors import InputError

BAD_INPUT, INTERRUPTED = 2, 130

log = logging.getLogger(__name__)


@contextmanager
def explained() -> Iterator[None]:
    """Turns the complaints of Hydra and OmegaConf about a config into one line."""
    try:
        yield
    except (HydraException, OmegaConfBaseException) as error:
        cause = str(error) or str(error.__cause__)
        if unused := re.match(r"Could not override '(\w+)'. No match in the defaults list", cause):
            cause = f"This command has no option {unused[1]}"
        raise InputError(f"{cause.strip().splitlines()[0].rstrip('.')}. See --help.") from None


def reported(action: Callable[[], int | None]) -> int:
    """Runs `action`. A user's mistake, or a file that the system refuses, gives a plain message."""
    try:
        return action() or 0
    except (InputError, OSError) as error:
        log.error("%s", error)
        return BAD_INPUT


class _Handler(logging.Handler):
    """A handler that writes to standard error without tearing a progress bar."""

    def emit(self, record: logging.LogRecord) -> None:
        label = f"{record.levelname.capitalize()}: " if record.levelno > logging.INFO else ""
        write = sys.modules["tqdm"].tqdm.write if "tqdm" in sys.modules else print
        write(label + self.format(record), file=sys.stderr)


def set_up_logging() -> None:
    if isinstance(sys.stdout, io.TextIOWrapper):  # a path that the terminal cannot show must not end a job
        sys.stdout.reconfigure(errors="backslashreplace")
    logger = logging.getLogger("stc")
    logger.handlers = [_Handler()]
    logger.setLevel(logging.ERROR if is_extra_rank() else logging.INFO)
