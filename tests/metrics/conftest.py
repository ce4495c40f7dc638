import numpy as np
import pytest
from scipy.spatial import KDTree
from skimage.segmentation import find_boundaries


@pytest.fixture(scope="session")
def mosaic():
    """Draws a random Voronoi label image, with or without membranes between its cells."""

    def draw(rng, size=32):
        centres = rng.uniform(0, size, (rng.integers(2, 12), 2))
        labels = KDTree(centres).query(np.indices((size, size)).transpose(1, 2, 0))[1] + 1
        return labels * ~find_boundaries(labels, mode="inner") if rng.random() < 0.6 else labels

    return draw
