"""`mask=`, and the warnings about what a job leaves out or assumes."""

import numpy as np
import pytest
import tifffile

from tests import faults

MAPS = "classifier=maps method=threshold output=out"


@pytest.fixture
def masks(drawn):
    kept = np.ones(drawn[0].shape, np.uint8)
    for z, section in enumerate(kept):
        section[:, 40 * z + 20 : 40 * z + 40] = 0
    return kept


def test_masks_pair_by_name_and_count_in_the_job(infer, save, drawn, masks):
    for z in range(3):
        save(f"maps/s{z}.tif", drawn[2][z])
        save(f"masks/s{z}_mask.tif", masks[z] * 255)
    infer(f"input=maps mask=masks {MAPS}")
    for z in range(3):
        labels = tifffile.imread(f"out/labels/s{z}.tif")
        assert not labels[masks[z] == 0].any() and np.mean(labels[masks[z] > 0] > 0) > 0.5
    assert "already holds" in infer(f"input=maps mask=masks {MAPS}").err
    save("masks/s1_mask.tif", masks[0])
    for other in ("mask=masks", ""):
        assert "overwrite=true" in infer(f"input=maps {other} {MAPS}", 2).err


def test_one_mask_serves_a_stack_of_several_tiles(infer, save, drawn, masks):
    save("s.tif", drawn[2])
    save("2024_01.tif", masks[1] > 0)
    infer(f"input=s.tif mask=2024_01.tif tile=64 halo=16 {MAPS}")
    for labels in tifffile.imread("out/labels/s.tif"):
        assert not labels[:, 60:80].any() and set(labels[:, :60].flat) & set(labels[:, 80:].flat) == {0}


def test_masks_that_do_not_fit_are_refused(infer, save, drawn, masks):
    save("s.tif", drawn[2])
    for wrong, cause in ((masks[0, :100], "100x160"), (masks[:2], "numbers of sections differ")):
        save("m.tif", wrong)
        assert cause in infer(f"input=s.tif mask=m.tif {MAPS}", 2).err


def test_a_config_without_the_key_still_runs(infer, save, drawn, summary):
    save("s.tif", drawn[2][0])
    infer(f"input=s.tif mask=gone ~mask {MAPS}")
    assert summary()["config"]["mask"] is None and tifffile.imread("out/labels/s.tif").max() > 10


def test_a_bar_in_the_raw_image_is_left_out_of_the_map(infer, save, drawn, summary):
    save("raw.tif", faults.as_bytes(faults.data_bar(drawn[0][0])[0]))
    save("s.tif", np.pad(drawn[2][0], ((0, 27), (0, 0)), "reflect"))
    infer(f"input=s.tif raw=raw.tif {MAPS}")
    assert not tifffile.imread("out/labels/s.tif")[128:].any()
    assert "a data bar" in summary()["sections"][0]["warnings"][0]


def test_one_warning_names_the_assumed_pixel_size(infer, save, drawn):
    for z in range(3):
        save(f"maps/s{z}.tif", drawn[2][z])
    assert infer(f"input=maps {MAPS}").err.count("4 nm is assumed") == 1
    assert "is assumed" not in infer(f"input=maps pixel_size=4 overwrite=true {MAPS}").err
