"""A few steps of training on a few sections, without Lightning: for adapting to a stack, and for previews."""

import copy
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional as F

from stc.nets.devices import within_memory
from stc.nets.muon import Muon
from stc.nets.unet import UNet

BATCH, CROP = 6, 128  # px
WARM_UP = 0.1  # of the steps


def loss_of(logits: Tensor, targets: Tensor) -> Tensor:
    """The mean cross-entropy of (batch, ...) logits over the labelled pixels."""
    total = (targets.sum(1) * F.softplus(logits) - targets[:, 0] * logits).sum()
    return total / targets.sum().clamp(min=1)


def tuned(start: UNet, sections: Sequence[np.ndarray], steps: int, rate: float) -> UNet:
    """Each section is (3, height, width): its image, and the loss weights of membrane and of interior."""
    net, rng = copy.deepcopy(start).train(), np.random.default_rng(0)
    optimiser = Muon(net.parameters(), rate, 0.0, torch.float32)
    sums = [each[1:].sum(0, dtype=float).cumsum() for each in sections]
    shares = np.array([each[-1] for each in sums]) / sum(each[-1] for each in sums)
    for step in range(steps):
        crops = [_crop(sections[n], sums[n], rng) for n in rng.choice(len(sections), BATCH, p=shares)]
        optimiser.param_groups[0]["lr"] = rate * min((step + 1) / (WARM_UP * steps), 1 - step / steps)
        with within_memory():
            batch = torch.from_numpy(np.stack(crops)).to(net.device)
            optimiser.zero_grad()
            loss_of(net(batch[:, :1]), batch[:, 1:]).backward()
            optimiser.step()
    optimiser.zero_grad()
    return net.eval()


def _crop(section: np.ndarray, running_weight: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About a pixel that is drawn by its weight, turned and flipped at random."""
    pixel = np.searchsorted(running_weight, rng.uniform(0, running_weight[-1]))
    corner = np.unravel_index(pixel, section.shape[1:]) - rng.integers(CROP // 8, CROP - CROP // 8, 2)
    y, x = np.minimum(corner, np.subtract(section.shape[1:], CROP)).clip(0)
    crop = section[:, y : y + CROP, x : x + CROP]
    crop = np.pad(crop, [(0, 0), *((0, CROP - side) for side in crop.shape[1:])], "symmetric")
    return np.rot90(crop, int(rng.integers(4)), (1, 2))[:, :: rng.choice([-1, 1])].astype(np.float32)
