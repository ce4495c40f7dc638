"""A random forest on multi-scale filters, the kind of pixel classifier that ilastik trains from strokes."""

from collections.abc import Sequence

import numpy as np
import torch

from stc.arrays.smoothing import smooth
from stc.arrays.trees import Forest

SCALES = (0.7, 1.0, 1.6, 3.5, 5.0, 10.0)
MOST_PIXELS = 40_000  # more labelled pixels only make the forest slower


def pixel_features(image: np.ndarray) -> np.ndarray:
    """Returns the responses of the filter bank, as (pixels, features).

    At each scale they are the smoothed image, its difference from the scale before, its gradient magnitude
    and Laplacian, and the eigenvalues of its Hessian and its structure tensor.
    """
    finer = picture = torch.as_tensor(image, dtype=torch.float32)
    layers = []
    for sigma in SCALES:
        blurred = smooth(picture, sigma)
        y, x = _gradient(blurred)
        (yy, yx), (_, xx) = _gradient(y), _gradient(x)
        tensor = (smooth(product, sigma / 2 + 0.5) for product in (y * y, y * x, x * x))
        layers += [blurred, blurred - finer, torch.hypot(y, x), yy + xx]
        layers += [*_eigenvalues(yy, yx, xx), *_eigenvalues(*tensor)]
        finer = blurred
    return torch.stack(layers).flatten(1).T.contiguous().numpy()


def _gradient(picture: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    p = torch.nn.functional.pad(picture[None], [1] * 4, mode="replicate")[0]
    return (p[2:, 1:-1] - p[:-2, 1:-1]) / 2, (p[1:-1, 2:] - p[1:-1, :-2]) / 2


def _eigenvalues(a: torch.Tensor, b: torch.Tensor, c: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    middle, spread = (a + c) / 2, torch.hypot((a - c) / 2, b)
    return middle + spread, middle - spread


def fit_forest(painted: Sequence[tuple[np.ndarray, np.ndarray]], trees: int, seed: int) -> Forest:
    """Learns from (image, strokes) pairs, where 1 is membrane, 2 interior and 0 unlabelled."""
    features = np.vstack([pixel_features(image)[strokes.ravel() > 0] for image, strokes in painted])
    membrane = np.concatenate([strokes[strokes > 0] == 1 for _, strokes in painted])
    chosen = np.random.default_rng(seed).permutation(len(membrane))[:MOST_PIXELS]
    return Forest.fit(features[chosen], membrane[chosen], trees=trees, depth=14, leaf=4, seed=seed)


def forest_map(forest: Forest, image: np.ndarray) -> np.ndarray:
    return forest.predict(pixel_features(image)).reshape(image.shape).clip(0, 1)
