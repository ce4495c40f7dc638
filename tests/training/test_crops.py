import tracemalloc

import numpy as np
import pytest

from stc.arrays import spill
from stc.training import targets, variety
from stc.training.crops import CropModule, Crops, Example, Schedule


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
    layers, rng = Example(pixels), np.random.default_rng(0)
    assert {tuple(layers.centre(rng, 4)) for _ in range(100)} == {(0, 0), (3, 2), (3, 6), (5, 1)}


def test_a_small_stack_gets_as_many_crops_as_a_large_one():
    sections = [Example(np.full((3, 40, 40), value, np.float32), stack=str(value)) for value in (1, *[2] * 9)]
    crops = Crops(
        sections, CropModule(sections, [], ["image"], Schedule((8,), 80, crop=32, augment=False), 0), 0
    )
    assert np.mean([crops[index][0].mean() < 1.5 for index in range(len(crops))]) == pytest.approx(
        0.5, abs=0.02
    )


def test_membranes_of_any_width_become_even_and_the_middle_of_a_wide_gap_is_left_out():
    def across(gap, grey=0.0):
        truth = np.tile(np.r_[np.full(30, 1), np.zeros(gap, int), np.full(30, 2)], (20, 1))
        return targets.even_targets(truth, np.full(truth.shape, grey, np.float32))[:, 10]

    assert np.ptp([across(gap)[0].sum() for gap in (0, 2, 4)]) < 1e-3
    assert not across(30)[:, 45].any() and across(30)[1, :28].all()
    assert across(30, grey=-2)[:, 45].tolist() == pytest.approx([1, 0], abs=1e-5)  # a dark one is myelin


def test_a_mitochondrion_that_is_drawn_in_lies_in_a_cell_and_is_labelled():
    interior, marked = np.ones((96, 96), np.float32), 0
    interior[:, 46:50] = 0
    for seed in range(20):
        own = {
            "membrane": np.stack([1 - interior, interior]),
            "mitochondrion": np.stack([0 * interior, 1 + 0 * interior]),
        }
        image = variety.as_other_tissue(interior, own, (), np.random.default_rng(seed))
        inside, outside = own["mitochondrion"]
        assert np.isfinite(image).all() and (inside + outside == 1).all() and not inside[:, 45:51].any()
        assert (own["membrane"][1] == interior).all()
        marked += inside.any()
    assert 6 <= marked <= 16
