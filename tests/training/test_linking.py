from pathlib import Path

import numpy as np
import tifffile
from scipy import ndimage

import stc
from stc.data.synthetic import draw_volume
from stc.metrics import volume_scores
from stc.models.folder import load_parts, read_info
from stc.models.formats import arrays_of
from tests.cells import draw_cells

DATA = "data=folder data.images=em.tif data.labels=ids.tif data.pixel_size=4 data.link=true"


def write(images, ids):
    tifffile.imwrite("em.tif", images, photometric="minisblack")
    tifffile.imwrite("ids.tif", ids.astype(np.uint16), photometric="minisblack")


def test_a_model_learns_linking_from_nothing_and_keeps_the_rest(train):
    images, ids = draw_volume(0, 7, (224, 224))
    write(images[:5], ids[:5])
    train(
        f"{DATA} data.section_thickness=30 init=cnn-fly learning.scratch=true "
        "linker.only=true linker.steps=24 output=m"
    )
    old, new = arrays_of(load_parts("cnn-fly")), arrays_of(load_parts("m"))
    assert all(np.array_equal(new[name], array) for name, array in old.items()) and len(new) > len(old)
    assert read_info("m")["base_command"] == read_info("cnn-fly")["command"]
    labels = stc.load_model("m").segment(images[4:], link=True, section_thickness=30, axes="zyx").labels
    assert volume_scores(ids[4:], labels)["voi_3d"] < 0.6


def test_a_whole_training_adapts_the_shipped_linker(train):
    write(*draw_volume(0, 3, (96, 96)))
    printed = train(f"{DATA} classifier=forest linker.steps=4 learning.batch=2 test_sections=0 output=m")
    assert "data.section_thickness=" in printed.err
    old, new = (load_parts(name).linker.net.arrays()["head.weight"] for name in ("cnn-mouse", "m"))
    assert 0 < abs(new - old).max() < 0.01 and "Lichtman" in load_parts("m").credit


def test_ids_of_single_sections_are_refused(train):
    images, ids = draw_volume(0, 3, (96, 96))
    write(images, np.stack([ndimage.label(own > 0)[0] + 100 * z * (own > 0) for z, own in enumerate(ids)]))
    assert "do not hold from one section to the next" in train(f"{DATA} output=m", 2).err
    assert "init=MODEL" in train(f"{DATA} linker.only=true", 2).err and not Path("m").exists()


def test_an_isotropic_volume_also_teaches_the_3d_parts(train):
    image, _, ids = draw_cells((20, 48, 48), width=16)
    write(image, ids)
    cubes = (
        "data.pixel_size=10 data.section_thickness=10 linker.steps=2 linker.volume_steps=2 learning.batch=1"
    )
    train(f"{DATA.replace('data.pixel_size=4', cubes)} init=cnn-fib linker.only=true forest.trees=3 output=m")
    old, new = (load_parts(name).volumetric.refiner.arrays() for name in ("cnn-fib", "m"))
    assert 0 < abs(new["head.weight"] - old["head.weight"]).max() < 0.01
    labels = (
        stc.load_model("m").segment(image, link=True, section_thickness=10, pixel_size=10, axes="zyx").labels
    )
    assert volume_scores(ids, labels)["voi_3d"] < 0.8
