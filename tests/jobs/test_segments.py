import csv
from pathlib import Path

import h5py
import numpy as np
import pytest
import tensorstore
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from PIL import Image
from scipy import ndimage
from skimage.measure import label

import stc
from stc.arrays.labels import nearest_labels
from stc.data.synthetic import draw_volume
from stc.export.given import check_segments
from stc.fragments.given import fragments_within
from stc.io.opening import array_stack
from stc.io.readers.n5 import ASSIGNMENT
from stc.project.plan import Section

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
    assert "not ids" in infer(LINE, 2).err


@pytest.fixture(scope="module")
def volume():
    return draw_volume(3, 4, (128, 160))


def renumbered(ids):
    return (
        np.stack([label(each[::-1], connectivity=1)[::-1] for each in ids])
        * (1 + np.arange(4))[:, None, None]
    )


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (renumbered, "do not hold from one section to the next"),
        (lambda ids: np.where(np.arange(160) > 150, -1, ids), "taken as unlabelled"),
        (lambda ids: np.where(np.arange(160) > 110, 2**16 - 1, ids), "id 65535 covers"),
        (lambda ids: np.where(ids > 0, ids, 999), "id 999 looks like the membrane"),
        (lambda ids: np.where(ids > 0, 255, 0), "mask of 0 and 255"),
        (lambda ids: ids[:, ::-1], "flipped up-down"),
        (np.zeros_like, "an id other than 0"),
        (np.asarray, ""),
    ],
)
def test_ids_that_are_likely_not_what_they_seem_are_named(volume, caplog, spoil, words):
    images, ids = array_stack(volume[0], "image"), array_stack(spoil(volume[1].astype(np.int32)), "labels")
    sections = [Section(images, z, segments=Section(ids, z)) for z in range(4)]
    check_segments(sections, linked=True)
    assert words in caplog.text and ("WARNING" in caplog.text) == bool(words)
    assert sections[0].given_ids((slice(None),) * 2).max() < 2**16


@pytest.mark.parametrize(
    ("spoil", "words"),
    [
        (lambda images, ids: (ids + 3e8).astype(np.float32), "float32 has rounded"),
        (lambda images, ids: images, "looks like an image"),
        (lambda images, ids: ndimage.uniform_filter(nearest_labels(ids) * 50, (1, 3, 3)), "interpolation"),
    ],
)
def test_ids_that_are_spoilt_are_refused(volume, spoil, words):
    with pytest.raises(stc.InputError, match=words):
        stc.load_model("cnn-fly").segment(volume[0], segments=spoil(*volume))


def test_the_merges_of_paintera_are_applied_at_any_pixel_size_and_without_a_nets_advice(
    volume, save, infer, summary
):
    ids = volume[1].astype(np.uint64)
    fragments = np.where(ids > 1, 2 * ids + (np.arange(4, dtype=np.uint64) // 2)[:, None, None], ids)
    fragments[ids == 0] = 2**64 - 1
    merged = np.unique(fragments[ids > 1])[::-1]
    for inner, array in (
        ("data/s0", fragments),
        ("unique-labels/s0", ids),
        (ASSIGNMENT, np.stack([merged, merged // 2 + 1000])),
    ):
        spec = {"driver": "n5", "kvstore": {"driver": "file", "path": f"p.n5/seg/{inner}/"}}
        tensorstore.open(spec, create=True, dtype="uint64", shape=array.T.shape).result()[...] = array.T
    Path("p.n5/seg/attributes.json").write_text('{"painteraData": {"type": "label"}}')
    save("map.tif", np.where(ids > 0, 100, 140).astype(np.uint8))
    printed = infer(
        "input=map.tif segments=p.n5/seg model=maps-mouse link=true output=out "
        "pixel_size=64 section_thickness=64"
    )
    np.testing.assert_array_equal(stc.open_result("out").labels, np.where(ids > 1, ids + 1000, ids))
    assert "confidence" not in printed.out + printed.err and "model" not in printed.err
    assert not any("confidence" in row or row["warnings"] for row in summary()["sections"])


@pytest.mark.parametrize("is_grey", [False, True])
def test_the_colours_of_vast_are_its_ids(volume, save, infer, is_grey):
    ids = volume[1][:2].astype(np.uint32)
    ids = (
        ids
        if is_grey
        else np.where(ids == ids[0, 64, 80], 0x010101, np.where(ids > 1, ids * 257 + 70000, ids))
    )
    Path("vast").mkdir(exist_ok=True)
    for z, each in enumerate(ids):
        colours = np.dstack([each] * 3 if is_grey else [each >> 16, each >> 8 & 255, each & 255])
        Image.fromarray(colours.astype(np.uint8)).save(f"vast/s{z}.png")
    save("map.tif", np.where(ids > 0, 10, 240).astype(np.uint8))
    printed = infer("input=map.tif segments=vast model=maps-mouse output=out")
    np.testing.assert_array_equal(stc.open_result("out").labels, ids)
    assert " profiles" in printed.out and "link=true" in printed.out
