"""Each stage of the method as a picture, for the HTML report and the figures alike."""

import numpy as np
from PIL import Image, ImageColor

from stc.metrics.checks import renumber

# Apart also for colour-blind eyes (Okabe and Ito's palette), in the order of `EditDistance.where`.
ERROR_COLOURS = {"fp": "#009e73", "fn": "#cc79a7", "splits": "#56b4e9", "merges": "#d55e00"}
ERROR_NAMES = {"fp": "False positives", "fn": "False negatives", "splits": "Splits", "merges": "Merges"}

# Steps of the golden angle keep the hues of nearby ids far apart.
_NEURON_COLOURS = [f"hsl({i * 137.5 % 360}, {60 + i % 3 * 15}%, {52 + i % 4 * 6}%)" for i in range(254)]
UNLABELLED_COLOUR = "#808080"


def grey(values: np.ndarray) -> Image.Image:
    """0 is black and 1 white; so is NaN black."""
    return Image.fromarray(np.rint(np.nan_to_num(values).clip(0, 1) * 255).astype(np.uint8))


def raw(image: np.ndarray) -> Image.Image:
    low, high = np.percentile(image[::2, ::2], [0.2, 99.8])
    return grey((image - low) / (high - low) if high > low else np.full(image.shape, 0.5))


def membrane_map(probabilities: np.ndarray) -> Image.Image:
    """Membranes are dark, as in the section."""
    return grey(1 - probabilities)


def orientation(angles: np.ndarray, response: np.ndarray) -> Image.Image:
    """Hue is the angle of the strongest filter, and brightness its response."""
    strength = response / max(np.percentile(response, 99), 1e-9)
    bands = grey(angles / (2 * np.pi) % 1), grey(np.ones(angles.shape)), grey(strength)
    return Image.merge("HSV", bands).convert("RGB")


def graph(faces: np.ndarray) -> Image.Image:
    lines = (np.diff(faces, axis=0, append=faces[-1:]) != 0) | (np.diff(faces, append=faces[:, -1:]) != 0)
    return painted(lines, ["#ff2d20"])


def neurons(labels: np.ndarray) -> Image.Image:
    """One colour per id, and grey for what a truth leaves unlabelled."""
    ids, count = renumber(labels * (labels > 0))[0], len(_NEURON_COLOURS)
    index = np.select([labels > 0, labels < 0], [(ids - 1) % count + 1, count + 1])
    return painted(index, [*_NEURON_COLOURS, UNLABELLED_COLOUR])


def linked(ids: np.ndarray) -> Image.Image:
    """The colour goes by the id alone, so it is the same in every picture."""
    return painted(np.where(ids > 0, (ids - 1) % len(_NEURON_COLOURS) + 1, 0), _NEURON_COLOURS)


def colour_of(neuron: int) -> tuple[int, ...]:
    """That in `linked`, as red, green and blue."""
    return ImageColor.getrgb(_NEURON_COLOURS[(neuron - 1) % len(_NEURON_COLOURS)])


def painted(index: np.ndarray, colours: list[str]) -> Image.Image:
    """Pixels of value 1, 2, ... in these colours; 0 is see-through, or black where nothing is behind it."""
    picture = Image.fromarray(index.astype(np.uint8))
    picture.putpalette([channel for colour in ("black", *colours) for channel in ImageColor.getrgb(colour)])
    picture.info["transparency"] = 0
    return picture
