"""`stc-align`, on stacks whose true alignment is known."""

from itertools import pairwise
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr
from scipy import ndimage

from stc.cli import align
from stc.io.opening import open_stacks

SIDE, COUNT = 256, 10
JOB = "input=em.tif labels=places.tif pixel_size=12 section_thickness=30 engine.workers=1 output=aligned.zarr"


def tissue(slant=0):
    """A texture that changes slowly along z, and shifts by so many px in each section."""
    noise = ndimage.gaussian_filter(
        np.random.default_rng(0).normal(size=(COUNT, SIDE, 2 * SIDE)), (1.5, 3, 3)
    )
    grey = (128 + 40 * noise / noise.std()).clip(1, 255)
    return np.stack([each[:, z * slant :][:, :SIDE] for z, each in enumerate(grey)])


def disturbed(sections, rng):
    """Each turned, shifted and bent; with labels that number the place which each pixel came from."""
    images, places = [], []
    for section in sections:
        turn, grid = np.radians(rng.uniform(-5, 5)), np.indices(section.shape) - SIDE / 2
        points = np.einsum("ij,jyx->iyx", [[np.cos(turn), -np.sin(turn)], [np.sin(turn), np.cos(turn)]], grid)
        points += (
            SIDE / 2
            + rng.uniform(-20, 20, (2, 1, 1))
            + 2.5 * np.sin(grid[::-1] / 50 + rng.uniform(0, 7, (2, 1, 1)))
        )
        images.append(ndimage.map_coordinates(section, points, order=1))
        places.append(ndimage.map_coordinates(np.arange(SIDE**2).reshape(SIDE, SIDE) + 1, points, order=0))
    return np.array(images), np.array(places)


def run(command, images, places):
    tifffile.imwrite("em.tif", images.astype(np.uint8), photometric="minisblack")
    tifffile.imwrite("places.tif", places.astype(np.uint32), photometric="minisblack")
    printed = command(align.main, JOB.split())
    return zarr.open_array("aligned.zarr/0")[:], zarr.open_array("aligned.zarr/labels/places/0")[:], printed


def misfit(first, second):
    """The median distance between the places that two sections show at one pixel."""
    both = (first > 0) & (second > 0)
    return np.median(
        np.hypot(*np.subtract(*(np.divmod(each[both].astype(int) - 1, SIDE) for each in (first, second))))
    )


@pytest.mark.parametrize("damage", ["none", "blank", "torn"])
def test_turned_shifted_and_bent_sections_come_to_lie_over_each_other(command, damage):
    images, places = disturbed(tissue(), np.random.default_rng(1))
    if damage == "blank":
        images[4] = 0
    elif damage == "torn":
        images[4, :, 100:] = np.roll(images[4, :, 100:], 40, 0)
    _, moved, printed = run(command, images, places)
    sound = [z for z in range(COUNT) if z != 4 or damage == "none"]
    assert np.median([misfit(places[a], places[b]) for a, b in pairwise(sound)]) > 10
    assert max(misfit(moved[a], moved[b]) for a, b in pairwise(sound)) <= 3
    assert ("matches none" in printed.err) == (damage == "blank")
    stack = open_stacks("aligned.zarr", "image")[0][0]
    assert (stack.pixel_size, stack.section_thickness, stack.shape) == (12, 30, moved.shape)
    assert len(np.load("aligned.zarr/transforms.npz")["motions"]) == COUNT


@pytest.mark.parametrize("slant", [0, 2])
def test_an_aligned_stack_stays_as_it_is_even_if_all_its_neurites_slant(command, slant):
    images = tissue(slant).astype(np.uint8)
    np.testing.assert_array_equal(run(command, images, np.ones(images.shape))[0], images)


def test_mistakes_get_a_short_message_and_leave_nothing(command):
    tifffile.imwrite("one.tif", tissue()[0].astype(np.uint8))
    Path("there.zarr").mkdir()
    causes = {
        "": "output=NAME.zarr",
        "output=a.zarr": "nothing to align",
        "output=there.zarr": "exists",
        "size=1": "no option",
    }
    for options, cause in causes.items():
        assert cause in command(align.main, f"input=one.tif {options}".split(), 2).err
    assert {path.name for path in Path().iterdir()} == {"one.tif", "there.zarr"}
