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


@dataclass(frozen=True)
class Recipe:
    """configs/train.yaml explains each setting."""

    classifier: str
    seed: int
    init: str | None
    scratch: bool
    pixel_size: float | None
    cnn: Schedule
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
    rate_is_given: bool = False  # that of the CNN, by the user
    base: ModelParts | None = None  # see `with_base`
    base_name: str = ""

    @property
    def one_device(self) -> dict[str, Any]:
        """The trainer for the small nets, which the first process fits alone."""
        named = self.trainer.get("devices")
        if isinstance(named, str) and "," in named:  # Lightning's other way to write a list
            named = [int(named.partition(",")[0])]
        return {**self.trainer, "devices": named[:1] if isinstance(named, list) else 1, "strategy": "auto"}

    @property
    def device(self) -> str:
        """The same, as PyTorch names it."""
        kind, named = self.trainer.get("accelerator", "cpu"), self.one_device["devices"]
        return f"cuda:{named[0]}" if kind == "cuda" and isinstance(named, list) else kind
