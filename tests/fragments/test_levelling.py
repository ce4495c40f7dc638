import numpy as np
import pytest

from stc.fragments.levelling import levelled


def test_faint_and_bold_maps_move_toward_one_level_and_padding_and_a_lone_speck_hardly_move():
    lines = np.tile(np.arange(200) % 10 < 2, (1, 200, 1))
    faint, usual, bold = (
        levelled(np.where(lines, peak, 0.02).astype("f4"), 0.85) for peak in (0.7, 0.85, 0.9)
    )
    assert faint.max() > 0.85 > bold.max() and usual.max() == pytest.approx(0.85)
    padded = np.where(lines, 0.7, 0.02).astype("f4")
    padded[:, :150] = 1
    assert levelled(padded, 0.85)[0, 150:].max() > 0.85 and (levelled(padded, 0.85)[0, :150] == 1).all()
    speck = np.zeros((1, 200, 200), "f4")
    speck[0, :3, :3] = 0.4
    assert levelled(speck, 0.85).max() < 0.41
