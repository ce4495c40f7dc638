"""Times stc beside elf's multicuts on the same maps, on one core, and scores them all."""

import argparse
import json
import os
import platform
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from stc.arrays.allocation import keep_freed_memory
from stc.benchmark import tables
from stc.errors import InputError
from stc.extras import require

if TYPE_CHECKING:
    from stc.data.dataset import LabelledSection

THREAD_VARIABLES = ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS")
FIT_SECTIONS = 4  # the last of the training sections; the multicuts are trained and tuned on them
QUICK_SIZE = 128


def main() -> None:
    parser = argparse.ArgumentParser("python -m stc.benchmark", description=__doc__)
    parser.add_argument(
        "--model", help="cnn, forest, maps or a model folder (default: cnn; with --maps, maps)"
    )
    parser.add_argument("--maps", help="membrane maps of the sections (default: the model's own)")
    parser.add_argument("--data", help="the ISBI 2012 stack (default: $STC_DATA, the cache, else synthetic)")
    parser.add_argument(
        "--output", type=Path, default=Path("outputs/benchmark.json"), help="default: %(default)s"
    )
    parser.add_argument(
        "--scale", action="store_true", help="also measure huge sections, long stacks, two workers"
    )
    parser.add_argument(
        "--tissues",
        type=Path,
        help="score the stacks in this folder instead: isbi2012, vnc, ac3, fib, cerebellum and others",
    )
    parser.add_argument(
        "--volumes", type=Path, help="score link=true instead: on ac3 with ac4, fib, isbi2012"
    )
    parser.add_argument("--affinities", type=Path, help="score affinities as input instead: on ac3 and fib")
    parser.add_argument("--fine-tuning", type=Path, help="fine-tune instead: on cerebellum")
    parser.add_argument(
        "--new-tissue", type=Path, help="learn from answers and strokes instead: on cerebellum"
    )
    parser.add_argument("--left-out", type=Path, help="the output of data=all, with its without-LAB models")
    parser.add_argument("--wiring", type=Path, help="score synapses and mitochondria instead")
    parser.add_argument("--export", type=Path, help="time stc-export instead: on ac3")
    parser.add_argument("--proofreading", type=Path, help="simulate a user instead: on isbi2012 and ac3")
    parser.add_argument("--commands", type=Path, help="time whole commands instead: on ac3 and isbi2012")
    parser.add_argument("--against", type=Path, help="with --commands: a checkout of another version")
    parser.add_argument("--quick", action="store_true", help="a few small sections, to see that it runs")
    options = parser.parse_args()
    os.environ.update(dict.fromkeys(THREAD_VARIABLES, "1"))  # before NumPy and torch are imported
    keep_freed_memory()  # as the commands do; it helps the peers alike
    try:
        options.output.parent.mkdir(parents=True, exist_ok=True)
        if options.tissues:
            from stc.benchmark import tissues

            results = tissues.measure(options.tissues, options.model or "cnn", options.left_out)
            print(tables.of_tissues(results))
        elif options.fine_tuning:
            from stc.benchmark import fine_tuning

            results = {"rows": fine_tuning.measure(options.fine_tuning, options.model, options.left_out)}
            print(tables.of_fine_tuning(results["rows"]))
        elif options.new_tissue:
            from stc.benchmark import new_tissue

            results = {"rows": new_tissue.measure(options.new_tissue, options.left_out)}
            print(tables.of_new_tissue(results["rows"]))
        elif options.wiring:
            from stc.benchmark import wiring

            results = {"rows": wiring.measure(options.wiring, options.model or "cnn", options.left_out)}
            print(tables.of_wiring(results["rows"]))
        elif options.export:
            from stc.benchmark import exporting

            results = {"rows": exporting.measure(options.export)}
            print(tables.of_export(results["rows"]))
        elif options.volumes:
            from stc.benchmark import volumes

            require("elf", "benchmark")
            with _one_core():
                results = {"rows": volumes.measure(options.volumes, options.model or "cnn")}
            print(tables.of_volumes(results["rows"]))
        elif options.affinities:
            from stc.benchmark import affinities

            require("elf", "benchmark")
            with _one_core():
                results = {"rows": affinities.measure(options.affinities)}
            print(tables.of_volumes(results["rows"]))
        elif options.proofreading:
            from stc.benchmark import proofreading

            with _one_core():
                results = {"rows": proofreading.measure(options.proofreading, options.model or "cnn")}
            proofreading.plot(results["rows"], options.output.with_suffix(".png"))
            print(
                tables.of_proofreading(results["rows"]), tables.of_linked_steps(results["rows"]), sep="\n\n"
            )
        elif options.commands:
            from stc.benchmark import commands

            with _one_core():
                results = {"rows": commands.measure(options.commands, options.against)}
            print(tables.of_commands(results["rows"]))
        else:
            require("elf", "benchmark")
            results = _measure(options)
            print(tables.markdown(results))
            results["targets"] = tables.targets(results)
        options.output.write_text(json.dumps(results, indent=1))
    except (InputError, OSError) as error:
        parser.exit(2, f"Error: {error}\n")
    print(f"Wrote {options.output}", file=sys.stderr)


def _measure(options: argparse.Namespace) -> dict[str, Any]:
    from stc.benchmark import speed

    model = options.model or ("maps" if options.maps else "cnn")
    if not options.maps and speed.parts_of(model).classifier == "maps":
        raise InputError(f"The model {model} makes no maps of its own. Give it some with --maps.")
    with _one_core():
        name, fit, test = _sections(options.data, options.maps, options.quick)
        if not options.maps:
            predict: Any = speed.parts_of(model).predict
            fit, test = (
                [replace(s, probabilities=predict(s.image)[:, 0].mean(0).numpy()) for s in part]
                for part in (fit, test)
            )
        results = speed.measure(model, fit, test, options.quick)
    results["setup"] = (
        f"Model {model} on {options.maps or 'its own maps'}; "
        f"{name}, sections {test[0].name} to {test[-1].name}"
        f"{' (quick)' if options.quick else ''}; medians on one core ({platform.machine()}). "
        f"The multicuts are fitted on sections {fit[0].name} to {fit[-1].name}"
        + ("." if options.maps else ", whose maps are too clean if the model was trained on them.")
    )
    if options.scale:
        from stc.benchmark import scale

        results["scale"] = scale.measure(options.quick)
    return results


def _sections(
    root: str | None, maps: str | None, quick: bool
) -> tuple[str, list["LabelledSection"], list["LabelledSection"]]:
    from stc.data import download, sources

    if root or os.environ.get("STC_DATA") or not download.missing("isbi2012"):
        data = sources.isbi2012(root, maps)
    elif maps:
        raise InputError("--maps needs the sections that the maps are of. Give --data or set $STC_DATA.")
    else:
        data = sources.synthetic(2, 2, QUICK_SIZE) if quick else sources.synthetic(FIT_SECTIONS)
    if len(data.train) < 2 or not data.test:
        raise InputError(f"{maps} needs maps of at least two of sections 1-20, and of one of 21-30.")
    if quick:
        return data.name, [_corner(s) for s in data.train[-2:]], [_corner(s) for s in data.test[:2]]
    return data.name, data.train[-FIT_SECTIONS:], data.test


def _corner(section: "LabelledSection") -> "LabelledSection":
    arrays = {key: value for key, value in vars(section).items() if hasattr(value, "shape")}
    return replace(section, **{key: array[:QUICK_SIZE, :QUICK_SIZE].copy() for key, array in arrays.items()})


@contextmanager
def _one_core() -> Iterator[None]:
    """Pins the process to one core where the system can. Elsewhere the limits on threads have to do."""
    if sys.platform != "linux":
        yield
        return
    cores = os.sched_getaffinity(0)
    os.sched_setaffinity(0, {max(cores)})
    try:
        yield
    finally:
        os.sched_setaffinity(0, cores)
