import numpy as np
import pytest
from scipy import ndimage

from stc.data.synthetic import draw_volume


@pytest.fixture(scope="session")
def flawed():
    """Images, ids and maps of a small volume. The maps lack some membranes, and have a false one."""
    images, ids = draw_volume(2, 3, (128, 160))
    membranes = ids == 0
    membranes[:, 20:60, 20:70] = False
    membranes[:, 90:94] = True
    maps = ndimage.gaussian_filter(membranes.astype(np.float32), (0, 1, 1)) * 0.9 + 0.05
    return images, ids, maps
