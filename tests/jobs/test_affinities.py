import itertools

import h5py
import numpy as np
import pytest
import tifffile
import zarr
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from skimage.measure import label

import stc
from stc.benchmark.affinities import OFFSETS, of_maps, of_truth
from stc.data.synthetic import draw_volume
from stc.fragments.affinities import voxel_pairs
from stc.metrics import overlap_scores, volume_scores
from tests.cells import draw_cells

THICK = {"pixel_size": 4, "section_thickness": 40, "link": True}
LINE = "classifier=affinities pixel_size=4 section_thickness=40 link=true output=out overwrite=true"
MODEL = stc.load_model("affinities")


@pytest.fixture(scope="module")
def drawn():
    images, ids = draw_volume(1, 6, (128, 160))
    return images, label(ids, connectivity=1), of_truth(ids, OFFSETS)


@given(st.tuples(*[st.integers(-4, 4)] * 3), st.tuples(*[st.integers(1, 3)] * 3))
def test_voxel_pairs_are_all_those_at_the_offset(offset, shape):
    places = np.moveaxis(np.indices(shape), 0, -1)
    here, there = (places[box].reshape(-1, 3).tolist() for box in voxel_pairs(offset, shape))
    every = itertools.product(np.ndindex(shape), repeat=2)
    assert [*zip(here, there, strict=True)] == [
        ([*a], [*b]) for a, b in every if (np.subtract(b, a) == offset).all()
    ]


@pytest.mark.parametrize("more", [{}, {"offsets": OFFSETS}, {"offsets": OFFSETS[3:], "tile": 64, "block": 2}])
def test_noisy_affinities_give_their_truth(drawn, more, caplog):
    _, ids, affinities = drawn
    labels = MODEL.segment(affinities, **THICK, **more).labels
    assert ids.max() > 10 and volume_scores(ids, labels)["voi_3d"] < 0.15
    assert ("only 3 channels are used" in caplog.text) == (not more) and "look" not in caplog.text


def test_only_the_long_steps_may_see_a_boundary():
    affinities = np.ones((5, 1, 64, 96), np.float32)
    affinities[2, :, :, 48], affinities[2, :, 4:60, 48], affinities[3, :, :, 48:57] = 0, 1, 0
    affinities[4, :, :, 48:53] = 0
    offsets = [*OFFSETS[:3], (0, 0, -9), (0, 0, -5)]
    near, far = (MODEL.segment(affinities[:n], offsets=offsets[:n]).labels[0] for n in (3, 5))
    assert near[32, 5] == near[32, 90] and far[32, 5] != far[32, 90]


def test_isotropic_affinities_and_those_that_point_forward():
    _, maps, ids = draw_cells((20, 64, 64))
    offsets = [(0, 0, 1), (0, 1, 0), (1, 0, 0)]
    labels = MODEL.segment(of_maps(maps, offsets), offsets=offsets, **THICK | {"section_thickness": 4}).labels
    assert volume_scores(ids, labels)["voi_3d"] < 0.5


def test_sections_stand_alone_without_link_and_one_section_has_two_channels(drawn):
    _, ids, affinities = drawn
    labels = MODEL.segment(affinities[:3]).labels
    assert np.intersect1d(labels[0], labels[1]).tolist() == [0]
    single = MODEL.segment(affinities[1:3, 0]).labels
    np.testing.assert_array_equal(single, labels[0])
    assert overlap_scores(label(ids[0], connectivity=1), single)["voi"] < 0.15


def test_files_as_other_tools_write_them_give_the_same(drawn, infer, save, summary):
    images, _, affinities = drawn
    expected, affinities = MODEL.segment(affinities[:3], **THICK).labels, affinities[:3]
    with h5py.File("result.h5", "w") as file:  # pytorch_connectomics
        file["vol0"] = affinities
    with h5py.File("last.h5", "w") as file:
        file["data"] = np.moveaxis(affinities, 0, -1)[None] / np.float32(255)
    stored = zarr.create_group("pred.zarr", zarr_format=2).create_array(
        "affs", data=affinities / np.float32(255)
    )
    stored.attrs.update(resolution=[40, 4, 4], offset=[400, 0, 8])  # gunpowder
    save("raw.tif", images)
    for given_as in ("result.h5", "last.h5", "result.h5 raw=raw.tif"):
        infer(f"input={given_as} {LINE}")
        np.testing.assert_array_equal(stc.open_result("out").labels, expected)
    infer("input=pred.zarr/affs classifier=affinities link=true output=out-zarr")
    result = stc.open_result("out-zarr")
    np.testing.assert_array_equal(result.labels, expected)
    assert summary("out-zarr")["linking"][0]["section_thickness"] == 40
    np.testing.assert_allclose(result.probabilities[2], 1 - affinities[1:, 2].mean(0) / 255, atol=1e-4)
    with result.edit() as editor:
        a, b = (np.argwhere(ndimage.binary_erosion(expected == n))[0] for n in (1, 2))
        editor.merge(a, b)
        assert editor.labels[*a] == editor.labels[*b]


def test_inverted_affinities_and_another_order_are_named(drawn, infer, caplog):
    affinities = drawn[2][:3]
    expected = MODEL.segment(affinities, **THICK).labels
    MODEL.segment(255 - affinities, **THICK)
    assert "look inverted" in caplog.text
    np.testing.assert_array_equal(MODEL.segment(255 - affinities, invert=True, **THICK).labels, expected)
    with h5py.File("xyz.h5", "w") as file:
        file["data"] = affinities[::-1]
    advice = "offsets=[[0,0,-1],[0,-1,0],[-1,0,0]]"
    assert advice in infer(f"input=xyz.h5 {LINE}").err
    assert "look" not in infer(f"input=xyz.h5 {LINE} {advice}").err
    np.testing.assert_array_equal(tifffile.imread("out/labels/xyz.tif"), expected)


def test_those_of_a_2d_net_are_taken_section_by_section_and_get_no_confidence(drawn, caplog):
    ids, steps = drawn[1], [(-1, 0), (0, -1), (-9, 0), (0, -9)]
    affinities = of_truth(ids, [(0, *step) for step in steps])
    result = MODEL.segment(affinities, offsets=steps)
    assert overlap_scores(label(ids[2], connectivity=1), result.labels[2])["voi"] < 0.15
    assert np.isnan(result.confidence).all() and "WARNING" not in caplog.text
    with pytest.raises(stc.InputError, match="needs affinities along z"):
        MODEL.segment(affinities, offsets=steps, **THICK)
    MODEL.segment(affinities[..., :96, :96], **THICK)
    assert "no channel seems to look along z" in caplog.text and "another order" not in caplog.text


@pytest.mark.parametrize(("order", "axes"), [((0, 3, 2, 1), "cxyz"), ((3, 2, 1, 0), "xyzc")])
def test_axes_are_asked_for_where_the_sections_may_come_last(drawn, order, axes):
    with pytest.raises(stc.InputError, match=f"Set axes=.*{axes}"):
        MODEL.segment(drawn[2][:3].transpose(order), **THICK)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ("offsets=[[0,0,0]]", "no list of steps"),
        ("offsets=[1,2,3]", "no list of steps"),
        ("offsets=[[0,0,-900]]", "in voxels"),
        ("offsets=[[0,0,-9]]", "too few for 4 offsets"),
        ("offsets=[[-1,0,0],[0,-1,0],[0,0,-3]]", "one voxel along x"),
        ("channel=1", "Leave out channel="),
        ("method=paper", "cannot start from affinities"),
        ("sections=1,3", "sections in a row"),
        ("classifier=maps offsets=[[0,0,-1]]", "goes with affinities"),
    ],
)
def test_what_cannot_work_is_refused(drawn, infer, options, words):
    with h5py.File("a.h5", "w") as file:
        file["data"] = drawn[2][:3]
    line = LINE.removeprefix("classifier=affinities") if "classifier" in options else LINE
    assert words in infer(f"input=a.h5 {line} {options}", 2).err
