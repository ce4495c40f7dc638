"""Drawn stacks through the API, with the shipped linker. Their maps are the truth, blurred."""

import numpy as np
import pytest
from scipy import ndimage
from skimage.measure import label

import stc
from stc.arrays.labels import touching
from stc.data.synthetic import draw_volume
from stc.fragments.alignment import match
from stc.fragments.downsampled import moved
from stc.metrics import overlap_scores, volume_scores

OPTIONS = {"pixel_size": 4, "section_thickness": 30, "axes": "zyx", "link": True}


@pytest.fixture(scope="module")
def drawn():
    images, ids = draw_volume(1, 6, (256, 256))
    return ndimage.gaussian_filter((ids == 0).astype(np.float32), (0, 1, 1)) * 0.9 + 0.05, images, ids


@pytest.fixture(scope="module")
def segment():
    model = stc.load_model("maps-fly")
    return lambda maps, **options: model.segment(maps, **OPTIONS | options)


def test_a_neuron_has_one_id_and_no_two_touch(drawn, segment, caplog):
    maps, images, ids = drawn
    result = segment(maps, raw=images)
    assert volume_scores(ids, result.labels)["voi_3d"] < 0.15 and result.status == "optimal"
    assert np.unique(result.labels).tolist() == [*range(result.labels.max() + 1)]
    firsts = [np.argmax((result.labels == each).any((1, 2))) for each in range(1, result.labels.max() + 1)]
    assert firsts == sorted(firsts)
    assert not any(touching(section).any() for section in result.labels)
    assert "section before" not in caplog.text
    in_parts = segment(maps, raw=images, block=2, tile=128, halo=32)
    assert volume_scores(result.labels, in_parts.labels)["voi_3d"] < 0.1


def test_without_link_no_two_sections_share_an_id(drawn, segment):
    first, second = segment(drawn[0][:2], link=False).labels
    assert np.intersect1d(first, second).tolist() == [0]


@pytest.mark.parametrize("damage", ["blank", "masked", "jump"])
def test_damage_is_bridged(drawn, segment, damage):
    maps, ids, mask = drawn[0].copy(), drawn[2].copy(), np.ones(drawn[2].shape, bool)
    if damage == "blank":
        maps[2], ids[2] = 0, 0
    elif damage == "masked":
        mask[3, :, :150], ids[3, :, :150] = False, 0
    else:
        for z in (3, 4, 5):
            maps[z], ids[z] = moved(maps[z], (15, -12)), moved(ids[z], (15, -12))
    labels = segment(maps, mask=mask).labels
    assert volume_scores(ids, labels)["voi_3d"] < 0.3 and not labels[~mask].any()


def test_a_stranger_in_the_stack_is_named_and_passed_over(drawn, segment, caplog):
    maps, ids = drawn[0].copy(), drawn[2].copy()
    maps[3], ids[3] = maps[3, ::-1].T, 0
    labels = segment(maps).labels
    assert "Section 4: it does not match the section before it" in caplog.text
    assert "Section 3:" not in caplog.text and volume_scores(ids, labels)["voi_3d"] < 0.3
    assert np.intersect1d(labels[3], labels[2]).tolist() == [0]


@pytest.mark.parametrize("method", ["paper", "threshold"])
def test_the_other_methods_link_too(drawn, segment, method):
    assert volume_scores(drawn[2][:3], segment(drawn[0][:3], method=method).labels)["voi_3d"] < 0.5


def test_one_section_and_a_blank_stack(drawn, segment):
    alone = segment(drawn[0][0], axes=None).labels
    assert overlap_scores(drawn[2][0], label(alone, connectivity=1))["voi"] < 0.15
    blank = segment(np.zeros((3, 64, 64), np.float32))
    assert blank.status == "blank" and not blank.labels.any()


@pytest.mark.parametrize("option", [{"section_thickness": 0.03}, {"section_thickness": "30"}, {"block": 1}])
def test_bad_options_are_refused(drawn, segment, option):
    with pytest.raises(stc.InputError, match=next(iter(option))):
        segment(drawn[0], **option)


@pytest.mark.parametrize("shift", [(0, 0), (7, -3), (-20, 11)])
def test_a_jump_is_measured_to_the_pixel(shift):
    pattern = ndimage.gaussian_filter(np.random.default_rng(0).normal(size=(128, 160)), 1)
    assert match(moved(pattern, shift), pattern).shift == shift
    assert not match(pattern[::-1], pattern).found


def test_3d_scores_equal_the_referees(drawn, referee):
    ids = drawn[2][:3]
    labels = np.stack([np.roll(ids[0], 3, 0), ids[1] % 7, ids[2] + 5 * (ids[2] > 9)])
    expected = {f"{key}_3d": value for key, value in referee.volume_scores(ids, labels).items()}
    assert volume_scores(ids, labels) == pytest.approx(expected, abs=1e-6)


def test_3d_scores_worked_out_on_paper():
    truth, labels = np.ones((2, 2, 2), int), np.repeat([1, 2], 4).reshape(2, 2, 2)
    halved = {"voi_3d": 1, "voi_split_3d": 1, "voi_merge_3d": 0, "rand_error_3d": 1 / 3}
    assert volume_scores(truth, labels) == pytest.approx(halved)
