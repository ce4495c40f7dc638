"""Which channel to take. Each function looks at samples of shape (channels, height, width)."""

import numpy as np

from stc.errors import InputError
from stc.io.polarity import CLEAR, net_score


def distinct(samples: list[np.ndarray]) -> list[int]:
    """The channels that vary and are no copy of an earlier one."""
    pixels = _flat(samples)
    found: list[int] = []
    for i, channel in enumerate(pixels):
        if channel.min() < channel.max() and not any(np.array_equal(channel, pixels[j]) for j in found):
            found.append(i)
    return found


def is_grey_as_colour(samples: list[np.ndarray]) -> bool:
    pixels = _flat(samples)
    return len(pixels) in (3, 4) and bool(np.ptp(pixels[0]) > 0 and (pixels[:3] == pixels[0]).all())


def are_classes(samples: list[np.ndarray]) -> bool:
    """Whether the channels add up to certainty, as the probabilities of all classes do."""
    pixels = _flat(samples)
    whole = np.iinfo(pixels.dtype).max if pixels.dtype.kind in "ui" else 1
    total = pixels.sum(axis=0, dtype=np.float64) / whole
    inside = total > 0  # masked pixels belong to no class
    mixed = ((pixels > 0).sum(axis=0) > 1).any() or inside.mean() > 0.5  # unlike a mask and a blank section
    return bool(mixed and np.mean(abs(total[inside] - 1) < 0.02) > 0.99)


def image_channel(samples: list[np.ndarray], colour: bool) -> int | None:
    """The channel with the EM image, or None for the brightness of a colour image."""
    count = len(samples[0])
    if colour and count <= 4:
        return None if count > 2 else 0
    varied = distinct(samples)
    if len(varied) <= 1:
        return varied[0] if varied else 0
    if count in (3, 4) and varied[:3] == [0, 1, 2] and np.corrcoef(_flat(samples)[:3]).min() > 0.95:
        return None
    if are_classes(samples):
        raise InputError(
            "holds the probabilities of classes, not an EM image. Give it as a map, with classifier=maps."
        )
    raise InputError(
        f"has {count} channels that differ. Choose the EM image with channel=0 to {count - 1}, "
        "or set axes= if they are sections."
    )


def membrane_channel(samples: list[np.ndarray]) -> int:
    """The class that forms a thin net or, where there is nothing to see, the rarest."""
    count = len(samples[0])
    varied = distinct(samples)
    if len(varied) <= 1 or is_grey_as_colour(samples):
        return varied[0] if varied else int(_flat(samples)[:, 0].argmin())
    samples = [sample for sample in samples if distinct([sample])] or samples
    scores = {i: float(np.mean([net_score(sample[i]) for sample in samples])) for i in varied}
    best, second = sorted(varied, key=scores.__getitem__, reverse=True)[:2]
    if scores[best] < CLEAR or scores[second] > scores[best] / 2:
        raise InputError(
            f"it is unclear which of its {count} channels shows the membranes. "
            f"Choose with channel=0 to {count - 1}."
        )
    return best


def brightness(colours: np.ndarray) -> np.ndarray:
    """Rec. 601 luma of the first three channels, written so that grey pixels keep their exact value."""
    red, green, blue = colours[:3].astype(np.result_type(colours.dtype, np.float32))
    return red + 0.587 * (green - red) + 0.114 * (blue - red)


def colour_ids(colours: np.ndarray) -> np.ndarray:
    """One id per colour. Grey pixels keep their value."""
    red, green, blue = colours[:3].astype(np.int64)
    ids = np.where((red == green) & (red == blue), red, 1 << 48 | red << 32 | green << 16 | blue)
    return ids | _top_byte(colours) << 49


def packed_ids(colours: np.ndarray) -> np.ndarray:
    """The ids of which red, green and blue are the three bytes, as VAST exports them."""
    red, green, blue = colours[:3].astype(np.uint32)
    return red << 16 | green << 8 | blue | _top_byte(colours) << 24


def _top_byte(colours: np.ndarray) -> np.ndarray:
    """A fourth byte holds the top of an id, unless it only says that the pixel is opaque or clear."""
    has_one = len(colours) > 3 and colours.itemsize == 1
    return colours[3].astype(np.int64) % 255 if has_one else np.zeros((), np.int64)


def _flat(samples: list[np.ndarray]) -> np.ndarray:
    return np.concatenate([sample.reshape(len(sample), -1) for sample in samples], axis=1)
