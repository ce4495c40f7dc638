import numpy as np
import pytest
from scipy import ndimage


@pytest.fixture
def section():
    """Four neurons in 64x80 px. The labels close a gap in the map, but miss another wall."""
    walls = np.zeros((64, 80), bool)
    walls[46:50] = walls[:, 38:42] = True
    truth = ndimage.label(~walls)[0]
    probabilities = walls.astype(np.float32)
    probabilities[10:16, 38:42] = 0.2
    walls[50:, 38:42] = False
    rows, columns = np.indices(walls.shape)
    return {
        "image": -3 * probabilities,
        "probabilities": probabilities,
        "labels": ndimage.label(~walls)[0],
        "truth": truth,
        "stages": {
            "orientation": np.where(columns < 40, 0, np.pi),
            "response": probabilities,
            "faces": rows // 8 * 10 + columns // 8,
            "edge_prior": np.where(rows % 8 == 0, 0.7, np.nan),
            "region_prior": 1 - probabilities,
        },
    }
