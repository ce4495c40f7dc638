import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

from stc.arrays.labels import lines_between
from stc.fragments.drawing import LINE, MARGIN, draw
from stc.volume.boxes import grown, overlap, whole, within

RANDOM = st.integers(0, 10**6).map(np.random.default_rng)


def fragments_and_labels(rng):
    """Cells round random seeds, with thin lines between them, broad ones across them, and some membrane."""
    seeds = rng.random((48, 56)) < 0.02
    cells = ndimage.label(seeds)[0][tuple(ndimage.distance_transform_edt(~seeds, return_indices=True)[1])]
    broad = ndimage.gaussian_filter(rng.normal(size=cells.shape), 3) > rng.uniform(0, 0.2)
    fragments = np.where(lines_between(cells) | broad, LINE, cells) * (rng.random(cells.shape) < 0.97)
    return fragments, np.r_[0, rng.integers(5, size=cells.max())]


@given(RANDOM)
def test_a_window_is_drawn_as_the_whole_section_is(rng):
    fragments, labels = fragments_and_labels(rng)
    window = tuple(slice(*np.sort(rng.choice(side + 1, 2, replace=False))) for side in fragments.shape)
    outer = overlap(grown(window, MARGIN), whole(fragments.shape))
    assert np.array_equal(
        draw(fragments[outer], labels)[within(window, outer)], draw(fragments, labels)[window]
    )


@given(RANDOM)
def test_only_lines_are_filled_and_no_two_labels_touch(rng):
    fragments, labels = fragments_and_labels(rng)
    drawn = draw(fragments, labels)
    assert np.array_equal(drawn[fragments != LINE], labels[fragments[fragments != LINE]])
    pieces, count = ndimage.label(drawn)
    assert len({*zip(pieces[drawn > 0], drawn[drawn > 0], strict=True)}) == count


def test_a_thin_neck_between_close_neighbours_is_opened():
    fragments = np.array([[3] * 7, [LINE] * 7, [1, 1, 1, LINE, 2, 2, 2], [LINE] * 7, [4] * 7])
    assert draw(fragments, np.array([0, 1, 1, 2, 3]))[:, 3].tolist() == [2, 0, 1, 0, 3]
