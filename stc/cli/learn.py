"""`stc-learn`: fine-tunes a result's model on what the user has marked, and segments the input again."""

import argparse
import itertools
import shutil
import sys
import threading
from collections.abc import Generator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, NoReturn

from stc.api import children
from stc.api.children import Progress
from stc.cli.front import INTERRUPTED
from stc.cli.messages import reported, set_up_logging
from stc.errors import InputError

if TYPE_CHECKING:
    from stc.api.session import Session

LESSONS = "lessons"  # the folder, in that of the new result
MOVABLE = ("input", "raw", "mask", "model")
OWN_KEYS = ("output", "overwrite", "model", "corrections", "truth", "engine", "logger", "method", "solver")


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

        session = open_session(given)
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


def open_session(given: argparse.Namespace) -> "Session":
    from stc.api.finished import Finished
    from stc.api.session import Session

    moved = {key: getattr(given, key) for key in MOVABLE}
    return Session(Finished.open(given.result, given.file, **moved))


def learn(
    session: "Session", cancel: threading.Event, more: Sequence[str] = ()
) -> Generator[Progress, None, Path]:
    """Returns the new result's folder, which gets a copy of the corrections."""
    from stc.api.finished import OWN_MODEL
    from stc.api.session import FILE
    from stc.api.training_data import write_lessons
    from stc.models.folder import read_info

    finished, config = session.finished, session.finished.config
    if strays := [option for option in more if "=" not in option]:
        raise InputError(f"{strays[0]} is no option of the training. Give KEY=VALUE.")
    given = dict(option.lstrip("+").split("=", 1) for option in more)
    engine = {key: given.pop(key) for key in [*given] if key.partition(".")[0] == "engine"}
    output = Path(given.get("output") or _next_folder(finished.folder)).expanduser().absolute()
    if not _is_free(output):
        raise InputError(f"{output} is in use. Choose another output=.")
    is_map = finished.series.sections[0].stack.kind == "map"
    shutil.rmtree(output / LESSONS, ignore_errors=True)
    training: dict[str, Any] = {
        "classifier": "maps" if is_map else read_info(finished.model)["classifier"],
        "init": finished.model,
        "data": "folder",
        **write_lessons(session, output / LESSONS),
        "data.train_all": True,
        "logger": "csv",
        **given,
        "output": output / OWN_MODEL,
        "overwrite": True,
    }
    yield Progress("Training")
    yield from children.run("train", training, cancel)
    shutil.copyfile(session.file.path, output / FILE)
    again = {key: value for key, value in config.items() if key not in OWN_KEYS} | {
        "truth": config["truth"] if config["truth"] and Path(config["truth"]).exists() else None,
        "method": config["method"]["name"],
        "method.continuity": config["method"].get("continuity"),
        **{f"solver.{key}": config["solver"][key] for key in ("gap", "time_limit")},
        **(engine or {"engine.workers": config["engine"].get("workers")}),
        "model": output / OWN_MODEL,
        "corrections": output / FILE,
        "output": output,
        "overwrite": True,
    }
    yield from children.run("infer", again, cancel)
    yield Progress(verdict(read_info(output / OWN_MODEL)), lasting=True)
    return output


def verdict(info: dict[str, Any]) -> str:
    """What a training has gained, from its model's record."""
    if not (voi := info.get("held_out_voi")):
        return "Whether the new model is better was not measured; that takes a CNN and a done section."
    if "cnn" in info["kept"]:
        return "Learning gained nothing, so the model stays as it was. Correct more sections, and mark them."
    return f"On held-out pixels, learning took VoI from {voi['before']:.3f} to {voi['after']:.3f}."


def _next_folder(result: Path) -> Path:
    stem = result.name.rpartition("-")[0] if (result / LESSONS).is_dir() else result.name
    return next(
        filter(_is_free, (result.with_name(f"{stem or result.name}-{n}") for n in itertools.count(2)))
    )


def _is_free(folder: Path) -> bool:
    """Empty, or left by a round that did not end."""
    unfinished = (folder / LESSONS).is_dir() and not (folder / "summary.json").exists()
    return unfinished or not folder.exists() or (folder.is_dir() and not any(folder.iterdir()))
