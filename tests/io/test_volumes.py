"""N5 and Neuroglancer precomputed."""

import bz2
import gzip
import json
import lzma
import os
import pickle
import shutil
from contextlib import contextmanager

import imagecodecs
import numpy as np
import pytest

from stc.errors import InputError
from stc.io.opening import open_stacks
from tests import forms

tensorstore = pytest.importorskip("tensorstore")

SECTIONS = np.random.default_rng(0).integers(0, 256, (5, 90, 100), np.uint8)
WINDOW = slice(29, 85), slice(45, 99)


def opened(path, kind="image"):
    (stack,), errors = open_stacks(path, kind)
    assert not errors
    return pickle.loads(pickle.dumps(stack))


def assert_holds(stack, pixels):
    assert np.array_equal([stack.read(z) for z in range(stack.shape[0])], pixels)
    assert np.array_equal(stack.read(3, WINDOW), pixels[3][WINDOW])


def edit(path, change):
    stored = json.loads(path.read_text())
    change(stored)
    path.write_text(json.dumps(stored))


WRITERS = {
    "n5": forms.n5(),
    "n5, old": forms.n5(compression=None, compressionType="gzip"),
    "plain": forms.precomputed("", bytes),
    "gzip, offset": forms.precomputed(offset=(-70, 13, 1001)),
    "gzip without a suffix": forms.precomputed(""),
    "brotli": forms.precomputed(".br", imagecodecs.brotli_encode),
    "zstd": forms.precomputed(".zstd", imagecodecs.zstd_encode),
    "xz": forms.precomputed(".xz", lzma.compress),
    "bzip2": forms.precomputed(".bz2", bz2.compress),
}


@pytest.mark.parametrize("form", WRITERS)
def test_every_form_is_read(form, tmp_path):
    assert_holds(opened(WRITERS[form](tmp_path, SECTIONS)), SECTIONS)


@pytest.mark.parametrize("write", [forms.n5(), forms.precomputed()])
@pytest.mark.parametrize(
    ("kind", "pixels"), [("labels", SECTIONS.astype(np.uint64) << 40), ("map", np.float32(SECTIONS / 255))]
)
def test_maps_and_labels(write, kind, pixels, tmp_path):
    assert_holds(opened(write(tmp_path, pixels), kind), pixels)


SHARDS = {"@type": "neuroglancer_uint64_sharded_v1", "hash": "identity", "data_encoding": "gzip"}
SHARDS |= {"preshift_bits": 0, "minishard_bits": 1, "shard_bits": 1}
SEGMENTS = {"encoding": "compressed_segmentation", "compressed_segmentation_block_size": [8, 8, 2]}


@pytest.mark.parametrize(
    ("dtype", "scale"),
    [("uint8", {"encoding": "png", "png_level": 1}), ("uint64", SEGMENTS), ("uint32", {"sharding": SHARDS})],
)
def test_encodings_and_shards(dtype, scale, tmp_path):
    level = {"size": [100, 90, 5], "voxel_offset": [3, 4, 5], "resolution": [4, 4, 40], "encoding": "raw"}
    spec = {
        "driver": "neuroglancer_precomputed",
        "kvstore": {"driver": "file", "path": str(tmp_path)},
        "multiscale_metadata": {"type": "image", "data_type": dtype, "num_channels": 1},
        "scale_metadata": level | {"chunk_size": [64, 64, 4]} | scale,
    }
    tensorstore.open(spec, create=True).result().write(SECTIONS.astype(dtype).T[..., None]).result()
    assert_holds(opened(tmp_path, "labels"), SECTIONS)
    file = min((tmp_path / "4_4_40").iterdir())
    file.with_name(f"{file.name}.gz").write_bytes(gzip.compress(file.read_bytes()))
    file.unlink()
    if "sharding" in scale:
        with pytest.raises(InputError, match="Unpack it"):
            opened(tmp_path, "labels")
    else:
        assert_holds(opened(tmp_path, "labels"), SECTIONS)


def test_any_path_into_a_pyramid_leads_to_its_level(tmp_path):
    forms.n5("em/raw/s1", downsamplingFactors=[2, 2, 1])(tmp_path, SECTIONS[:, ::2, ::2])
    forms.n5("em/raw/s0", {"pixelResolution": {"unit": "um", "dimensions": [0.005, 0.005, 0.04]}})(
        tmp_path, SECTIONS
    )
    forms.precomputed()(tmp_path, SECTIONS)
    fine = ("s.n5", "s.n5/em", "s.n5/em/raw", "s.n5/em/raw/s0", "*.n5/em/raw", "s", "s/info", "s/5_5_40")
    for path in (*fine, "s.n5/em/raw/s1", "s/10_10_40"):
        stack, step = opened(tmp_path / path), 1 if path in fine else 2
        assert (stack.stem, stack.pixel_size, stack.section_thickness) == ("s", 5 * step, 40), path
        assert np.array_equal(stack.read(4), SECTIONS[4, ::step, ::step])
    assert len(open_stacks(tmp_path, "image")[0]) == 2
    for path, held in (("s.n5/typo", "em/raw/s0"), ("s/typo", "5_5_40, 10_10_40")):
        with pytest.raises(InputError, match=f"It holds: {held}"):
            opened(tmp_path / path)


def test_a_level_of_unknown_coarseness_does_not_inherit_a_size(tmp_path):
    assert opened(forms.n5("raw/s2", {"resolution": [4, 4, 40]})(tmp_path, SECTIONS)).pixel_size is None


def test_a_window_needs_only_its_own_chunks(tmp_path):
    paths = forms.n5()(tmp_path, SECTIONS), forms.precomputed()(tmp_path, SECTIONS)
    for chunk in ("s.n5/raw/s0/1/0/0", "s/5_5_40/64-100_0-40_0-2.gz"):
        (tmp_path / chunk).write_bytes((tmp_path / chunk).read_bytes()[:99])
    for stack in map(opened, paths):
        assert np.array_equal(stack.read(0, np.s_[:, :64]), SECTIONS[0, :, :64])
        with pytest.raises(InputError, match=r"section 1: .*damaged"):
            stack.read(0)


@pytest.mark.parametrize("name", ["64-100_0-40_0-2.lz4", "64-128_0-40_0-2.gz"])
def test_a_chunk_under_another_name_is_not_read_as_zeros(name, tmp_path):
    level = forms.precomputed()(tmp_path, SECTIONS) / "5_5_40"
    (level / "64-100_0-40_0-2.gz").rename(level / name)
    with pytest.raises(InputError, match=f"{name} where its info implies 64-100_0-40_0-2"):
        opened(level)
    (level / name).unlink()
    assert not opened(level).read(0, np.s_[:40, 64:]).any()


def test_opening_a_level_does_not_go_through_all_its_chunks(tmp_path, monkeypatch):
    level, seen = forms.precomputed()(tmp_path, SECTIONS) / "5_5_40", []
    edit(level.parent / "info", lambda info: info["scales"][0].update(size=[100, 40, 4000]))
    for z in range(6, 4000, 2):
        (level / f"0-64_0-40_{z}-{z + 2}").touch()

    @contextmanager
    def counted(folder, scandir=os.scandir):
        with scandir(folder) as entries:
            yield (seen.append(entry) or entry for entry in entries)

    def listed(folder, listdir=os.listdir):
        seen.extend(names := listdir(folder))
        return names

    monkeypatch.setattr(os, "scandir", counted)
    monkeypatch.setattr(os, "listdir", listed)  # which of the two pathlib uses depends on Python's version
    assert opened(level).shape[0] == 4000 and 0 < len(seen) < 1000


def test_a_level_without_chunks_is_not_a_blank_volume(tmp_path):
    shutil.rmtree(forms.precomputed()(tmp_path, SECTIONS) / "5_5_40")
    forms.n5("raw/s1")(tmp_path, SECTIONS)
    for chunk in list(forms.n5()(tmp_path, SECTIONS).glob("raw/s0/*/*/*")):
        chunk.rename(chunk.with_suffix(".gz"))
    for path, other in (("s", "10_10_40"), ("s.n5", "s1")):
        with pytest.raises(InputError, match=f"no chunks.*such as .*{other}"):
            opened(tmp_path / path)


def test_what_cannot_be_decoded_is_named(tmp_path):
    edit(
        forms.precomputed()(tmp_path, SECTIONS) / "info",
        lambda info: info["scales"][0].update(encoding="fpzip"),
    )
    with pytest.raises(InputError, match="compressed with fpzip"):
        opened(tmp_path / "s")
    for attributes, cause in (
        ({"compression": {"type": "lz4"}}, "lz4"),
        ({"isLabelMultiset": True}, "Paintera"),
    ):
        with pytest.raises(InputError, match=cause):
            opened(forms.n5(**attributes)(tmp_path, SECTIONS))
    (tmp_path / "s.n5/raw/s0/attributes.json").write_text("{")
    with pytest.raises(InputError, match=r"attributes\.json of 'raw/s0' is missing or damaged"):
        opened(tmp_path / "s.n5")


def test_image_files_beside_or_inside_a_volume_stay_files(tmp_path):
    (folder := forms.n5()(tmp_path, SECTIONS) / "tiffs").mkdir()
    (folder / "info").write_text("cut on Monday")
    assert opened(forms.tiff()(folder, SECTIONS[0]).parent).is_2d


def test_the_signature_follows_the_chunks(tmp_path):
    before = opened(forms.n5()(tmp_path, SECTIONS)).signature()
    assert opened(tmp_path / "s.n5/raw/s0").signature() == before
    assert opened(forms.n5()(tmp_path, SECTIONS[::-1])).signature() != before
