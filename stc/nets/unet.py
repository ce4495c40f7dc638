"""The U-Net that is the CNN classifier and, much smaller, the refiner of other classifiers' maps."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils.fusion import fuse_conv_bn_weights

from stc.nets.devices import memory_format, predicting


class _Layers(nn.Sequential):
    """Convolutions, each with a BatchNorm and a ReLU. To predict, the norm is folded into the weights."""

    def forward(self, x: Tensor) -> Tensor:
        if self.training:
            return super().forward(x)
        layers = [*self]
        for convolution, norm in zip(layers[::3], layers[1::3], strict=True):
            moments = norm.running_mean, norm.running_var, norm.eps
            weight, bias = fuse_conv_bn_weights(convolution.weight, None, *moments, norm.weight, norm.bias)
            x = F.conv2d(x, weight, bias, convolution.stride, convolution.padding).relu_()
        return x


def _convolution(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> list[nn.Module]:
    convolution = nn.Conv2d(inputs, outputs, size, stride, (size - stride) // 2, bias=False)
    return [convolution, nn.BatchNorm2d(outputs), nn.ReLU(inplace=True)]


class UNet(nn.Module):
    """Maps (batch, channels, height, width) of any size to one membrane logit per pixel.

    The first layer already halves the resolution and the last restores it. Membranes are several pixels
    wide, so this loses little, and on a CPU it pays for four times the training.
    """

    def __init__(self, channels: int, widths: Sequence[int]) -> None:
        super().__init__()
        self.channels, self.widths = channels, list(widths)
        self.down = nn.ModuleList(
            _Layers(*_convolution(above, width, 2 if level else 6, 2), *_convolution(width, width))
            for level, (above, width) in enumerate(zip([channels, *widths], widths, strict=False))
        )
        self.bottom = _Layers(*_convolution(widths[-1], widths[-1]))
        self.lift = nn.ModuleList(nn.Conv2d(below, width, 1) for width, below in pairwise(widths))
        self.up = nn.ModuleList(
            _Layers(*_convolution(width, width), *_convolution(width, width)) for width in widths[:-1]
        )
        self.head = nn.Conv2d(widths[0], 4, 3, padding=1)
        self.lay_out()

    def lay_out(self) -> "UNet":
        """Orders the weights in memory as their device needs them. Call it after a move."""
        return self.to(memory_format=memory_format(self.device))  # type: ignore[call-overload]

    @property
    def device(self) -> torch.device:
        return self.head.weight.device

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        x = self._padded(x).contiguous(memory_format=memory_format(x.device))
        skips = []
        for block in self.down:
            x = block(x)
            skips.append(x)
        x = self.bottom(x)
        for skip, lift, block in reversed(list(zip(skips, self.lift, self.up, strict=False))):
            x = block(F.interpolate(lift(x), scale_factor=2.0).add_(skip))
        return F.pixel_shuffle(self.head(x), 2)[:, 0, :height, :width]

    def _padded(self, x: Tensor) -> Tensor:
        stride = 2 ** len(self.widths)
        return F.pad(x, (0, -x.shape[-1] % stride, 0, -x.shape[-2] % stride), mode="replicate")

    @predicting()
    def views(self, inputs: Tensor | np.ndarray) -> Tensor:
        """Two membrane maps of one (channels, height, width) section, on the net's device.

        The second is of the section mirrored about a diagonal. Their mean is as good as that of all eight
        flips and turns.
        """
        x = torch.as_tensor(inputs, dtype=torch.float32, device=self.device)[None]
        height, width = x.shape[-2:]
        x = self._padded(x)  # before mirroring, so that the pooling grid of a tile is that of the whole
        return torch.cat([self(x), self(x.flip(-1, -2).mT).mT.flip(-1, -2)]).sigmoid()[:, :height, :width]

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value.cpu().contiguous().numpy() for name, value in self.state_dict().items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "UNet":
        levels = sum(name.startswith("down.") and name.endswith(".0.weight") for name in arrays)
        widths = [len(arrays[f"down.{level}.0.weight"]) for level in range(levels)]
        net = cls(arrays["down.0.0.weight"].shape[1], widths)
        net.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
        return net.eval()
