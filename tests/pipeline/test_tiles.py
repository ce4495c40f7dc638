import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

from stc.project.plan import Tiling
from stc.volume.blocking import Blocking, blocks
from stc.volume.boxes import shape_of, whole

sides = st.tuples(st.integers(0, 40), st.integers(1, 500)).map(lambda s: slice(s[0], s[0] + s[1]))


@settings(max_examples=60)
@given(sides, sides, st.integers(64, 200), st.integers(16, 50), st.sampled_from([0.3, 1.0, 1.15, 2.0]))
def test_cores_cover_the_box_once_and_windows_stay_inside_it(y, x, tile, halo, zoom):
    grid = Tiling(tile, halo).of((y, x), zoom)
    covered, seen, box = np.zeros((3, 560, 560), int)
    box[y, x] = 1
    for n in range(len(grid)):
        covered[grid.inner(n)] += 1
        seen[grid.outer(n)] = 1
        assert min(shape_of(grid.inner(n))) > 0
        if zoom == 1:
            assert (grid.outer(n)[0].start - y.start) % 16 == (grid.outer(n)[1].start - x.start) % 16 == 0
    assert (covered == box).all() and (seen == box).all()


@settings(max_examples=30)
@given(sides, sides, st.integers(7, 300))
def test_any_block_is_assembled_from_the_cores(y, x, side):
    grid = Tiling(64, 16).of((y, x))
    picture = np.arange(1, 560 * 560 + 1).reshape(560, 560)
    expected, found = np.zeros((2, 560, 560), int)
    expected[y, x] = picture[y, x]
    for window in blocks(whole(picture.shape), side * 4):
        found[window] = grid.assemble(window, lambda n: picture[grid.inner(n)], int)
    assert (found == expected).all()


def test_tiling_starts_above_a_tile_and_its_halos():
    assert len(Tiling(1024, 80).of(whole((1184, 1184)))) == 1
    assert Tiling(1024, 80).of(whole((1185, 100))).cuts[0] == [0, 592, 1185]
    assert Tiling(1024, 80).of(whole((4096, 4096))).cuts[1] == [0, 1024, 2048, 3072, 4096]


def test_a_fine_input_does_not_make_huge_tiles():
    grid = Tiling(1024, 80).of(whole((30000, 30000)), zoom=0.1)
    assert max(np.diff(grid.cuts[0])) <= 4096


def test_a_grid_without_tiles_reads_as_zeros():
    assert not Blocking().assemble(whole((5, 7)), None, int).any()


@settings(max_examples=40)
@given(*(st.tuples(*[st.integers(*span)] * 3) for span in ((1, 9), (2, 6), (0, 3))))
def test_blocks_of_a_volume_tile_it_and_know_their_halos_and_neighbours(shape, largest, halo):
    blocking, owner = Blocking.even(shape, largest, halo), np.full(shape, -1)
    for n, box in enumerate(blocking):
        assert (
            box == blocking.inner(n)
            and (owner[box] == -1).all()
            and all(np.less_equal(shape_of(box), largest))
        )
        owner[box] = n
    assert np.unique(owner).tolist() == [*range(len(blocking))]
    for n in range(len(blocking)):
        seen = ndimage.maximum_filter(owner == n, 2 * np.array(halo) + 1, mode="constant")
        assert [blocking.outer(n)] == ndimage.find_objects(seen.astype(int))
    lines = [np.moveaxis(owner, axis, 0) for axis in range(3)]
    met = {
        (a, axis, b)
        for axis, o in enumerate(lines)
        for a, b in zip(o[:-1].flat, o[1:].flat, strict=True)
        if a != b
    }
    assert met == {(n, *later) for n in range(len(blocking)) for later in blocking.following(n)}
    volume, beyond = np.arange(owner.size).reshape(shape) + 1, tuple(slice(-1, side + 1) for side in shape)
    assert np.array_equal(
        blocking.assemble(beyond, lambda n: volume[blocking.inner(n)], int), np.pad(volume, 1)
    )
