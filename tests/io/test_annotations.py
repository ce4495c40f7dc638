import io
import logging

import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage.measure import label

from stc.data.annotations import interpret
from stc.errors import InputError
from tests import forms

IDS, MEMBRANES = forms.cells()
TRUTH = label(~MEMBRANES, connectivity=1)
STROKES = (np.where(MEMBRANES, 1, 2) * (np.indices(IDS.shape)[0] % 16 < 2)).astype(np.uint8)
SWAPPED = np.array([0, 2, 1])[STROKES]


@pytest.mark.parametrize(
    ("stored", "said"),
    [
        (MEMBRANES, "white"),
        (MEMBRANES * np.uint8(255), "white"),
        (~MEMBRANES * np.uint8(255), "black"),
        (~MEMBRANES * 1.0, "black"),
        (2 - MEMBRANES, "1 (black)"),
        (TRUTH * 70_001, "one id per neuron"),
        (TRUTH.astype(np.float32), "one id per neuron"),
    ],
)
def test_every_dense_form_gives_the_same_truth(stored, said, caplog):
    with caplog.at_level(logging.INFO):
        (strokes, truth), empty = interpret([stored, np.zeros_like(stored)], "a.tif")
    assert strokes is None and empty == (None, None)
    assert np.array_equal(truth, TRUTH)
    assert said in caplog.text


@pytest.mark.parametrize("flip", [False, True])
def test_fat_and_padded_masks_keep_their_polarity(flip):
    fat = ndimage.binary_dilation(MEMBRANES, iterations=2)
    assert fat.mean() > 0.5
    assert np.array_equal(interpret([fat ^ flip], "a")[0][1] == 0, fat)
    padded = np.pad(MEMBRANES ^ flip, 60)
    assert np.array_equal(interpret([padded], "a")[0][1][60:-60, 60:-60] == 0, MEMBRANES)


def test_masks_of_two_scales_in_one_batch():
    assert all(np.array_equal(t, TRUTH) for _, t in interpret([MEMBRANES * 1, MEMBRANES * 255], "a"))


def test_a_mask_saved_as_jpeg_is_still_a_mask():
    file = io.BytesIO()
    Image.fromarray(MEMBRANES * np.uint8(255)).save(file, "JPEG", quality=85)
    assert np.array_equal(interpret([np.asarray(Image.open(file))], "a")[0][1], TRUTH)


def test_touching_ids_get_a_membrane():
    ((_, truth),) = interpret([np.repeat([[7, 7, 7, 3, 3, 3, 0, 9, 9]], 2, axis=0)], "a")
    assert truth.tolist() == [[1, 1, 0, 0, 2, 2, 0, 3, 3]] * 2
    assert interpret([np.array([[4, 4, 5, 5]])], "a")[0][1].tolist() == [[1, 0, 0, 2]]


@pytest.mark.parametrize("stored", [STROKES, STROKES * 127, STROKES.astype(int) - 1])
def test_strokes(stored):
    ((strokes, truth),) = interpret([stored], "a")
    assert truth is None and strokes.dtype == np.uint8
    assert np.array_equal(strokes, STROKES)


@pytest.mark.parametrize("stored", [STROKES, SWAPPED])
@pytest.mark.parametrize("image", [forms.section(), 255 - forms.section()])
def test_the_image_tells_which_stroke_class_is_membrane(stored, image):
    assert np.array_equal(interpret([stored], "a", images=[image])[0][0], STROKES)


def test_the_two_classes_may_be_painted_in_different_sections():
    parts = [STROKES * (value == STROKES) for value in (1, 2)]
    assert np.array_equal(sum(strokes for strokes, _ in interpret(parts, "a")), STROKES)


@pytest.mark.parametrize(
    ("stored", "message"),
    [
        (STROKES * 0, "same label"),
        (STROKES == 1, "only one class"),
        (STROKES // 2 * 2, "only one class"),
        (np.pad(np.full((9, 30), 1), 40), "only one class"),
        (STROKES + (STROKES > 0) * (IDS == 3), "two classes"),
        (forms.section(), "looks like an image"),
    ],
)
def test_unusable_labels_are_refused(stored, message):
    with pytest.raises(InputError, match=f"^a.tif: .*{message}"):
        interpret([stored], "a.tif")


@pytest.mark.parametrize("values", [(1, 2), (128, 255)])
def test_strokes_one_pixel_wide_are_not_speckle(values):
    strokes = np.random.default_rng(0).choice(3, (96, 96), p=[0.98, 0.01, 0.01])
    ((found, truth),) = interpret([np.array([0, *values], np.uint8)[strokes]], "dots.png")
    assert np.array_equal(found, strokes) and truth is None
