"""`stc-export`: brings a result up to date with its corrections, and adds meshes and skeletons."""

import sys
from typing import TYPE_CHECKING, Any, NoReturn

from stc.cli.results import opened, result_parser, run_command
from stc.errors import InputError

if TYPE_CHECKING:
    from stc.jobs.engines import Engine

OPTIONS = "neurons=12,40 and min_volume=0.01 (in cubic micrometres) limit the shapes; engine as in stc-infer"


def main() -> NoReturn:
    parser = result_parser("stc-export", __doc__, movable=("input", "raw", "mask"), of_one_stack=False)
    parser.add_argument("options", nargs="*", metavar="KEY=VALUE", help=OPTIONS)
    given = parser.parse_intermixed_args()

    def export() -> None:
        from stc.api import exporting

        options = {
            key.lstrip("+"): value for key, _, value in (each.partition("=") for each in given.options)
        }
        neurons, least = options.pop("neurons", None), options.pop("min_volume", "0")
        if strays := [key for key in options if key.partition(".")[0] != "engine"]:
            raise InputError(f"There is no option {strays[0]}. Give neurons=, min_volume= or engine=.")
        ids = None if neurons is None else [_number(each, int) for each in neurons.strip("[]").split(",")]
        choice = exporting.checked_choice(ids, _number(least, float))
        engine = _engine([each for each in given.options if each.lstrip("+").startswith("engine")])
        exporting.export(opened(given), choice, engine)
        print(f"Exported {given.result}. To look at it, run: stc-serve {given.result}")

    sys.exit(run_command(export))


def _number(text: str, kind: type) -> Any:
    """What is none stays text, for the check to name."""
    try:
        return kind(text)
    except ValueError:
        return text


def _engine(options: list[str]) -> "Engine":
    from stc.cli import configs, overrides
    from stc.cli.messages import explained

    with explained(), configs.composing("infer", None):
        parsed = [overrides.parse(option, False, []) for option in options]
        configs.check("infer", parsed, None)
        node = configs.compose("infer", [str(each.input_line) for each in parsed]).engine
    return lambda useful: configs.build(node, useful=useful)
