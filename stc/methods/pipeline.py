"""A trained model in memory: a pixel classifier, and every method that turns its map into membranes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch

from stc import baselines
from stc.arrays.trees import Forest
from stc.classifiers.forest import forest_map
from stc.classifiers.unet import UNet
from stc.errors import InputError
from stc.methods.ours import OurMethod
from stc.methods.outline import Options, Outline, Stopwatch
from stc.methods.paper import PaperMethod

__all__ = ["PROOF", "Options", "Outline", "Pipeline", "classify"]

PROOF = {
    "stc": "Status and gap cover the ILP of Eqs. 1-7 with learned costs on the refined map. The verdict "
    "on whole walls that follows it, and draws the final outlines, is greedy and has no bound.",
    "paper": "Status and gap cover the ILP of Eqs. 1-12, before specks are dropped and outlines grown.",
    **dict.fromkeys(baselines.METHODS, "This method reports no gap."),
}


def classify(classifier: UNet | Forest, image: np.ndarray) -> torch.Tensor:
    """The membrane map of a standardised image; a CNN leaves it on its own device."""
    if isinstance(classifier, UNet):
        return classifier.predict(image[None])
    return torch.from_numpy(forest_map(classifier, image))


@dataclass(frozen=True)
class Pipeline:
    pixels: UNet | Forest | None  # None if the input already is a map
    paper: PaperMethod
    ours: OurMethod
    baselines: dict[str, baselines.Parameters]
    pixel_size: float | None  # nm
    uses_raw: bool  # whether the methods have learnt from raw images besides the maps
    info: dict[str, Any] = field(default_factory=dict)  # where the model came from
    device: str = "cpu"

    @property
    def classifier(self) -> str:
        return "maps" if self.pixels is None else "cnn" if isinstance(self.pixels, UNet) else "forest"

    def predict(self, image: np.ndarray) -> torch.Tensor:
        if self.pixels is None:
            raise InputError("This model takes membrane maps, not images. Use a cnn or forest model.")
        return classify(self.pixels, image)

    def outline(
        self, probabilities: Any, image: np.ndarray | None, options: Options, stages: bool = False
    ) -> Outline:
        """The membranes of one map, given as an array or a tensor."""
        tensor = torch.as_tensor(probabilities, dtype=torch.float32, device=self.device)
        image = image if self.uses_raw else None
        if options.method in ("stc", "paper"):
            return (self.ours if options.method == "stc" else self.paper).outline(
                tensor, image, options, stages
            )
        watch, parameters = Stopwatch(), self.baselines[options.method]
        membranes = baselines.apply(options.method, parameters, tensor.cpu().numpy(), image, options.bias)
        watch.lap(options.method)
        return Outline(membranes, "heuristic", 0.0, 0.0, watch.seconds)
