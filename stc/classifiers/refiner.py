"""The refiner: a small U-Net that redraws another classifier's map."""

import numpy as np
import torch

from stc.classifiers.unet import UNet


def refine(refiner: UNet | None, probabilities: torch.Tensor, image: np.ndarray | None) -> torch.Tensor:
    """A refiner with two channels also reads the raw image; a missing one counts as all 0."""
    if refiner is None:
        return probabilities
    raw = torch.zeros_like(probabilities) if image is None else torch.as_tensor(image).to(probabilities)
    return refiner.predict(torch.stack([probabilities, raw])[: refiner.channels])
