"""`stc-align`: turns stitched sections into an aligned volume."""

import argparse
import sys
from pathlib import Path
from typing import Any, NoReturn

from stc.cli.results import engine_in, number_or_text, run_command
from stc.errors import InputError

TEXTS, NUMBERS = (
    ("input", "output", "labels", "axes"),
    {"pixel_size": float, "section_thickness": float, "channel": int},
)
OPTIONS = (
    "input=PATH and output=NAME.zarr; labels=PATH, which move alike; pixel_size=, section_thickness=, axes=, "
    "channel= and engine= as in stc-infer"
)


def main() -> NoReturn:
    parser = argparse.ArgumentParser("stc-align", description=__doc__.partition(": ")[2])
    parser.add_argument("options", nargs="*", metavar="KEY=VALUE", help=OPTIONS)
    given = parser.parse_args().options

    def run() -> None:
        from stc.jobs.aligning import SIDE_VIEWS, align
        from stc.jobs.engines import engine_of

        options: dict[str, Any] = {}
        for key, _, value in (each.lstrip("+").partition("=") for each in given):
            if key in (*TEXTS, *NUMBERS):
                options[key] = number_or_text(value, NUMBERS[key]) if key in NUMBERS else value
            elif key.partition(".")[0] != "engine":
                raise InputError(f"There is no option {key}. Give {OPTIONS}.")
        if not (options.get("input") and options.get("output", "").rstrip("/").endswith(".zarr")):
            raise InputError("Give the sections as input=PATH, and the new volume as output=NAME.zarr.")
        output = Path(options.pop("output")).expanduser()
        align(options.pop("input"), output, engine_of(engine_in(given)), **options)
        print(f"Aligned: {output}\nBefore and after, from the side: {output / SIDE_VIEWS}")

    sys.exit(run_command(run))
