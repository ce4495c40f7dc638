"""The settings of a training, and where it reports."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

from stc.models.parts import ModelParts
from stc.training.crops import Schedule


class Log(Protocol):
    def scalars(self, values: Mapping[str, float], step_name: str, step: int) -> None: ...
    def masks(self, key: str, image: Any, masks: Mapping[str, Any]) -> None: ...
    def figure(self, key: str, figure: Any) -> None: ...
    def table(self, key: str, rows: list[dict[str, Any]]) -> None: ...
    def summary(self, values: Mapping[str, float]) -> None: ...
    def artifact(self, folder: Path) -> None: ...
    def lightning_loggers(self) -> list[Any]: ...


def named_cards(devices: Any) -> list[int]:
    """Of Lightning's `devices`, where that is a list, or a text with commas; and not a count."""
    named = devices.split(",") if isinstance(devices, str) and "," in devices else devices
    return [int(each) for each in named if str(each).strip().isdecimal()] if isinstance(named, list) else []


@dataclass(frozen=True)
class Recipe:
    """configs/train.yaml explains each setting."""

    classifier: str
    seed: int
    init: str | None
    scratch: bool
    pixel_size: float | None
    cnn: Schedule
    left_out_steps: int  # of each net that has not seen one of the labs
    refiner: Schedule
    linker: Schedule
    volume_refiner: Schedule
    trees: int
    mix: bool
    baselines: bool  # whether they and the paper's method are fitted, or are the base's
    sections: int
    iterations: int
    trainer: Mapping[str, Any]
    threads: int
    checkpoints: Path
    log: Log
    base: ModelParts | None = None  # see `with_base`
    base_name: str = ""

    @property
    def fine_tunes(self) -> bool:
        """Whether only the base's CNN goes on learning, and all behind it stays."""
        return self.classifier == "cnn" and bool(self.init) and not self.scratch

    @property
    def one_device(self) -> dict[str, Any]:
        """The trainer for the small nets, which the first process fits alone."""
        return {
            **self.trainer,
            "devices": named_cards(self.trainer.get("devices"))[:1] or 1,
            "strategy": "auto",
        }

    @property
    def device(self) -> str:
        """The same, as PyTorch names it."""
        kind, named = self.trainer.get("accelerator", "cpu"), self.one_device["devices"]
        return f"cuda:{named[0]}" if kind == "cuda" and isinstance(named, list) else kind
