"""A section whose tiles are solved and joined, read by windows wherever its tiles are kept."""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stc.fragments.downsampled import Sheet
from stc.pipeline.plan import Plan
from stc.pipeline.seams import Masks, Neurons
from stc.volume.boxes import Window

TILES_IN_MEMORY = 6  # a window of the output meets up to four, and mending a seam looks at two more
TYPES = {"labels": np.uint32, "probabilities": np.float32, "image": np.int8}  # the other cues are bytes


@dataclass(frozen=True)
class Joined:
    plan: Plan
    neurons: Neurons  # with `link`, only pieces of them
    masks: Masks
    of_tile: Callable[[int, str], np.ndarray]  # the "probabilities" or a cue of a tile's core

    def read(self, name: str, window: Window) -> np.ndarray:
        """Any window of the "labels", the "probabilities" or a cue."""
        return self.plan.grid.assemble(window, self._cores(name), TYPES.get(name, np.uint8))

    @property
    def sheet(self) -> Sheet:
        height, width = self.plan.levels.shape
        return Sheet((height, width), self.plan.pixel_size, self.neurons.centroids, self.read)

    @functools.cached_property
    def _cores(self) -> Callable[[str], Callable[[int], np.ndarray]]:
        labels, of_tile = functools.partial(self.neurons.labels, self.plan.grid, self.masks), self.of_tile

        @functools.cache
        def cores(name: str) -> Callable[[int], np.ndarray]:
            core = labels if name == "labels" else lambda tile: of_tile(tile, name)
            return functools.lru_cache(TILES_IN_MEMORY)(core)

        return cores
