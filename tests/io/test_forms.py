import pickle

import numpy as np
import pytest

import stc
from stc.io.opening import open_stacks
from stc.preprocess.normalisation import measure_normalisation, standardise
from tests import forms

WINDOW = slice(29, 70), slice(45, 101)


def only(path, kind="image"):
    (stack,), errors = open_stacks(path, kind)
    assert not errors
    return pickle.loads(pickle.dumps(stack))


def assert_reads_as(stack, z, pixels):
    read = stack.read(z)
    expected = np.rint((pixels - pixels.mean()) / pixels.std() * 64) / 64
    levels = measure_normalisation(stack, z)
    assert np.array_equal(standardise(read, levels), expected)
    assert np.array_equal(stack.read(z, WINDOW), read[WINDOW])
    assert not levels.warnings


@pytest.mark.parametrize("form", forms.IMAGES)
def test_a_section_is_the_same_in_every_form(form, tmp_path):
    pixels = forms.section()
    stack = only(forms.IMAGES[form](tmp_path, pixels))
    assert (stack.shape, stack.is_2d, stack.pixel_size) == ((1, 96, 112), True, None)
    assert_reads_as(stack, 0, pixels)


@pytest.mark.parametrize("count", [3, 4])
@pytest.mark.parametrize("form", forms.STACKS)
def test_three_or_four_sections_are_not_colour(form, count, tmp_path):
    pixels = np.stack([forms.section(seed) for seed in range(count)])
    stack = only(forms.STACKS[form](tmp_path, pixels))
    assert (stack.shape, stack.is_2d) == (pixels.shape, False)
    for z in (0, count - 1):
        assert_reads_as(stack, z, pixels[z])


@pytest.mark.parametrize("form", forms.MAPS)
def test_a_map_is_the_same_in_every_form(form, tmp_path):
    pixels = forms.membrane_map()
    stack = only(forms.MAPS[form](tmp_path, pixels), "map")
    assert stack.is_2d
    assert stack.read(0).dtype == np.float32
    assert np.array_equal(stack.read(0), (pixels / 255).astype(np.float32))
    assert np.array_equal(stack.read(0, WINDOW), stack.read(0)[WINDOW])


@pytest.mark.parametrize("write", [forms.picture(name="s.jpg", quality=98), forms.tiff(compression="jpeg")])
def test_jpeg_comes_close(write, tmp_path):
    pixels = forms.section()
    assert abs(only(write(tmp_path, pixels)).read(0) - pixels.astype(float)).mean() < 2


@pytest.mark.parametrize(
    ("classifier", "writers", "pixels"),
    [("cnn", forms.IMAGES, forms.section()), ("maps", forms.MAPS, forms.membrane_map())],
)
def test_every_form_gives_the_same_labels(classifier, writers, pixels, tmp_path):
    model = stc.load_model(classifier)
    expected = model.segment(pixels).labels
    assert expected.max() > 3
    for number, (form, write) in enumerate(writers.items()):
        (folder := tmp_path / str(number)).mkdir()
        stack = only(write(folder, pixels), "map" if classifier == "maps" else "image")
        assert np.array_equal(model.segment(stack.read(0)).labels, expected), form
