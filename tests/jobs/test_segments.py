import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage
from skimage.measure import label

import stc
from stc.arrays.labels import nearest_labels
from stc.data.synthetic import draw_volume
from stc.fragments.given import fragments_within

LINE = "input=em.tif segments=ids.h5 model=cnn-fly pixel_size=4 section_thickness=40 output=out"
LARGE = 2**63 + 2**40


@pytest.fixture
def given_ids(save, infer):
    """They touch, have a hole and a speck, and go on over a blank section."""
    images, ids = draw_volume(3, 3, (128, 160))
    ids = np.stack([*map(nearest_labels, ids)]).astype(np.uint64) * np.uint64(7) + np.uint64(LARGE)
    ids[:, :9, :9], ids[0, 64, 80], images[2] = 0, 5, 0
    save("em.tif", images)
    write(ids)
    return ids


def write(ids):
    with h5py.File("ids.h5", "w") as file:
        file["ids"] = ids


def middle_of(mask):
    return np.unravel_index(ndimage.distance_transform_edt(np.pad(mask, 1))[1:-1, 1:-1].argmax(), mask.shape)


@given(arrays(np.uint64, (5, 6), elements=st.sampled_from([0, 3, 2**64 - 1])), st.integers(1, 5))
def test_fragments_are_connected_and_keep_every_pixel(ids, zoom):
    ids = ids.repeat(zoom, 0).repeat(zoom, 1)
    nodes, of_nodes = fragments_within(ids, np.random.default_rng(0).random(ids.shape, np.float32))
    np.testing.assert_array_equal(of_nodes[nodes] * (ids > 0), ids)
    assert label((nodes + 1) * (ids > 0), connectivity=1).max() == len(np.unique(nodes[ids > 0]))


@pytest.mark.parametrize("options", ["link=true", "link=false", "link=true tile=64 halo=16 format=zarr"])
def test_the_ids_are_kept_in_the_labels_and_tables(given_ids, infer, options):
    infer(f"{LINE} {options}")
    result = stc.open_result("out")
    assert result.labels.dtype == np.uint64 and np.array_equal(result.labels, given_ids)
    if "zarr" not in options:
        assert np.array_equal(tifffile.imread("out/labels/em.tif"), given_ids)
    name, column = ("neurons.csv", "voxels") if "true" in options else ("segments.csv", "area")
    sizes = dict.fromkeys(np.unique(given_ids)[1:].tolist(), 0)
    for row in csv.DictReader(Path("out", name).read_text().splitlines()):
        sizes[int(row["id"])] += int(row[column])
    assert [*sizes.values()] == np.unique(given_ids, return_counts=True)[1][1:].tolist()


@pytest.mark.parametrize("largest", [LARGE * 3 // 2, 2**64 - 1])
def test_it_is_proofread_and_new_ids_are_unused(given_ids, infer, largest):
    given_ids[0, 100, 100] = largest
    known, sizes = np.unique(given_ids, return_counts=True)
    first, second, third = known[sizes.argsort()[-3:]]
    a, b, c = ((0, *middle_of(given_ids[0] == each)) for each in (first, second, third))
    joined = np.where(given_ids == second, first, given_ids)
    write(joined)
    infer(f"{LINE} link=true")
    with stc.open_result("out").edit() as editor:
        editor.split(a, b)
        parted = np.asarray(editor.labels)
        editor.merge(c, a)
    assert parted[a] != parted[b] and len({int(parted[a]), int(parted[b])} - {*joined.ravel().tolist()}) == 1
    assert (parted == joined)[joined != first].all() and (parted[0] == parted[b])[
        given_ids[0] == second
    ].mean() > 0.9
    labels = np.asarray(stc.open_result("out").labels)
    assert labels[a] == labels[c] == third
    infer(f"{LINE} link=true overwrite=true")
    assert np.array_equal(tifffile.imread("out/labels/em.tif"), labels)


def test_the_api_takes_them_too(given_ids):
    small = np.unique(given_ids, return_inverse=True)[1].reshape(given_ids.shape)[0].astype(np.int16)
    result = stc.load_model("cnn-fly").segment(tifffile.imread("em.tif")[0], segments=small)
    assert result.labels.dtype == np.uint32 and np.array_equal(result.labels, small)
    with pytest.raises(stc.InputError, match="one size"):
        stc.load_model("cnn-fly").segment(tifffile.imread("em.tif")[0], segments=small[1:])


def test_what_are_no_ids_is_refused(given_ids, infer):
    assert "cannot start from segments" in infer(f"{LINE} method=paper", 2).err
    write(given_ids[:, 1:])
    assert "size" in infer(LINE, 2).err
    write(np.random.default_rng(0).random(given_ids.shape))
    assert "not ids" in infer(LINE, 1).err
