"""`stc-learn`: fine-tunes a result's model on what the user has marked, and segments the input again."""

import sys
import threading
from typing import NoReturn

from stc.cli.results import opened, result_parser, run_command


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
        from tqdm import tqdm

        from stc.api.learning import learn
        from stc.api.session import Session

        session = Session(opened(given), edits=False)
        with tqdm(leave=False, disable=None) as bar:
            for step in learn(session, threading.Event(), given.options):
                if step.total:
                    bar.desc, bar.n, bar.total = step.text, step.done, step.total
                    bar.refresh()
                else:
                    bar.write(step.text)

    sys.exit(run_command(run))
