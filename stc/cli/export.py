"""`stc-export`: brings a result up to date with its corrections, and adds meshes and skeletons."""

import sys
from typing import NoReturn

from stc.cli.results import engine_in, number_or_text, opened, result_parser, run_command
from stc.errors import InputError

OPTIONS = "neurons=12,40 and min_volume=0.01 (in cubic micrometres) limit the shapes; engine as in stc-infer"


def main() -> NoReturn:
    parser = result_parser("stc-export", __doc__, movable=("input", "raw", "mask"), of_one_stack=False)
    parser.add_argument("options", nargs="*", metavar="KEY=VALUE", help=OPTIONS)
    given = parser.parse_intermixed_args()

    def export() -> None:
        from stc.api import exporting
        from stc.jobs.engines import engine_of

        options = {
            key.lstrip("+"): value for key, _, value in (each.partition("=") for each in given.options)
        }
        neurons, least = options.pop("neurons", None), options.pop("min_volume", "0")
        if strays := [key for key in options if key.partition(".")[0] != "engine"]:
            raise InputError(f"There is no option {strays[0]}. Give neurons=, min_volume= or engine=.")
        ids = (
            None
            if neurons is None
            else [number_or_text(each, int) for each in neurons.strip("[]").split(",")]
        )
        choice = exporting.checked_choice(ids, number_or_text(least, float))
        engine = engine_of(engine_in(given.options))
        exporting.export(opened(given), choice, engine)
        print(f"Exported {given.result}. To look at it, run: stc-serve {given.result}")

    sys.exit(run_command(export))
