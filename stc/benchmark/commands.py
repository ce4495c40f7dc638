"""Times whole commands: beside another version, with and without linking, and beside the net alone."""

import os
import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

import stc
from stc.benchmark.processes import run_command
from stc.benchmark.tissues import read_stack
from stc.errors import InputError
from stc.models.folder import load_parts, save_parts
from stc.nets.unet import UNet

REPEATS = 2  # the quicker run counts


@dataclass(frozen=True)
class Workload:
    folder: str
    sections: range  # from 1
    pixel_size: float
    thickness: float | None = None  # None: not timed with linking


WORKLOADS = (
    Workload("ac3", range(1, 13), 6, 30),
    Workload("isbi2012", range(1, 31), 4),
    Workload("cerebellum", range(11, 21), 6),
)


def measure(
    root: Path, other: Path | None, workloads: tuple[Workload, ...] = WORKLOADS, repeats: int = REPEATS
) -> list[dict[str, Any]]:
    """Times the commands on each stack, and returns a row for each run.

    `root` holds a folder with images/ and labels/ for each stack. `other` is a checkout of stc.
    """
    if not (present := [each for each in workloads if (root / each.folder).is_dir()]):
        raise InputError(f"{root} holds neither ac3 nor isbi2012. Check --commands.")
    if other and not (other / "stc" / "__init__.py").is_file():
        raise InputError(f"{other} is no checkout of stc. Make one with `git worktree add`.")
    with tempfile.TemporaryDirectory() as folder:
        _save_without_organelles(plain := Path(folder))
        return [row for workload in present for row in _rows(root, other, workload, repeats, plain)]


def _save_without_organelles(folder: Path) -> None:
    """Saves the default model with only its first channel, which shows what the wiring diagram costs."""
    parts = load_parts("cnn", "cpu")
    assert parts.net
    arrays, rows = parts.net.arrays(), 2**parts.net.dimensions
    arrays |= {name: arrays[name][:rows] for name in ("head.weight", "head.bias")}
    save_parts(replace(parts, pixels=UNet.from_arrays(arrays)), folder)


def _rows(
    root: Path, other: Path | None, workload: Workload, repeats: int, plain: Path
) -> list[dict[str, Any]]:
    images = read_stack(root / workload.folder, workload.sections)[0]
    ours, first, last = Path(stc.__file__).parents[1], workload.sections[0], workload.sections[-1]
    given = [f"input={(root / workload.folder / 'images').absolute()}", f"pixel_size={workload.pixel_size}"]

    def command(checkout: Path, *options: str) -> Callable[[], None]:
        _infer(checkout, *given, f"sections={first}-{first + 1}", *options)  # compiles, and fills the caches
        return lambda: _infer(checkout, *given, f"sections={first}-{last}", *options)

    # Each run, with the one that it is held against.
    runs: dict[str, tuple[Callable[[], Any], str]] = {"one forward pass": (_forward(images, workload), "")}
    if other:
        runs["the other version"] = command(other), ""
    runs["the command"] = command(ours), "the other version" if other else ""
    if workload.thickness:
        linking = "link=true", f"section_thickness={workload.thickness}"
        if other:
            runs["the other version, linked"] = command(other, *linking), ""
        runs["linked, membranes alone"] = command(ours, *linking, f"model={plain}"), "the command"
        runs["with link=true"] = (
            command(ours, *linking),
            "the other version, linked" if other else "the command",
        )
    # They take turns, so that a change in the machine's speed hits all alike.
    rounds = [[_seconds(run) for run, _ in runs.values()] for _ in range(repeats)]
    seconds = dict(zip(runs, np.min(rounds, axis=0).tolist(), strict=True))
    return [
        {
            "stack": f"{workload.folder} {first}-{last}",
            "run": name,
            "seconds": seconds[name],
            "forward_passes": seconds[name] / seconds["one forward pass"],
            "against": against,
            "ratio": seconds[name] / seconds[against] if against else "",
        }
        for name, (_, against) in runs.items()
    ]


def _seconds(run: Callable[[], Any]) -> float:
    started = time.perf_counter()
    run()
    return time.perf_counter() - started


def _infer(checkout: Path, *options: str) -> None:
    with tempfile.TemporaryDirectory() as folder:
        arguments = "output=out", "device=cpu", "engine.workers=1", *options
        environment = os.environ | {"PYTHONPATH": str(checkout.absolute())}
        try:
            run_command("infer", arguments, cwd=folder, env=environment)
        except InputError as error:  # two versions are run, and either may be the broken one
            raise InputError(f"{checkout}: {error}") from None


def _forward(images: np.ndarray, workload: Workload) -> Callable[[], Any]:
    """Returns a run of the net alone, once over each section at its pixel size: the limit of any speed."""
    parts = load_parts("cnn", "cpu")
    net, zoom = parts.pixels, workload.pixel_size / (parts.pixel_size or workload.pixel_size)
    assert isinstance(net, UNet)
    section = torch.randn(1, 1, *(round(side * zoom) for side in images.shape[1:]))
    return torch.inference_mode()(lambda: [net(section).shape for _ in images])
