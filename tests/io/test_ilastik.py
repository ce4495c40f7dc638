import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stc.data.ilastik import load
from stc.data.ilastik_project import read_project
from stc.errors import InputError
from tests import forms

RAW = np.stack([forms.section(seed, (40, 48)) for seed in range(2)])
STROKES = np.zeros((40, 48), np.uint8)
STROKES[10:30, 5:35] = np.where(forms.cells(1, (40, 48))[1], 1, 2)[10:30, 5:35]
BLOCK = STROKES[None, 10:30, 5:35, None]


def project(folder, block=BLOCK, place="[1:2,10:30,5:35,0:1]", tags=None, names=(), **info):
    np.save(folder / "raw.npy", RAW)
    with h5py.File(folder / "p.ilp", "w") as file:
        for key, value in ({"filePath": "raw.npy", "axistags": forms.axistags("zyxc")} | info).items():
            file[f"Input Data/infos/lane0000/Raw Data/{key}"] = value
        file["Input Data/local_data/id"] = RAW
        file["PixelClassification/LabelNames"] = np.array(names, "S")
        file.create_group("PixelClassification/LabelSets/labels001")
        stored = file.create_dataset("PixelClassification/LabelSets/labels000/block0000", data=block)
        stored.attrs.update({"blockSlice": place} | ({} if tags is None else {"axistags": tags}))
    return folder / "p.ilp"


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"block": BLOCK.T, "place": "[0:1,5:35,10:30,1:2]", "tags": forms.axistags("cxyz")},
        {"block": np.uint8([0, 2, 1])[BLOCK]},
        {"block": np.uint8([0, 3, 1])[BLOCK], "names": ["Non-membrane", "Mitochondria", "Membranes"]},
        {"filePath": "C:\\Users\\me\\raw.npy"},
        {"filePath": "s0.png:s1.png"},
        {"filePath": "D:/em/s0.png;D:/em/s1.png"},
        {"filePath": "d:\\em\\s0.png;\\\\server\\share\\s1.png"},
        {"filePath": "s*.png"},
        {"location": "ProjectInternal", "datasetId": "id", "filePath": "gone"},
    ],
)
def test_strokes_land_on_their_pixels(options, tmp_path):
    for z, pixels in enumerate(RAW):
        forms.picture(name=f"s{z}.png")(tmp_path, pixels)
    ((stack, strokes),) = read_project(project(tmp_path, **options))
    assert list(strokes) == [1]
    assert np.array_equal(strokes[1], STROKES)
    assert np.array_equal(stack.read(1), RAW[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"filePath": "gone.h5/data"}, "gone.h5/data.* is missing"),
        ({"place": "[2:3,10:30,5:35,0:1]"}, "do not fit"),
        ({"block": BLOCK // 2}, "Paint both"),
        ({"block": BLOCK + (np.arange(30)[:, None] > 20)}, "name the one for membranes"),
    ],
)
def test_unusable_projects(options, message, tmp_path):
    with pytest.raises(InputError, match=f"p.ilp: .*{message}"):
        read_project(project(tmp_path, **options))


def test_the_advised_channel_option_chooses_the_raw_channel(tmp_path):
    np.save(tmp_path / "two.npy", np.stack([RAW[::-1], RAW], axis=-1))
    path = project(tmp_path, filePath="two.npy")
    with pytest.raises(InputError, match=r"data\.channel=0 to 1\.$"):
        load(path)
    (section,) = load(path, channel=1).train
    assert np.corrcoef(section.image.ravel(), RAW[1].ravel())[0, 1] > 0.99


def test_beside_grey_raw_data_the_channel_is_that_of_the_maps(tmp_path):
    maps = np.stack([[forms.membrane_map(seed, (40, 48))] * 2 for seed in (1, 5)], axis=-1)
    path = forms.hdf5(axistags=forms.axistags("zyxc"))(tmp_path, maps)
    (section,) = load(project(tmp_path), maps=path, channel=1).train
    assert np.allclose(section.probabilities, maps[1, ..., 1] / 255)
    with pytest.raises(InputError, match=r"one channel\. Leave out data\.channel=1"):
        load(project(tmp_path), channel=1)


def test_real_projects(shared):
    ((stack, strokes),) = read_project(shared / "inputs/ilastik/PixelClassification3d1c.ilp")
    assert (stack.shape, list(strokes)) == ((50, 60, 55), [25])
    assert np.bincount(strokes[25].ravel())[1:].tolist() == [8, 8]
    assert stack.read(25)[strokes[25] == 1].mean() < stack.read(25)[strokes[25] == 2].mean()
    ((stack, strokes),) = read_project(shared / "inputs/ilastik/PixelClassification2d_units.ilp")
    assert np.argwhere(strokes[0]).tolist() == [[5, 5], [12, 4]]
    assert stack.pixel_size is None


cuts = st.lists(st.tuples(st.integers(-2, 50), st.integers(-2, 10**12)), max_size=6)
places = st.one_of(
    st.just("[1:2,10:30,5:35,0:1]"),
    cuts.map(lambda pairs: "[" + ",".join(f"{a}:{b}" for a, b in pairs) + "]"),
    st.text("[]:,0159 -e", max_size=24),
)
tags = st.one_of(
    st.none(),
    st.permutations("zyxc").map(forms.axistags),
    st.lists(st.sampled_from([*"tzyxcq", "", "xy", None, 3]), max_size=6).map(forms.axistags),
    st.text('{}[]":,axeskey1', max_size=24),
)


@settings(max_examples=100)
@given(places, tags, tags, st.sampled_from([BLOCK, BLOCK[0], BLOCK * 0.5, BLOCK.astype(int) * 200]))
def test_mangled_projects_meet_only_our_own_checks(tmp_path, place, block_tags, raw_tags, block):
    path = project(tmp_path, block, place, block_tags, axistags=raw_tags or forms.axistags("zyxc"))
    try:
        ((_, strokes),) = read_project(path)
    except InputError as error:
        assert str(error).startswith(str(path)) and "cannot be read" not in str(error)
    else:
        assert sum(np.count_nonzero(marks) for marks in strokes.values()) == BLOCK.size
