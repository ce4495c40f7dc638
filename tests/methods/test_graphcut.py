import itertools

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from stc.methods.graphcut import minimum_cut

MASKS = np.array(list(itertools.product([False, True], repeat=12))).reshape(-1, 3, 4)


def worth(masks, gain, price):
    outline = sum(np.diff(masks, axis=axis).sum((1, 2)) for axis in (1, 2))
    return (masks * gain).sum((1, 2)) - price * outline


@given(st.integers(0, 10**6), st.integers(0, 12))
def test_the_cut_is_as_good_as_brute_force(seed, price):
    gain = np.random.default_rng(seed).integers(-20, 21, (3, 4), np.int32)
    assert worth(minimum_cut(gain, price)[None], gain, price) == worth(MASKS, gain, price).max()
