"""`stc-learn`: fine-tunes a result's model on what the user has marked, and segments the input again."""

import sys
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from stc.cli.launch import restored_environment
from stc.cli.results import composed, engine_in, opened, result_parser, run_command
from stc.errors import InputError

if TYPE_CHECKING:
    from stc.api.learning import Learnt
    from stc.api.session import Session


def main() -> NoReturn:
    parser = result_parser("stc-learn", __doc__)
    parser.add_argument(
        "options",
        nargs="*",
        metavar="KEY=VALUE",
        help="output=DIR, engine.workers=N, or an option of stc-train",
    )
    given = parser.parse_intermixed_args()

    def run() -> None:
        from stc.api.session import Session

        print(learn_with(Session(opened(given), edits=False), given.options).verdict)

    sys.exit(run_command(run))


def learn_with(session: "Session", options: Sequence[str] = ()) -> "Learnt":
    """Learns from a result, under options as `stc-learn` takes them."""
    from stc.api.learning import learn

    if strays := [option for option in options if "=" not in option]:
        raise InputError(f"{strays[0]} is no option of the training. Give KEY=VALUE.")
    given = dict(option.lstrip("+").split("=", 1) for option in options)
    own = {key: given.pop(key) for key in [*given] if key.partition(".")[0] in ("engine", "output")}

    def train(needed: dict[str, Any]) -> None:
        from stc.cli.train_job import run_training  # answers alone need no Lightning

        lines = (f"{key}={value}" for key, value in (needed | given).items() if value is not None)
        with restored_environment():
            run_training(composed("train", [*lines]))

    output = own.pop("output", None)
    return learn(session, train, Path(output) if output else None, engine_in(options) if own else None)
