"""The work done on one section, as files that any worker can read and that each appear whole."""

import functools
import json
from collections.abc import Callable
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from stc.arrays.windows import Window, shape_of
from stc.inference.confidence import Doubt
from stc.inference.joined import TILES_IN_MEMORY, Joined
from stc.inference.plan import Plan
from stc.inference.results import Outcome, SectionResult
from stc.inference.seams import Masks, Neurons
from stc.inference.solving import Tile
from stc.inference.tiles import Grid
from stc.inference.volumes import Slices, read_slices
from stc.io.writers import atomic, write_json
from stc.preprocess.levels import Levels

NEURONS, SLICES, RESULT = "neurons.npz", "slices.npz", "facts.json"


@dataclass(frozen=True)
class Folder:
    path: Path

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    def save(self, name: str, arrays: dict[str, Any], compress: bool = False) -> None:
        with atomic(self.path / name) as file:
            (np.savez_compressed if compress else np.savez)(file, **arrays)

    def load(self, name: str) -> dict[str, np.ndarray]:
        with np.load(self.path / name) as arrays:
            return dict(arrays)


@dataclass(frozen=True)
class Store(Folder):
    """The steps are: plan, tiles, neurons, if linked slices, and result. One with its result is finished."""

    def save_plan(self, plan: Plan) -> None:
        (self.path / "tiles").mkdir(parents=True, exist_ok=True)
        write_json(self.path / "plan.json", asdict(plan))

    def plan(self) -> Plan:
        saved = json.loads((self.path / "plan.json").read_bytes())
        raw_levels = Levels(**saved["raw_levels"]) if saved["raw_levels"] else None
        return Plan(
            **saved
            | {"levels": Levels(**saved["levels"]), "raw_levels": raw_levels, "grid": Grid(**saved["grid"])}
        )

    def model(self) -> str | None:
        """That of the plan, if there is one. It is empty in the plans of a version that solved otherwise."""
        return self.plan().model if self.has("plan.json") else None

    def missing_tiles(self, grid: Grid) -> list[int]:
        return [tile for tile in range(len(grid)) if not self.has(f"tiles/{tile}.npz")]

    def save_tile(self, number: int, tile: Tile, with_probabilities: bool) -> None:
        arrays = {
            "membranes": np.packbits(tile.membranes),
            "facts": np.array(json.dumps(asdict(tile.outcome))),
            **tile.cues,
        }
        if with_probabilities:
            arrays["probabilities"] = tile.probabilities
        arrays |= {f"stage_{name}": stage for name, stage in tile.stages.items()}
        for name in (RESULT, NEURONS):  # they describe the tiles that were there before
            (self.path / name).unlink(missing_ok=True)
        (self.path / "tiles").mkdir(exist_ok=True)
        self.save(f"tiles/{number}.npz", arrays)

    def outcomes(self) -> list[Outcome]:
        tiles = (json.loads(self._of_tile(tile, "facts").item()) for tile in range(len(self.plan().grid)))
        return [Outcome(**saved | {"doubt": Doubt(**saved["doubt"])}) for saved in tiles]

    def stages(self, tile: int) -> dict[str, np.ndarray]:
        arrays = self.load(f"tiles/{tile}.npz")
        return {
            name.removeprefix("stage_"): array for name, array in arrays.items() if name.startswith("stage_")
        }

    def masks(self, grid: Grid) -> Masks:
        @functools.lru_cache(TILES_IN_MEMORY)
        def mask(tile: int) -> np.ndarray:
            height, width = shape_of(grid.window(tile))
            bits = np.unpackbits(self._of_tile(tile, "membranes"), count=height * width)
            return bits.view(bool).reshape(height, width)

        return mask

    def neurons(self) -> Neurons:
        return Neurons(**self.load(NEURONS))

    def joined(self) -> Joined:
        plan = self.plan()
        return Joined(plan, self.neurons(), self.masks(plan.grid), self._of_tile)

    def slices(self) -> Slices:
        return Slices(**self.load(SLICES))

    def save_result(self, result: SectionResult) -> None:
        write_json(self.path / RESULT, result.row())

    def row(self) -> dict[str, Any]:
        """The section's entry in summary.json."""
        return json.loads((self.path / RESULT).read_bytes())

    def reader(self, kind: str) -> Callable[[Window], np.ndarray]:
        """Reads any window of the section's "probabilities", or of its own "labels", from 1."""
        if kind == "labels" and self.has(SLICES):
            return functools.partial(read_slices, self.joined(), self.slices().of_pieces)
        return functools.partial(self.joined().read, kind)

    def _of_tile(self, tile: int, name: str) -> np.ndarray:
        with np.load(self.path / f"tiles/{tile}.npz") as arrays:
            return arrays[name]
