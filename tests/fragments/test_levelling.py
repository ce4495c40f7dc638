import numpy as np
import pytest

from stc.fragments.levelling import levelled


def test_a_faint_map_is_raised_but_not_a_bold_one_or_padding_or_a_lone_speck():
    lines = np.tile(np.arange(200) % 10 < 2, (1, 200, 1))
    faint, usual, bold = (
        levelled(np.where(lines, peak, 0.02).astype("f4"), 0.85) for peak in (0.7, 0.85, 0.9)
    )
    assert faint.max() > 0.85 and (usual.max(), bold.max()) == pytest.approx((0.85, 0.9))
    padded = np.where(lines, 0.7, 0.02).astype("f4")
    padded[:, :150] = 1
    assert levelled(padded, 0.85)[0, 150:].max() > 0.85 and (levelled(padded, 0.85)[0, :150] == 1).all()
    speck = np.zeros((1, 200, 200), "f4")
    speck[0, :3, :3] = 0.4
    assert levelled(speck, 0.85).max() < 0.41


def test_myelin_does_not_hide_that_the_membranes_are_faint():
    faint = np.where(np.tile(np.arange(200) % 10 < 2, (1, 200, 1)), 0.6, 0.02).astype("f4")
    sheathed = faint.copy()
    sheathed[:, :60] = 0.99
    assert levelled(sheathed, 0.85)[0, 100:] == pytest.approx(levelled(faint, 0.85)[0, 100:], abs=0.01)
