import logging

import numpy as np
import pytest
from scipy import ndimage

from stc.arrays.labels import UNLABELLED, nearest_labels
from stc.data.annotations import interpret
from stc.data.synthetic import draw_section
from stc.errors import InputError

IMAGE, IDS = draw_section(1, (256, 256))
TOUCHING = nearest_labels(IDS)
ROWS, COLUMNS = np.indices(IDS.shape)
BOX = (abs(ROWS - 120) < 70) & (abs(COLUMNS - 140) < 80)
DISC = np.hypot(ROWS - 128, COLUMNS - 128) < 100


def truth_of(stored, image=IMAGE, **options):
    return interpret([stored], "a.tif", [image], **options)[0][1]


def as_mask(ids):
    return (ids > 0) * np.uint8(255)


@pytest.mark.parametrize("image", [IMAGE, 255 - IMAGE, IMAGE * np.uint16(200), None])
@pytest.mark.parametrize("form", [np.asarray, as_mask, lambda ids: 255 - as_mask(ids)])
@pytest.mark.parametrize("every", [2, 9])
def test_untraced_neurons_are_unlabelled_and_traced_ones_keep_their_rim(every, form, image, caplog):
    traced = IDS * (IDS % every == 0)
    with caplog.at_level(logging.INFO):
        truth = truth_of(form(traced), image)
    assert truth.dtype == np.int32 and np.array_equal(truth > 0, traced > 0)
    assert np.mean(truth[(IDS > 0) & (traced == 0)] == 0) < 0.04
    assert np.mean(truth[(IDS == 0) & ndimage.binary_dilation(traced, iterations=3)] == 0) > 0.95
    assert f"{np.mean(truth == UNLABELLED):.1%} of the pixels" in caplog.text


def test_ids_that_touch_get_the_same_membrane_towards_untraced_neurons():
    full, half = truth_of(TOUCHING), truth_of(TOUCHING * (TOUCHING % 3 > 0))
    known = half != UNLABELLED
    assert np.mean((half == 0)[known] != (full == 0)[known]) < 0.002
    assert (half[(TOUCHING % 3 == 0) & (full > 0)] == UNLABELLED).all()


@pytest.mark.parametrize("box", [BOX, COLUMNS < 150, ROWS > 100])
@pytest.mark.parametrize(
    "form", [lambda box: IDS * box, lambda box: as_mask(IDS * box), lambda box: (IDS == 0) & box]
)
def test_the_edge_of_a_box_is_no_membrane(form, box):
    assert np.array_equal(np.sign(truth_of(form(box))), np.where(box, IDS > 0, UNLABELLED))


def test_outlines_of_a_few_neurons_leave_the_rest_unlabelled():
    inner = np.isin(IDS, np.unique(IDS[100:150, 80:170])) & (IDS > 0)
    truth = truth_of(ndimage.binary_dilation(inner, iterations=4) & ~inner)
    assert (truth[inner] > 0).all() and np.mean(truth[(IDS > 0) & ~inner] == UNLABELLED) > 0.95


def test_myelin_is_labelled_in_complete_and_in_partial_tracings():
    radius = np.hypot(ROWS - 128, COLUMNS - 128)
    sheath = (radius > 30) & (radius < 70)
    image = np.where(sheath, 5, 128 + IMAGE // 2)
    ids = np.where(radius <= 30, 1000, IDS * ~sheath)
    assert np.array_equal(truth_of(ids, image) == 0, ids == 0)
    half = truth_of(ids * (ids % 2 == 0), image)
    assert (half == UNLABELLED).any() and np.mean(half[sheath] == 0) > 0.85


def test_the_stack_decides_about_a_section_with_one_neuron_missing():
    areas = np.bincount(IDS.ravel())
    missing = abs(areas - 0.025 * IDS.size).argmin() == IDS

    def is_found(others):
        return (interpret([IDS * ~missing, *[others] * 3], "a", [IMAGE] * 4)[0][1] == UNLABELLED).any()

    assert is_found(IDS * (IDS % 2)) and not is_found(IDS)


@pytest.mark.parametrize("between", [1, 255, 70_000])
def test_a_net_like_id_is_the_membrane(between):
    assert np.array_equal(truth_of(np.where(IDS, IDS + 1, between)), IDS)


@pytest.mark.parametrize(
    ("ids", "where", "value"),
    [
        (IDS.astype(np.uint64), COLUMNS > 128, 2**64 - 3),
        (IDS, ROWS + COLUMNS < 150, -1),
        (TOUCHING, ROWS + COLUMNS < 150, 65535),
        (TOUCHING, ROWS < 90, 500),
        (TOUCHING, ~(DISC & BOX), 500),
        (IDS, ROWS + COLUMNS < 200, 500),
        (IDS, IDS % 2 == 1, 500),
        (as_mask(IDS), COLUMNS > 128, 128),
    ],
)
def test_an_id_for_unlabelled_is_refused_until_it_is_named(ids, where, value):
    stored = np.where(where, ids.dtype.type(value), ids)
    with pytest.raises(InputError, match=rf"^a.tif: id {value} .*data\.ignore={value}\b"):
        truth_of(stored)
    truth = truth_of(stored, ignore=value)
    assert np.array_equal(truth == UNLABELLED, where) and (truth[(IDS > 0) & ~where] > 0).all()


@pytest.mark.parametrize("ids", [IDS, TOUCHING])
@pytest.mark.parametrize("centre", [(128, 128), (0, 0)])
def test_a_large_cell_body_is_a_neuron(ids, centre):
    radius = np.hypot(ROWS - centre[0], COLUMNS - centre[1])
    body = radius < 110
    stored = np.where(body, 500, ids * ((radius > 115) | ids.all()))
    assert truth_of(stored, None)[radius < 108].min() > 0


@pytest.mark.parametrize("values", [(0, 1, 2), (255, 0, 1), (255, 1, 2)])
def test_strokes_with_an_id_to_ignore(values):
    strokes = np.where(IDS, 2, 1) * (ROWS % 16 == 0)
    stored = np.where(COLUMNS > 200, 255, np.array(values)[strokes])
    assert np.array_equal(interpret([stored], "a", [IMAGE], ignore=255)[0][0], strokes * (COLUMNS <= 200))


def test_two_traced_neurons_are_not_two_classes_of_strokes():
    first, second = np.argsort(-np.bincount(IDS[IDS > 0]))[:2]
    traced = (first == IDS) + 2 * (second == IDS)
    truth = truth_of(traced)
    assert np.array_equal(truth > 0, traced > 0) and np.mean(truth == UNLABELLED) > 0.5
