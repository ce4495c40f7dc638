"""What spoils an image. Each takes 8-bit tissue to a spoilt image and to where that is not tissue."""

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage


def noise(shape, grey, deviation, blur=0.0):
    grain = ndimage.gaussian_filter(np.random.default_rng(1).normal(size=shape), blur)
    return grey + deviation * grain / grain.std()


def below(tissue, bar):
    pixels = np.vstack([tissue, bar])
    return pixels, np.indices(pixels.shape)[0] >= len(tissue)


def data_bar(tissue, paper=0, ink=255, framed=True):
    bar = Image.new("L", (tissue.shape[1], 27))
    pen = ImageDraw.Draw(bar)
    pen.text((6, 7), "EHT = 1.50 kV   WD = 3.9 mm   Mag = 25 K X", 255)
    if framed:
        pen.rectangle((0, 0, bar.width - 1, bar.height - 1), outline=255)
    return below(tissue, paper + (ink - paper) * (np.asarray(bar) / 255))


def band(tissue, grey, deviation, depth=70, blur=0.0):
    """A grid bar or resin along the bottom."""
    return below(tissue, noise((depth, tissue.shape[1]), grey, deviation, blur))


def covered(tissue, where, grey, deviation):
    return np.where(where, noise(tissue.shape, grey, deviation), tissue), where


def across(shape, angle, bend=0.0):
    """The signed distance from a line through the middle, or from an arc that is `bend` px deep."""
    y, x = np.indices(shape) - np.reshape(shape, (2, 1, 1)) / 2
    sine, cosine = np.sin(np.radians(angle)), np.cos(np.radians(angle))
    return y * cosine - x * sine + bend * ((x * cosine + y * sine) / (shape[1] / 2)) ** 2


def slanted(tissue, grey, deviation, angle=25):
    return covered(tissue, across(tissue.shape, angle) > len(tissue) / 5, grey, deviation)


def radius(shape, centre):
    return np.hypot(*(np.indices(shape) - np.reshape(centre, (2, 1, 1))))


def disc(tissue, grey, deviation, size=45):
    """A hole or dirt."""
    return covered(tissue, radius(tissue.shape, (110, 140)) < size, grey, deviation)


def fold(tissue, grey=6, width=14, angle=20, bend=0.0):
    distance = abs(across(tissue.shape, angle, bend))
    cover = ndimage.gaussian_filter(1.0 * (distance < width / 2), 1.5)
    return tissue + cover * (noise(tissue.shape, grey, 3) - tissue), distance < width / 2 - 2


def scale_bar(tissue, grey, thickness=5):
    where = np.zeros(tissue.shape, bool)
    where[-30 : thickness - 30, 21:118] = True
    return np.where(where, float(grey), tissue), where


def as_bytes(pixels):
    return np.rint(pixels).clip(0, 255).astype(np.uint8)


def narrow(pixels):
    """16 bits, of which the tissue uses few: from -1500 to 1776 in bytes."""
    return np.rint(30000 + 20.0 * pixels).clip(0, 65535).astype(np.uint16)
