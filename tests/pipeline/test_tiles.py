import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from stc.pipeline.tiles import Grid, lay_out
from stc.volume.blocking import blocks
from stc.volume.boxes import shape_of, whole

sides = st.tuples(st.integers(0, 40), st.integers(1, 500)).map(lambda s: slice(s[0], s[0] + s[1]))


@settings(max_examples=60)
@given(sides, sides, st.integers(64, 200), st.integers(16, 50), st.sampled_from([0.3, 1.0, 1.15, 2.0]))
def test_cores_cover_the_box_once_and_windows_stay_inside_it(y, x, tile, halo, zoom):
    grid = lay_out((y, x), tile, halo, zoom)
    covered, seen, box = np.zeros((3, 560, 560), int)
    box[y, x] = 1
    for n in range(len(grid)):
        covered[grid.core(n)] += 1
        seen[grid.window(n)] = 1
        assert min(shape_of(grid.core(n))) > 0
        if zoom == 1:
            assert (grid.window(n)[0].start - y.start) % 16 == (grid.window(n)[1].start - x.start) % 16 == 0
    assert (covered == box).all() and (seen == box).all()


@settings(max_examples=30)
@given(sides, sides, st.integers(7, 300))
def test_any_block_is_assembled_from_the_cores(y, x, side):
    grid = lay_out((y, x), 64, 16)
    picture = np.arange(1, 560 * 560 + 1).reshape(560, 560)
    expected, found = np.zeros((2, 560, 560), int)
    expected[y, x] = picture[y, x]
    for window in blocks(whole(picture.shape), side * 4):
        found[window] = grid.assemble(window, lambda n: picture[grid.core(n)], int)
    assert (found == expected).all()


def test_tiling_starts_above_a_tile_and_its_halos():
    assert len(lay_out(whole((1184, 1184)), 1024, 80)) == 1
    assert lay_out(whole((1185, 100)), 1024, 80).rows == (0, 592, 1185)
    assert lay_out(whole((4096, 4096)), 1024, 80).columns == (0, 1024, 2048, 3072, 4096)


def test_a_fine_input_does_not_make_huge_tiles():
    grid = lay_out(whole((30000, 30000)), 1024, 80, zoom=0.1)
    assert max(np.diff(grid.rows)) <= 4096


def test_a_grid_without_tiles_reads_as_zeros():
    assert not Grid().assemble(whole((5, 7)), None, int).any()
