"""The pixel classifier of the stored models that had adapted to a tissue: several U-Nets at several scales.

No run makes one any more. Its maps cannot be had from one net, so such a model opens only through this class.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from stc.arrays.channels import MEMBRANE
from stc.nets.devices import predicting
from stc.nets.unet import UNet

ZOOMS = (0.1, 4.0)  # the least and the most that a stored one may have


class Ensemble(nn.Module):
    """The mean map of its passes, times `gain`. A pass is the index of a net, and the zoom that it sees."""

    outputs = (MEMBRANE,)

    def __init__(self, nets: Sequence[UNet], passes: Sequence[tuple[int, float]], gain: float) -> None:
        super().__init__()
        self.nets, self.passes, self.gain = nn.ModuleList(nets), [*passes], gain
        self.eval()

    @property
    def first(self) -> UNet:
        """The net that a training goes on from."""
        return cast(UNet, self.nets[0])

    def lay_out(self) -> "Ensemble":
        for net in self.nets:
            cast(UNet, net).lay_out()
        return self

    @predicting()
    def views(self, inputs: Tensor | np.ndarray, mirrored: bool = True) -> Tensor:
        """Predicts as `UNet.views` does. Every second pass is mirrored, and those make up the second view."""
        image = torch.as_tensor(inputs, dtype=torch.float32, device="cpu")[None]
        maps = []
        for number, (index, zoom) in enumerate(self.passes):
            shape, net = [max(round(side * zoom), 1) for side in image.shape[2:]], self.nets[index]
            x = _resized(image, shape).to(self.first.device)
            logits = net(x.flip(-1, -2).mT).mT.flip(-1, -2) if number % 2 else net(x)
            maps.append(_resized(logits.sigmoid().cpu(), image.shape[2:]))
        halves = torch.cat([torch.cat(maps[start::2]).mean(0, keepdim=True) for start in (0, 1)])
        return (halves * self.gain).clip(0, 1).to(self.first.device)

    def predict(self, inputs: np.ndarray) -> np.ndarray:
        return np.stack([self.views(each).mean(0).cpu().numpy() for each in inputs])

    def arrays(self) -> dict[str, np.ndarray]:
        own = {name: value.cpu().contiguous().numpy() for name, value in self.state_dict().items()}
        return own | {"passes": np.array(self.passes, float), "gain": np.array([self.gain])}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "Ensemble":
        passes, gain = [(int(net), zoom) for net, zoom in arrays["passes"].tolist()], arrays["gain"].item()
        is_sound = all(index >= 0 and ZOOMS[0] <= zoom <= ZOOMS[1] for index, zoom in passes)
        if not (is_sound and len(passes) > 1 and 0 < gain < np.inf):
            raise ValueError("the passes are not those of an ensemble")
        prefixes = (f"nets.{index}." for index in range(max(passes)[0] + 1))
        own = (
            {k.removeprefix(each): a for k, a in arrays.items() if k.startswith(each)} for each in prefixes
        )
        return cls([*map(UNet.from_arrays, own)], passes, gain)


def _resized(batch: Tensor, shape: Sequence[int]) -> Tensor:
    if batch.shape[2:] == tuple(shape):
        return batch
    return F.interpolate(batch, tuple(shape), mode="bicubic", antialias=True)
