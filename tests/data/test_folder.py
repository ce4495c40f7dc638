import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from scipy import ndimage

from stc.data import folder, ilastik
from stc.data.synthetic import draw_section
from stc.errors import InputError

IMAGES, TRUTHS = zip(*(draw_section(seed, (96, 112)) for seed in range(3)), strict=True)
MASKS = [(truth > 0) * np.uint8(255) for truth in TRUTHS]
BRUSHED = np.arange(96)[:, None] % 32 < 3
STROKES = [np.where(truth, 2, 1).astype(np.uint8) * BRUSHED for truth in TRUTHS]
MAPS = [ndimage.gaussian_filter(255 - mask, 1) for mask in MASKS]


@pytest.fixture
def write(tmp_path):
    def folder_of(name, arrays, stems=("s1", "s2", "s10")):
        (tmp_path / name).mkdir()
        for stem, array in zip(stems, arrays, strict=False):
            iio.imwrite(tmp_path / name / f"{stem}.png", array)
        return str(tmp_path / name)

    return folder_of


@pytest.fixture
def stack(tmp_path):
    def tiff(name, arrays):
        tifffile.imwrite(tmp_path / name, np.asarray(arrays), photometric="minisblack")
        return str(tmp_path / name)

    return tiff


def assert_sections(sections, indices):
    assert len(sections) == len(indices)
    for section, i in zip(sections, indices, strict=True):
        assert np.allclose(section.image, (IMAGES[i] - IMAGES[i].mean()) / IMAGES[i].std(), atol=0.01)
        assert np.array_equal(section.truth, TRUTHS[i])
        assert section.strokes is None


@pytest.mark.parametrize("stems", [("s1", "s2", "s10"), ("mask_01", "mask_02", "mask_10"), ("a", "b", "c")])
def test_files_pair_and_the_last_of_three_is_held_out(write, stems):
    data = folder.load(write("images", IMAGES), write("labels", MASKS, stems), pixel_size=5)
    assert_sections(data.train, [0, 1])
    assert_sections(data.test, [2])
    assert data.pixel_size == 5


def test_names_win_over_order(write):
    images = write("images", IMAGES, ("a", "a_b", "c"))
    labels = write("labels", MASKS, ("a_labels", "a_b_labels", "c_labels"))  # a_b_labels sorts first
    assert_sections(folder.load(images, labels).train, [0, 1])


def test_one_inverted_section_is_enough(stack):
    data = folder.load(stack("em.tif", 255 - IMAGES[0]), stack("ids.tif", TRUTHS[0]), invert=True)
    assert_sections(data.train, [0])
    assert data.test == []


def test_axes_hold_for_images_and_labels(stack):
    images, labels = (stack(name, np.dstack(a)) for name, a in (("em.tif", IMAGES), ("gt.tif", MASKS)))
    assert_sections(folder.load(images, labels, axes="yxz").train, [0, 1])


def test_a_stack_of_strokes_gives_its_painted_sections(write, stack):
    swapped = np.array([0, 2, 1], np.uint8)[STROKES[1]]
    data = folder.load(write("images", IMAGES), stack("strokes2.tif", [0 * swapped, swapped, 0 * swapped]))
    (section,) = data.train
    assert (section.name, section.truth, data.test) == ("s2", None, [])
    assert np.array_equal(section.strokes, STROKES[1])


def test_images_without_labels(write):
    images, masks = write("images", IMAGES), write("masks", MASKS[1:2], ["s2"])
    assert [s.name for s in folder.load(images, write("strokes", STROKES[2:], ["s10"])).train] == ["s10"]
    with pytest.raises(InputError, match=r"s1\.png.*s10\.png.*data\.partial=true"):
        folder.load(images, masks)
    assert_sections(folder.load(images, masks, partial=True).train, [1])


@pytest.mark.parametrize("options", [{}, {"raw": False}, {"images": None}])
def test_only_sections_with_a_map_are_kept(write, options):
    paths = {"images": write("images", IMAGES), "labels": write("labels", MASKS)}
    (section,) = folder.load(**paths | options, maps=write("maps", MAPS[1:], ["s2_Probabilities"])).train
    assert np.allclose(section.probabilities, MAPS[1] / 255)
    assert np.array_equal(section.truth, TRUTHS[1])
    assert (section.image is None) == bool(options)


def test_padding_is_not_learnt_from(stack):
    data = folder.load(stack("em.tif", np.pad(IMAGES[0], 40)), stack("gt.tif", np.pad(MASKS[0], 40)))
    assert_sections(data.train, [0])


@pytest.mark.parametrize(
    ("labels", "stems", "message"),
    [
        (MASKS[:2], "ab", r"3 in .*s1\.png.*2 in .*a\.png"),
        (MASKS, ("s1", "s2", "s3"), r"s3\.png: no file of that name"),
        ([MASKS[0], MASKS[1][:90], MASKS[2]], "abc", r"s2\.png is 96x112 pixels, but .*b\.png is 90x112"),
        ([0 * mask for mask in MASKS], "abc", "labels: no section has a labelled pixel"),
        ([strokes % 2 for strokes in STROKES], "abc", "labels: only one class"),
    ],
)
def test_labels_that_do_not_fit_are_refused(write, labels, stems, message):
    with pytest.raises(InputError, match=message):
        folder.load(write("images", IMAGES), write("labels", labels, stems))


def test_messages_name_the_training_option(write):
    with pytest.raises(InputError, match=r"data\.channel=4"):
        folder.load(write("images", IMAGES), write("labels", MASKS), channel=4)
    with pytest.raises(InputError, match=r"data\.labels="):
        folder.load(images="em.tif")


def test_a_real_ilastik_project(shared):
    (section,) = ilastik.load(str(shared / "inputs/ilastik/PixelClassification3d1c.ilp"), pixel_size=10).train
    assert section.name == "3d1c:26"
    assert section.image.shape == (60, 55)
    assert np.bincount(section.strokes.ravel())[1:].tolist() == [8, 8]
