import imageio.v3 as iio
import mrcfile
import numpy as np
import pytest
import tifffile
from scipy import ndimage

from stc.arrays.labels import UNLABELLED
from stc.arrays.scale import Scale
from stc.data import folder
from stc.data.alignment import find_misfit
from stc.data.strokes import simulate_strokes
from stc.data.synthetic import draw_section
from stc.errors import InputError
from stc.export.truth import truth_for
from stc.io.opening import open_stacks
from stc.project.plan import Section, Tiling, plan_section

IMAGES, TRUTHS = map(np.stack, zip(*(draw_section(seed, (192, 192)) for seed in range(5)), strict=True))


@pytest.fixture
def save(tmp_path):
    def saved(name, arrays, first=1):
        path = tmp_path / name
        if path.suffix == ".mrc":
            mrcfile.write(path, arrays.astype(np.uint16))
        elif path.suffix:
            tifffile.imwrite(path, arrays, photometric="minisblack")
        else:
            path.mkdir()
            for number, array in enumerate(arrays, first):
                iio.imwrite(path / f"{number:02}.png", array.astype(np.uint8))
        return str(path)

    return saved


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (TRUTHS[:, ::-1], "flipped up-down"),
        (TRUTHS[:, :, ::-1] > 0, "flipped left-right"),
        ((TRUTHS * (TRUTHS % 2)).transpose(0, 2, 1), "are transposed against"),
        (np.rot90(TRUTHS, 1, (1, 2)), "90 degrees anticlockwise"),
        (np.rot90(TRUTHS, 2, (1, 2)), "rotated by 180"),
        (TRUTHS[::-1], "reverse order"),
        (np.roll(TRUTHS, 1, 0), "offset of 1 section: .* earlier"),
        (np.roll(TRUTHS, -2, 0), "offset of 2 sections: .* later"),
        (np.roll(TRUTHS, 40, 1), "do not match"),
        (np.r_[TRUTHS[:3], TRUTHS[3:4, ::-1], TRUTHS[4:]], "at em:4: .*flipped up-down"),
    ],
)
def test_a_misfit_is_refused_by_name(save, labels, message):
    with pytest.raises(InputError, match=message):
        folder.load(save("em.tif", IMAGES), save("gt.tif", labels))


def test_mrc_against_tiff_says_why(save):
    with pytest.raises(InputError, match=r"flipped up-down.*MRC counts rows upward"):
        folder.load(save("em.mrc", IMAGES[:2, ::-1]), save("gt.tif", TRUTHS[:2]))


def test_maps_and_strokes_are_held_too(save):
    maps = ndimage.gaussian_filter((TRUTHS[:2] == 0).astype(np.float32), (0, 1, 1))
    strokes = np.stack([simulate_strokes(truth, np.random.default_rng(0), 0.05) for truth in TRUTHS[:2]])
    with pytest.raises(InputError, match="left-right"):
        folder.load(labels=save("gt.tif", strokes[:, :, ::-1]), maps=save("maps.tif", maps))


@pytest.mark.parametrize(("count", "partial"), [(5, False), (5, True), (4, True)])
def test_files_counted_from_0_and_from_1(save, count, partial):
    with pytest.raises(InputError, match="offset of 1") as refusal:
        folder.load(save("em", IMAGES[:count], first=0), save("gt", TRUTHS[:4]), partial=partial)
    assert "partial" not in str(refusal.value)


def test_sections_that_are_nearly_alike():
    image, truth = draw_section(7, (256, 300))
    images, truths = ([whole[:, z : z + 256] for z in range(12)] for whole in (image, truth))
    assert find_misfit(dict(enumerate(truths)), images.__getitem__, 12, dense=True) is None
    for offset in (1, 5):
        assert (
            find_misfit(dict(enumerate(truths[offset:])), images.__getitem__, 12, dense=True).offset == offset
        )


def test_no_false_alarm_on_bright_membranes_tiny_crops_and_few_strokes():
    assert find_misfit(dict(enumerate(TRUTHS)), (255 - IMAGES).__getitem__, 5, dense=True) is None
    rng = np.random.default_rng(0)
    for start in range(0, 160, 16):
        crop = np.s_[:, start : start + 24, start : start + 24]
        assert find_misfit(dict(enumerate(TRUTHS[crop])), IMAGES[crop].__getitem__, 5, dense=True) is None
        strokes = {2: simulate_strokes(TRUTHS[2], rng, 0.002)}
        assert find_misfit(strokes, IMAGES.__getitem__, 5, dense=False) is None


def test_padding_and_the_ignored_id_are_unlabelled(save):
    corner = np.add(*np.indices((192, 192))) < 90
    ignored = np.indices((192, 192))[1] > 150
    paths = save("em.tif", IMAGES[0] * ~corner), save("gt.tif", np.where(ignored, 999, TRUTHS[0] * ~corner))
    (section,) = folder.load(*paths, ignore=999).train
    assert (section.truth[corner | ignored] == UNLABELLED).all()
    assert np.mean(section.truth[~corner & ~ignored] == UNLABELLED) < 0.02
    with pytest.raises(InputError, match=r"data\.ignore=none is no id"):
        folder.load(*paths, ignore="none")


def scored_against(images, labels, file=0, z=0):
    section = Section(open_stacks(images, "image")[0][file], z)
    return truth_for(
        section,
        Section(open_stacks(labels, "labels")[0][0], z),
        plan_section(section, "", Scale(None, None), Tiling()),
    )


def test_a_truth_that_is_turned_or_shifted_is_not_scored(save):
    with pytest.raises(InputError, match="flipped up-down"):
        scored_against(save("em.tif", IMAGES), save("gt.tif", TRUTHS[:, ::-1]), z=1)
    with pytest.raises(InputError, match="offset of 1"):
        scored_against(save("em", IMAGES, first=0), save("gt", TRUTHS[:4]), file=1)


@pytest.mark.parametrize(
    ("labels", "warning"),
    [
        (TRUTHS[0], ""),
        (TRUTHS[1], "may mean nothing"),
        (TRUTHS[0] * (TRUTHS[0] % 2), "unlabelled, and left out"),
        (np.where(np.arange(192) > 100, 65535, TRUTHS[0]), "id 65535 of its truth is taken as unlabelled"),
    ],
)
def test_a_truth_warns_of_what_limits_its_scores(save, labels, warning):
    truth, warnings = scored_against(save("em.tif", IMAGES[0]), save("gt.tif", labels))
    assert warning in " ".join(warnings) and bool(warnings) == bool(warning)
    assert (truth == UNLABELLED).any() == ("unlabelled" in warning)


@pytest.mark.parametrize(("name", "first"), [("ac4", 72), ("vnc", 3), ("fib", 100)])
def test_complete_real_labels_stay_whole(shared, save, name, first):
    images, labels = (
        np.stack([iio.imread(path) for path in sorted((shared / name / part).iterdir())[first : first + 2]])
        for part in ("images", "labels")
    )
    data = folder.load(save("em.tif", images), save("gt.tif", labels))
    assert all(section.truth.min() == 0 for section in data.train)
