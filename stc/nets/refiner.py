"""The refiner: a small U-Net that redraws another classifier's map."""

import numpy as np
import torch

from stc.nets.unet import UNet


def refined_views(
    refiner: UNet | None, probabilities: torch.Tensor, image: np.ndarray | None
) -> torch.Tensor:
    """Returns the refiner's maps as (views, height, width), or without a refiner the map itself.

    A refiner of two channels also reads the image; a missing one counts as 0.
    """
    if refiner is None:
        return probabilities[None]
    raw = torch.zeros_like(probabilities) if image is None else torch.as_tensor(image).to(probabilities)
    return refiner.views(torch.stack([probabilities, raw])[: refiner.channels])[:, 0]
