"""The work done on one section, as files that any worker can read and that each appear whole."""

import functools
import json
import zipfile
from collections.abc import Callable
from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any

import numpy as np

from stc.io.writers import atomic, write_json
from stc.pipeline.confidence import Uncertainty
from stc.pipeline.ids import with_ids
from stc.pipeline.joined import TILES_IN_MEMORY, Joined
from stc.pipeline.plan import Plan
from stc.pipeline.results import Outcome, SectionResult
from stc.pipeline.seams import Masks, Neurons
from stc.pipeline.solving import Tile
from stc.pipeline.tiles import Grid
from stc.pipeline.volumes import Slices, read_slices
from stc.preprocess.normalisation import Normalisation
from stc.proofreading.canvas import Overlay, Paint
from stc.volume.boxes import Window, shape_of

NEURONS, SLICES, EDITS, RESULT = "neurons.npz", "slices.npz", "edits.npz", "facts.json"


@dataclass(frozen=True)
class Folder:
    path: Path

    def has(self, name: str) -> bool:
        return (self.path / name).exists()

    def save(self, name: str, arrays: dict[str, Any], compress: bool = False) -> None:
        """As `np.savez_compressed` does, but at a level that is five times as fast."""
        kind = zipfile.ZIP_DEFLATED if compress else zipfile.ZIP_STORED
        with atomic(self.path / name) as file, zipfile.ZipFile(file, "w", kind, compresslevel=1) as archive:
            for key, array in arrays.items():
                with archive.open(f"{key}.npy", "w", force_zip64=True) as member:
                    np.save(member, array, allow_pickle=False)

    def load(self, name: str) -> dict[str, np.ndarray]:
        with np.load(self.path / name) as arrays:
            return dict(arrays)


@dataclass(frozen=True)
class Store(Folder):
    """The steps are: plan, tiles, neurons, slices if linked, edits if corrected, and the result."""

    def save_plan(self, plan: Plan) -> None:
        (self.path / "tiles").mkdir(parents=True, exist_ok=True)
        write_json(self.path / "plan.json", asdict(plan))

    def plan(self) -> Plan:
        saved = json.loads((self.path / "plan.json").read_bytes())
        raw_levels = Normalisation(**saved["raw_levels"]) if saved["raw_levels"] else None
        return Plan(
            **saved
            | {
                "levels": Normalisation(**saved["levels"]),
                "raw_levels": raw_levels,
                "grid": Grid(**saved["grid"]),
            }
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
        return [Outcome(**saved | {"doubt": Uncertainty(**saved["doubt"])}) for saved in tiles]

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

    @property
    def has_ids(self) -> bool:
        """Whether its `slices` name their ids. If not, they follow those of the section before it."""
        return self.has(SLICES) or self.has(EDITS)

    def slices(self) -> Slices:
        with np.load(self.path / (EDITS if self.has(EDITS) else SLICES)) as arrays:
            return Slices(*(arrays[field.name] for field in fields(Slices)))

    def save_edits(
        self, slices: Slices, before: np.ndarray | None = None, overlay: Overlay | None = None
    ) -> None:
        """With an overlay of the ids `before`, there is one slice for each id, and these rise."""
        arrays = asdict(slices)
        if overlay:
            paints = [(each.z, each.id, *(side.start for side in each.window)) for each in overlay.paints]
            arrays |= {"before": before, "names": [*overlay.names.items()], "paints": paints}
            arrays |= {f"mask_{index}": each.mask for index, each in enumerate(overlay.paints)}
        self.save(EDITS, arrays, compress=True)

    def save_result(self, result: SectionResult) -> None:
        write_json(self.path / RESULT, result.row())

    def row(self) -> dict[str, Any]:
        """The section's entry in summary.json."""
        return json.loads((self.path / RESULT).read_bytes())

    def reader(self, kind: str) -> Callable[[Window], np.ndarray]:
        """Reads any window of the section's "probabilities", or of its own "labels", from 1."""
        read = functools.partial(self.joined().read, kind)
        if kind == "labels" and self.has(SLICES):
            read = functools.partial(read_slices, self.joined(), self.load(SLICES)["of_pieces"])
        if kind != "labels" or not self.has(EDITS) or "before" not in (edits := self.load(EDITS)):
            return read
        paints = []
        for index, (z, value, top, left) in enumerate(edits["paints"].tolist()):
            height, width = (mask := edits[f"mask_{index}"]).shape
            paints.append(Paint(z, (slice(top, top + height), slice(left, left + width)), mask, value))
        overlay, ids = Overlay(paints, dict(edits["names"].tolist())), np.r_[0, edits["ids"]]
        return lambda w: np.searchsorted(
            ids, overlay.on_window(with_ids(read(w), edits["before"], np.int64), w)
        )

    def _of_tile(self, tile: int, name: str) -> np.ndarray:
        with np.load(self.path / f"tiles/{tile}.npz") as arrays:
            return arrays[name]
