import tracemalloc

import numpy as np

from stc.arrays import spill
from stc.training import variety
from stc.training.crops import Crops, Layers, Schedule


def test_spilled_arrays_are_the_same_and_take_no_memory_of_the_process(monkeypatch):
    monkeypatch.setattr(spill, "FILE_BYTES", 3_000_000)
    tracemalloc.start()
    kept = [spill.spilled(np.full((500, 501), n, np.float32).T) for n in range(40)]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < sum(array.nbytes for array in kept) / 10
    assert all(array.shape == (501, 500) and (array == n).all() for n, array in enumerate(kept))
    assert spill.spilled(np.ones((2000, 2000), bool)).all()


def test_each_labelled_pixel_is_drawn_and_no_other():
    pixels = np.zeros((3, 6, 7), np.float32)
    pixels[1, 0, 0] = pixels[2, 3, 2] = pixels[1, 3, 6] = pixels[2, 5, 1] = 1
    layers, rng = Layers(pixels), np.random.default_rng(0)
    assert {tuple(layers.labelled_pixel(rng)) for _ in range(100)} == {(0, 0), (3, 2), (3, 6), (5, 1)}


def test_a_small_stack_gets_as_many_crops_as_a_large_one():
    sections = [Layers(np.full((3, 40, 40), value, np.float32), str(value)) for value in (1, *[2] * 9)]
    crops = Crops(sections, ["image"], Schedule((8,), 80, crop=32, augment=False), (0, 0))
    assert np.mean([crops[index][0].mean() < 1.5 for index in range(len(crops))]) == 0.5


def test_membranes_of_any_width_become_even_and_the_middle_of_a_wide_gap_is_left_out():
    def across(gap):
        row = np.r_[np.full(30, 1), np.zeros(gap, int), np.full(30, 2)]
        return variety.even_targets(np.tile(row, (20, 1)))[:, 10]

    assert [across(gap)[0].sum() for gap in (0, 2, 4)] == [3, 3, 3]
    assert not across(30)[:, 45].any() and across(30)[1, :30].all()


def test_organelles_are_drawn_into_cells_and_not_over_their_membranes():
    interior = np.ones((96, 96), np.float32)
    interior[:, 46:50] = 0
    changes = np.array(
        [
            variety._with_mitochondrion(
                interior, np.where(np.arange(96) < 48, 1, 2) * (interior > 0), depth, -1.0, rng
            )
            - interior
            for depth in [abs(np.arange(96) - 47.5) * interior]
            for rng in map(np.random.default_rng, range(20))
        ]
    )
    left, right = abs(changes[..., :42]).max((1, 2)), abs(changes[..., 54:]).max((1, 2))
    assert (np.minimum(left, right) < 0.01).all() and (np.maximum(left, right) > 0.3).all()
    others = [variety.as_other_tissue(interior, interior, np.random.default_rng(n)) for n in range(20)]
    assert np.isfinite(others).all() and sum(not np.array_equal(each, interior) for each in others) > 12
