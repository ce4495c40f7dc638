"""`stc-learn`: fine-tunes a result's model on what the user has marked, and segments the input again."""

import argparse
import sys
import threading
from pathlib import Path
from typing import TYPE_CHECKING, NoReturn

from stc.cli.front import INTERRUPTED
from stc.cli.messages import reported, set_up_logging

if TYPE_CHECKING:
    from stc.api.session import Session

MOVABLE = ("input", "raw", "mask", "model")


def main() -> NoReturn:
    parser = result_parser("stc-learn", __doc__)
    parser.add_argument(
        "options",
        nargs="*",
        metavar="KEY=VALUE",
        help="output=DIR, engine.workers=N, or an option of stc-train",
    )
    given = parser.parse_intermixed_args()
    set_up_logging()

    def run() -> None:
        from tqdm import tqdm

        from stc.api.learning import learn

        session = open_session(given, edits=False)
        with tqdm(leave=False, disable=None) as bar:
            for step in learn(session, threading.Event(), given.options):
                if step.total:
                    bar.desc, bar.n, bar.total = step.text, step.done, step.total
                    bar.refresh()
                else:
                    bar.write(step.text)

    try:
        sys.exit(reported(run))
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)


def result_parser(name: str, description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(name, description=(description or "").partition(": ")[2])
    parser.add_argument("result", type=Path, help="an output folder of stc-infer")
    parser.add_argument("--file", help="which stack, if the job had several (default: the first)")
    for key in MOVABLE:
        parser.add_argument(f"--{key}", help=f"where the job's {key}= is now, if it has moved")
    return parser


def open_session(given: argparse.Namespace, edits: bool = True) -> "Session":
    from stc.api.finished import Finished
    from stc.api.session import Session

    return Session(
        Finished.open(given.result, given.file, **{key: getattr(given, key) for key in MOVABLE}), edits
    )
