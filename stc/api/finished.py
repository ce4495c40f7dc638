"""An output folder, opened again together with its input. No pixel is read before it is asked for."""

import csv
import functools
import json
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from omegaconf import DictConfig

from stc.cli.overrides import escape
from stc.errors import InputError
from stc.fragments.links import Evidence
from stc.io.opening import open_stacks
from stc.io.stack import Stack
from stc.jobs.folder import SEGMENTS, SUMMARY
from stc.jobs.linking import links_in
from stc.jobs.opening import open_inputs
from stc.models.folder import is_shipped, load_parts, members, read_info
from stc.pipeline import doubts
from stc.pipeline.plan import Section
from stc.project.inputs import Input, Series, in_series
from stc.proofreading.canvas import Segmentation
from stc.volume.boxes import Window, shape_of

PATHS = ("input", "raw", "mask", "truth", "corrections", "output")
OWN_MODEL = "model"  # the folder, in a result of stc-learn


@dataclass(frozen=True)
class Finished:
    """One stack of a job. All its files of single sections count as one, if they have one size."""

    folder: Path
    config: dict[str, Any]  # with absolute paths
    model: str
    series: Series
    failed: set[int]  # the z of the sections that have no result

    @classmethod
    def open(cls, folder: Path, file: str | None = None, **moved: str | None) -> "Finished":
        """`moved` may give the `input`, `raw`, `mask` or `model` where they are now."""
        folder = folder.absolute()
        try:
            summary = json.loads((folder / SUMMARY).read_bytes())
            config, rows = dict(summary["config"]), summary["sections"]
            start = Path(summary.get("directory", ".")).absolute()
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(
                f"{folder} holds no finished result. Give a folder that stc-infer has written."
            ) from None
        for key in PATHS:
            if path := moved.get(key):
                config[key] = str(Path(path).absolute())
            elif config.get(key) is not None and (key, config[key]) != ("input", "sample"):
                config[key] = str(start / config[key])
        named = config["model"] or config["classifier"] or "cnn"
        model = next((row["model"] for row in rows if row.get("model")), members(named)[0])
        model = moved.get("model") or model
        if not is_shipped(model):
            places = Path(model) if moved.get("model") else start / model, folder / OWN_MODEL
            model = str(next(filter(Path.is_dir, places), places[0]).absolute())
        is_image = (folder / "probabilities").is_dir() or "maps" not in (
            config["classifier"],
            read_info(model)["classifier"],
        )
        literal = {key: escape(value) if isinstance(value, str) else value for key, value in config.items()}
        try:
            inputs = open_inputs(
                DictConfig(literal | {"truth": None, "engine": {}}), "image" if is_image else "map"
            )[0]
        except InputError as error:
            raise InputError(f"{error}\nIf the input of {folder} has moved, give --input or --raw.") from None
        done = {(row["file"], row["section"]) for row in rows}
        inputs = [
            each for each in inputs if (each.stack.path.name, each.numbers[0]) in done or len(inputs) == 1
        ]
        if sum(len(each.numbers) for each in inputs) != len(rows):
            raise InputError(f"{config['input']} no longer holds the sections of {folder}. Give --input.")
        failed = {row["section"] - 1 for row in rows if row["status"] == "failed"}
        return cls(folder, config, model, _chosen(inputs, config, file), failed)

    @property
    def linked(self) -> bool:
        return bool(self.config.get("link"))

    @functools.cached_property
    def sections(self) -> dict[int, Section]:
        """By their z."""
        return {
            number - 1: section
            for number, section in zip(self.series.numbers, self.series.sections, strict=True)
        }

    @property
    def segmentation(self) -> Segmentation:
        shape = self.series.sections[0].stack.shape[1:]
        return Segmentation(
            [*self.sections], shape, self._labels, self._probabilities, self._ids, self.linked
        )

    def image(self, z: int) -> Section | None:
        section = self.sections[z]
        return None if z in self.failed else section if section.stack.kind == "image" else section.raw

    def map(self, z: int) -> Section:
        section = self.sections[z]
        return (
            section
            if section.stack.kind == "map"
            else doubts.as_map(section, *self._page("probabilities", z))
        )

    def evidence(self, z: int) -> Evidence:
        """What linking has left behind, or else that within the section."""
        if self.linked:
            try:
                record = json.loads((self.folder / ".stc" / "job.json").read_bytes())
                work = self.folder / ".stc" / "work" / record["files"][self.series.inputs[0].stem]["key"]
                return links_in(work).evidence(self.series.numbers.index(z + 1))
            except (OSError, ValueError, LookupError):
                raise InputError(
                    f"{self.folder} lacks its .stc folder, which questions in 3D need. Copy that too."
                ) from None
        return doubts.evidence_within(_pipeline(self.model), self.map(z))

    def _labels(self, z: int, window: Window) -> np.ndarray:
        if z in self.failed:
            return np.zeros(shape_of(window), np.uint8)
        stack, page = self._page("labels", z)
        return stack.read(page, window)

    def _probabilities(self, z: int, window: Window) -> np.ndarray:
        if z in self.failed:
            return np.ones(shape_of(window), np.float32)
        its_map = self.map(z)
        return its_map.stack.read(its_map.z, window)

    def _ids(self) -> dict[int, np.ndarray]:
        ids = defaultdict(list)
        try:
            with (self.folder / SEGMENTS).open(encoding="utf-8-sig", newline="") as file:
                for row in csv.DictReader(file):
                    ids[int(row["section"]) - 1].append(int(row["id"]))
        except (OSError, ValueError, LookupError, TypeError):
            raise InputError(
                f"{self.folder / SEGMENTS} is missing or changed. Run stc-infer again."
            ) from None
        return {z: np.array(ids[z], np.int64) for z in self.sections}

    @functools.cached_property
    def _places(self) -> dict[int, tuple[Input, int]]:
        return {n - 1: (each, page) for each in self.series.inputs for page, n in enumerate(each.numbers)}

    @functools.cached_property
    def _opened(self) -> dict[Path, Stack]:
        return {}

    def _page(self, kind: str, z: int) -> tuple[Stack, int]:
        each, page = self._places[z]
        if (path := self.folder / kind / each.outputs[kind]) not in self._opened:
            axes, role = "zyx" if len(each.sections) > 1 else "yx", "labels" if kind == "labels" else "map"
            (stack,), _ = open_stacks(path, role, axes=axes, max_pixels=self.config["max_pixels"])
            if stack.shape != (len(each.sections), *each.shape[-2:]):
                raise InputError(
                    f"{path} does not fit {each.stack.path}. Give the input that it was made of."
                )
            self._opened[path] = stack
        return self._opened[path], page


_pipeline = functools.lru_cache(1)(load_parts)


def _chosen(inputs: list[Input], config: dict[str, Any], file: str | None) -> Series:
    series = in_series(inputs, bool(config.get("link")), config.get("format"))
    if not config.get("link"):
        singles: dict[object, list[Input]] = defaultdict(list)
        for each in series:
            singles[each.inputs[0].stack.shape if each.inputs[0].stack.shape[0] == 1 else id(each)] += (
                each.inputs
            )
        series = [*map(Series, singles.values())]
    for each in series:
        if file is None or any(file in (s.stack.path.name, s.stack.stem) for s in each.sections):
            return each
    raise InputError(f"There is no {file} in {config['input']}. Give the name of one of its files.")
