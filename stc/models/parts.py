"""A trained model in memory: a pixel classifier, and every method that turns its map into membranes."""

import copy
import time
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch

from stc.arrays.channels import MEMBRANE
from stc.arrays.scale import Scale
from stc.arrays.trees import Forest
from stc.config import Config
from stc.errors import InputError
from stc.fragments.linker import Linker
from stc.fragments.volumetric import Volumetric
from stc.graph.lessons import Lesson
from stc.methods.gala import Gala
from stc.methods.graphcut import GraphCut
from stc.methods.paper import Paper
from stc.methods.protocol import Method, Outline
from stc.methods.stc import Stc
from stc.methods.threshold import Threshold
from stc.migrations.ensemble import Ensemble
from stc.nets.forest import forest_map
from stc.nets.unet import UNet


def classify(classifier: UNet | Ensemble | Forest, image: np.ndarray) -> torch.Tensor:
    """Predicts (views, channels, height, width) for a standardised image. They stay on a CNN's device."""
    if isinstance(classifier, Forest):
        return torch.from_numpy(forest_map(classifier, image))[None, None]
    return classifier.views(image[None])


@dataclass(frozen=True)
class ModelParts:
    pixels: UNet | Ensemble | Forest | None  # None if the input already is a map
    stc: Stc
    paper: Paper
    graphcut: GraphCut
    gala: Gala
    threshold: Threshold
    pixel_size: float | None  # nm
    uses_raw: bool  # whether the methods have learnt from raw images besides the maps
    info: dict[str, Any] = field(default_factory=dict)  # where the model came from
    device: str = "cpu"
    linker: Linker | None = None
    volumetric: Volumetric | None = None
    lessons: tuple[Lesson, ...] = ()  # from a user's answers; each corrects what the one before it leaves

    @property
    def classifier(self) -> str:
        return "maps" if self.pixels is None else "forest" if isinstance(self.pixels, Forest) else "cnn"

    @property
    def net(self) -> UNet | None:
        """The CNN that a training goes on from."""
        pixels = self.pixels.first if isinstance(self.pixels, Ensemble) else self.pixels
        return pixels if isinstance(pixels, UNet) else None

    @property
    def channels(self) -> tuple[str, ...]:
        """The names of what its pixel classifier predicts; the membrane comes first."""
        return self.pixels.outputs if isinstance(self.pixels, UNet) else (MEMBRANE,)

    @property
    def credit(self) -> str:
        """The credit: who made the data that it and its pretrained models have learnt from, on what terms."""
        credits = (
            self.info.get(key)
            for key in ("credit", "init_credit", "methods_credit", "link_credit", "link_base_credit")
        )
        return " ".join(dict.fromkeys(credit for credit in credits if credit))

    @property
    def membrane_share(self) -> float | None:
        """The mean of a CNN's map on the tissue that it has learnt."""
        return self.info.get("membrane_share")

    @property
    def scale(self) -> Scale:
        voxel = self.volumetric.voxel_size if self.volumetric else None
        return Scale.of(self.pixel_size, self.info)._replace(voxel=voxel)

    @property
    def description(self) -> dict[str, Any]:
        """Its `info`, with what a run reads of its parts as they are now."""
        own = {"classifier": self.classifier, "pixel_size": self.pixel_size, "uses_raw": self.uses_raw}
        return self.info | own | {"voxel_size": self.scale.voxel}

    @property
    def is_general(self) -> bool:
        """Whether its CNN has learnt from crops that were made to look like other tissues."""
        return bool(self.info.get("general") or self.info.get("settings", {}).get("cnn", {}).get("general"))

    def moved_to(self, device: str) -> "ModelParts":
        """Returns a copy that has the nets which make its map on that device."""
        pixels, refiner = (
            copy.deepcopy(net).to(device).lay_out() if isinstance(net, UNet | Ensemble) else net
            for net in (self.pixels, self.stc.refiner)
        )
        assert not isinstance(refiner, Ensemble | Forest)
        return replace(self, pixels=pixels, stc=replace(self.stc, refiner=refiner), device=device)

    def predict(self, image: np.ndarray, linked: bool = False) -> torch.Tensor:
        """Predicts as `classify` does, but with no mirrored view where that gains nothing once `linked`."""
        if self.pixels is None:
            raise InputError("This model takes membrane maps, not images. Use a cnn or forest model.")
        if not isinstance(self.pixels, UNet):
            return classify(self.pixels, image)
        is_mirrored = not (linked and self.info.get("links_unmirrored"))
        return self.pixels.views(image[None], is_mirrored)

    def tensor(self, probabilities: Any) -> torch.Tensor:
        return torch.as_tensor(probabilities, dtype=torch.float32, device=self.device)

    def outline(
        self, probabilities: Any, image: np.ndarray | None, config: Config, stages: bool = False
    ) -> Outline:
        """Runs the config's method on one map, given as an array or a tensor, and returns its membranes."""
        method: Method = getattr(self, config.method)
        started = time.perf_counter()
        problem = method.prepare(self.tensor(probabilities), image if self.uses_raw else None)
        prepared = time.perf_counter()
        solution = method.solve(problem, config)
        solved = time.perf_counter()
        membranes = method.render(problem, solution)
        seconds = {
            "prepare": prepared - started,
            "solve": solved - prepared,
            "render": time.perf_counter() - solved,
        }
        pictures = method.pictures(problem, solution) if stages else {}
        return Outline(membranes, solution.status, solution.objective, solution.bound, seconds, pictures)
