"""The U-Net that is the CNN classifier and, much smaller, the refiner of other classifiers' maps."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F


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
            nn.Sequential(*_convolution(above, width, 2 if level else 6, 2), *_convolution(width, width))
            for level, (above, width) in enumerate(zip([channels, *widths], widths, strict=False))
        )
        self.bottom = nn.Sequential(*_convolution(widths[-1], widths[-1]))
        self.lift = nn.ModuleList(nn.Conv2d(below, width, 1) for width, below in pairwise(widths))
        self.up = nn.ModuleList(
            nn.Sequential(*_convolution(width, width), *_convolution(width, width)) for width in widths[:-1]
        )
        self.head = nn.Conv2d(widths[0], 4, 3, padding=1)
        self.to(memory_format=torch.channels_last)  # type: ignore[call-overload]

    def forward(self, x: Tensor) -> Tensor:
        height, width = x.shape[-2:]
        stride = 2 ** len(self.widths)
        x = F.pad(x, (0, -width % stride, 0, -height % stride), mode="replicate")
        x = x.contiguous(memory_format=torch.channels_last)
        skips = []
        for block in self.down:
            x = block(x)
            skips.append(x)
        x = self.bottom(x)
        for skip, lift, block in reversed(list(zip(skips, self.lift, self.up, strict=False))):
            x = block(skip + F.interpolate(lift(x), scale_factor=2.0))
        return F.pixel_shuffle(self.head(x), 2)[:, 0, :height, :width]

    @torch.inference_mode()
    def predict(self, inputs: Tensor | np.ndarray, views: int = 1) -> Tensor:
        """The membrane map of one (channels, height, width) section, on the net's device.

        It is the mean over `views` of the eight ways to flip and turn the section.
        """
        x = torch.as_tensor(inputs, dtype=torch.float32, device=self.head.weight.device)[None]
        height, width = x.shape[-2:]
        stride = 2 ** len(self.widths)
        # Padding before flipping keeps the pooling grid in place, so a tile sees what the whole would.
        x = F.pad(x, (0, -width % stride, 0, -height % stride), mode="replicate")
        total = torch.zeros_like(x[:, 0])
        for flips, turned in _VIEWS[:views]:
            view = x.flip(flips)
            logits = self(view.mT).mT if turned else self(view)
            total += logits.flip(flips).sigmoid()
        return total[0, :height, :width] / views

    def arrays(self) -> dict[str, np.ndarray]:
        return {name: value.cpu().contiguous().numpy() for name, value in self.state_dict().items()}

    @classmethod
    def from_arrays(cls, arrays: dict[str, np.ndarray]) -> "UNet":
        levels = sum(name.startswith("down.") and name.endswith(".0.weight") for name in arrays)
        widths = [len(arrays[f"down.{level}.0.weight"]) for level in range(levels)]
        net = cls(arrays["down.0.0.weight"].shape[1], widths)
        net.load_state_dict({name: torch.tensor(value) for name, value in arrays.items()})
        return net.eval()


_VIEWS = [
    ((), False),
    ((-1, -2), True),
    ((-1,), False),
    ((-2,), True),
    ((-1, -2), False),
    ((), True),
    ((-2,), False),
    ((-1,), True),
]
