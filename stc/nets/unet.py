"""The U-Net that is the CNN classifier and, much smaller, the refiners and the linker's net."""

import copy
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils.fusion import fuse_conv_bn_weights

from stc.arrays.channels import MEMBRANE
from stc.nets.devices import has_bfloat16, memory_format, predicting

FIRST_SIZE = {2: 6, 3: 4}  # px of the first layer's kernel, by the count of dimensions
RARE = -3.0  # the logit with which a new output starts, as organelles cover little of a section


class _Layers(nn.Sequential):
    """Convolutions, each with a BatchNorm and a ReLU. To predict, the norm is folded into the weights."""

    def forward(self, x: Tensor) -> Tensor:
        if self.training:
            return super().forward(x)
        layers = [*self]
        for convolution, norm in zip(layers[::3], layers[1::3], strict=True):
            moments = norm.running_mean, norm.running_var, norm.eps
            weight, bias = fuse_conv_bn_weights(convolution.weight, None, *moments, norm.weight, norm.bias)
            convolve = F.conv2d if weight.ndim == 4 else F.conv3d
            x = convolve(x, weight, bias, convolution.stride, convolution.padding).relu_()
        return x


class UNet(nn.Module):
    """A U-Net (Ronneberger et al. 2015) for sections or volumes of any size.

    It maps (batch, channels, ...) to (batch, outputs, ...). The first layer already halves the resolution and
    the last restores it. Membranes are several pixels wide, so this loses little, and on a CPU it pays for
    four times the training.
    """

    def __init__(
        self, channels: int, widths: Sequence[int], dimensions: int = 2, outputs: Sequence[str] = (MEMBRANE,)
    ) -> None:
        super().__init__()
        self.outputs = tuple(outputs)  # the names of its channels; the membrane comes first
        self.is_rounded = False  # whether it predicts in bfloat16 on a CPU that has the units
        # Under the loss on lines, a net may raise only every other pixel of a doubtful membrane.
        self.may_dither = False
        self.channels, self.widths, self.dimensions = channels, list(widths), dimensions
        convolution, norm = (nn.Conv2d, nn.BatchNorm2d) if dimensions == 2 else (nn.Conv3d, nn.BatchNorm3d)

        def layer(inputs: int, outputs: int, size: int = 3, stride: int = 1) -> list[nn.Module]:
            weights = convolution(inputs, outputs, size, stride, (size - stride) // 2, bias=False)
            return [weights, norm(outputs), nn.ReLU(inplace=True)]

        self.down = nn.ModuleList(
            _Layers(*layer(above, width, 2 if level else FIRST_SIZE[dimensions], 2), *layer(width, width))
            for level, (above, width) in enumerate(zip([channels, *widths], widths, strict=False))
        )
        self.bottom = _Layers(*layer(widths[-1], widths[-1]))
        self.lift = nn.ModuleList(convolution(below, width, 1) for width, below in pairwise(widths))
        self.up = nn.ModuleList(_Layers(*layer(width, width), *layer(width, width)) for width in widths[:-1])
        self.head = convolution(widths[0], len(outputs) * 2**dimensions, 3, padding=1)
        self.lay_out()

    def lay_out(self) -> "UNet":
        """Orders the weights in memory as their device needs them. Call it after a move."""
        return self.to(memory_format=memory_format(self.head.weight))  # type: ignore[call-overload]

    @property
    def device(self) -> torch.device:
        return self.head.weight.device

    def forward(self, x: Tensor) -> Tensor:
        given: Any = [*map(slice, x.shape[2:])]
        x = self._padded(x).contiguous(memory_format=memory_format(x))
        skips = []
        for block in self.down:
            x = block(x)
            skips.append(x)
        x = self.bottom(x)
        for skip, lift, block in reversed(list(zip(skips, self.lift, self.up, strict=False))):
            x = block(F.interpolate(lift(x), scale_factor=2.0).add_(skip))
        return _shuffled(self.head(x))[(..., *given)]

    def _padded(self, x: Tensor) -> Tensor:
        stride = 2 ** len(self.widths)
        return F.pad(x, [n for side in reversed(x.shape[2:]) for n in (0, -side % stride)], mode="replicate")

    @predicting()
    def views(self, inputs: Tensor | np.ndarray, mirrored: bool = True) -> Tensor:
        """Predicts (views, outputs, height, width) for one (channels, height, width) section, on its device.

        With `mirrored`, a second is of the section mirrored about a diagonal. The mean of the two is as good
        as that of all eight flips and turns.
        """
        x = torch.as_tensor(inputs, dtype=torch.float32, device=self.device)[None]
        height, width = x.shape[-2:]
        x = self._padded(x)  # before mirroring, so that the pooling grid of a tile is that of the whole
        with self._precision():
            logits = [self(x), self(x.flip(-1, -2).mT).mT.flip(-1, -2)] if mirrored else [self(x)]
        return self._maps(torch.cat(logits))[..., :height, :width]

    @predicting()
    def predict(self, inputs: np.ndarray) -> np.ndarray:
        """Predicts (batch, outputs, ...) in one pass."""
        with self._precision():
            logits = self(torch.as_tensor(inputs, dtype=torch.float32, device=self.device))
        return self._maps(logits).cpu().numpy()

    def _maps(self, logits: Tensor) -> Tensor:
        maps = logits.float().sigmoid()
        if self.may_dither:
            maps[:, :1] = _closed(maps[:, :1])
        return maps

    def _precision(self) -> torch.autocast:
        return torch.autocast("cpu", torch.bfloat16, self.is_rounded and has_bfloat16("cpu"))

    def with_outputs(self, names: Sequence[str]) -> "UNet":
        """Returns a copy that also has an untrained output for each of the names that it lacks."""
        net, new = copy.deepcopy(self), [name for name in names if name not in self.outputs]
        weight, bias, rows = (
            self.head.weight.data,
            cast(Tensor, self.head.bias).data,
            len(new) * 2**self.dimensions,
        )
        net.head.weight = nn.Parameter(torch.cat([weight, weight.new_zeros(rows, *weight.shape[1:])]))
        net.head.bias = nn.Parameter(torch.cat([bias, bias.new_full([rows], RARE)]))
        net.outputs = (*self.outputs, *new)
        return net.lay_out()

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value.cpu().contiguous().numpy() for name, value in self.state_dict().items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray], outputs: Sequence[str] = (MEMBRANE,)) -> "UNet":
        levels = sum(name.startswith("down.") and name.endswith(".0.weight") for name in arrays)
        widths = [len(arrays[f"down.{level}.0.weight"]) for level in range(levels)]
        first = arrays["down.0.0.weight"]
        net = cls(first.shape[1], widths, first.ndim - 2, outputs)
        net.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
        return net.eval()


def _closed(maps: Tensor) -> Tensor:
    """Returns the morphological closing by a square of 2 px. It fills a chequer, and widens no line."""
    maps = F.pad(maps, (1, 1, 1, 1), mode="replicate")
    for extreme in (torch.maximum, torch.minimum):
        maps = extreme(maps[..., 1:, :], maps[..., :-1, :])
        maps = extreme(maps[..., 1:], maps[..., :-1])
    return maps


def _shuffled(x: Tensor) -> Tensor:
    """Does a pixel shuffle: channels become the pixels of each 2 x 2 square, or the voxels of each cube."""
    if x.ndim == 4:
        return F.pixel_shuffle(x, 2)
    cubes = x.unflatten(1, (-1, 2, 2, 2)).permute(0, 1, 5, 2, 6, 3, 7, 4)
    return cubes.reshape(len(x), -1, *(2 * side for side in x.shape[2:]))
