import contextlib
import json
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import safetensors.numpy
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage

import stc
from stc.benchmark.tissues import TESTS
from stc.config import METHODS
from stc.models.folder import (
    BORROWABLE,
    fingerprint,
    load_parts,
    locate,
    members,
    read_info,
    save_parts,
)
from stc.models.formats import arrays_of

FORMAT_1, FORMAT_2 = Path(__file__).parent / "format-1", Path(__file__).parent / "format-2"
TISSUE_NETS = ["cnn-fly", "cnn-mouse", "cnn-fib"]
INFO = json.loads((FORMAT_1 / "forest/model.json").read_text())
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
)


@pytest.fixture
def folder(tmp_path):
    return shutil.copytree(FORMAT_1 / "forest", tmp_path / "model")


def four_cells():
    image = np.full((80, 80), 170.0)
    image[:, 38:43] = image[38:43] = 40
    return ndimage.gaussian_filter(image, 1) + np.random.default_rng(0).normal(0, 6, image.shape)


def test_format_2_always_loads_with_its_linker_and_so_do_corrections(tmp_path):
    stored = safetensors.numpy.load_file(FORMAT_2 / "cnn/arrays.safetensors")
    np.testing.assert_equal(arrays_of(load_parts(FORMAT_2 / "cnn")), stored)
    model, stack = stc.load_model(FORMAT_2 / "cnn"), np.stack([four_cells()] * 2)
    options = {"link": True, "section_thickness": 30, "pixel_size": 4, "axes": "zyx"}
    first, second = model.segment(stack, **options).labels[:, 18::44, 18::44]
    assert (first == second).all() and len({*first.ravel()} - {0}) == 4
    labels = model.edit(
        stack, corrections=shutil.copy(FORMAT_2 / "corrections.json", tmp_path), **options
    ).labels
    assert labels[0, 18, 18] == labels[1, 18, 62] and labels[0, 62, 5] != labels[0, 62, 30]


@pytest.mark.parametrize("classifier", ["cnn", "forest"])
@pytest.mark.parametrize("method", METHODS)
def test_format_1_always_loads(classifier, method):
    """These folders stand for users' own. Never train them anew: migrate."""
    labels = stc.load_model(FORMAT_1 / classifier).segment(four_cells(), method=method).labels
    assert len({*labels[18::44, 18::44].ravel()} - {0}) == 4


@pytest.mark.parametrize(
    "name", [member for name in ("forest", "maps") for member in members(name)] + TISSUE_NETS
)
def test_shipped_models_say_how_they_were_made(name):
    info = read_info(name)
    classifier, tissue = name.split("-")
    last, author = {"fly": (20, "Cardona"), "mouse": (80, "Berger"), "fib": (170, "FlyEM")}[tissue]
    assert info["classifier"] == classifier and info["command"].startswith("python train.py")
    assert author in info["credit"] and "non-commercial" in load_parts(name).credit
    assert [int(Path(section).stem) for section in info["trained_on"]["sections"]] == [*range(1, last + 1)]
    assert {path.suffix for path in locate(name).iterdir()} == {".json", ".safetensors"}


def test_the_default_net_has_learnt_from_no_test_section():
    info = read_info("cnn")
    seen = {tuple(section.split("/")) for section in info["trained_on"]["sections"]}
    assert info["trained_on"]["data"] == "all" and "CC BY-NC-SA" in info["credit"]
    for test in TESTS:
        assert {int(n) for stack, n in seen if stack == test.folder and n.isdigit()}.isdisjoint(test.sections)


def test_saving_what_was_loaded_changes_nothing(folder, tmp_path):
    old = load_parts(folder)
    save_parts(old, tmp_path / "copy")
    new = load_parts(tmp_path / "copy")
    assert (old.info["format"], new.info["format"]) == (1, 4)
    assert all(new.info[key] == INFO[key] for key in INFO.keys() - {"format", "stc_version", "arrays_sha256"})
    assert new.stc.edge_classifier.features == old.stc.edge_classifier.features
    np.testing.assert_equal(arrays_of(new), arrays_of(old))


@pytest.mark.parametrize(("name", "lender"), [("maps", "maps-fly"), ("forest-mouse", "forest-mouse")])
def test_the_methods_of_a_shipped_model_are_borrowed(tmp_path, name, lender):
    save_parts(load_parts(name), tmp_path)
    assert read_info(tmp_path)["borrowed"] == dict.fromkeys(set(METHODS) - {"stc"}, lender)
    stored = safetensors.numpy.load_file(tmp_path / "arrays.safetensors")
    assert {key.partition("/")[0] for key in stored} <= {"forest", "refiner", "regions"}
    np.testing.assert_equal(arrays_of(load_parts(tmp_path)), arrays_of(load_parts(lender)))


def test_a_changed_method_is_stored_whole(tmp_path):
    shipped = load_parts("forest-fly")
    changed = replace(shipped, gala=replace(shipped.gala, with_image=None))
    save_parts(changed, tmp_path)
    assert set(read_info(tmp_path)["borrowed"]) == set(BORROWABLE) - {"gala"}
    np.testing.assert_equal(arrays_of(load_parts(tmp_path)), arrays_of(changed))


def test_the_fingerprint_follows_the_lender(tmp_path, monkeypatch):
    save_parts(load_parts("maps-fly"), tmp_path)
    before = fingerprint(tmp_path)
    monkeypatch.setattr("stc.models.folder.locate", lambda m: locate("maps-fib" if m == "maps-fly" else m))
    assert fingerprint(tmp_path) != before


@pytest.mark.parametrize("lender", ["cnn-worm", "cnn", str(FORMAT_1 / "cnn"), "x" * 999, None, ["cnn-fly"]])
def test_a_bad_lender_gets_a_message(folder, lender):
    (folder / "model.json").write_text(json.dumps({**INFO, "format": 3, "borrowed": {"paper": lender}}))
    with pytest.raises(stc.InputError, match=r"model\.json borrows from .{1,40}, which is no shipped.*anew"):
        stc.load_model(folder)


def test_format_1_opens_whole(folder):
    """Only the weights of the ILP over faces, which `method=stc` no longer runs, are left behind."""
    stored = safetensors.numpy.load_file(folder / "arrays.safetensors")
    kept = {key.replace("walls/", "regions/"): array for key, array in stored.items() if key != "stc/weights"}
    np.testing.assert_equal(arrays_of(load_parts(folder)), kept)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_description_saved_by_another_editor_loads(folder, encoding):
    (folder / "model.json").write_text(json.dumps(INFO, indent=2), encoding, newline="\r\n")
    assert read_info(folder) == INFO


@pytest.mark.parametrize(
    ("file", "content", "message"),
    [
        ("model.json", None, "holds no model.json"),
        ("model.json", b"{", "not valid JSON"),
        ("model.json", b"[]", "no format version"),
        ("model.json", b'{"format": 5}', "format 5.*Upgrade stc"),
        ("model.json", json.dumps({**INFO, "classifier": "cnn"}).encode(), "does not fit"),
        ("arrays.safetensors", None, "is missing"),
        ("arrays.safetensors", b"", "is damaged"),
    ],
)
def test_a_broken_folder_gets_a_message(folder, file, content, message):
    (folder / file).unlink()
    if content is not None:
        (folder / file).write_bytes(content)
    with pytest.raises(stc.InputError, match=message):
        stc.load_model(folder)


@given(key=st.sampled_from([*INFO, "borrowed"]), value=JSON, cut=st.none() | st.integers(0, 500))
def test_any_description_works_or_gets_a_message(folder, key, value, cut):
    (folder / "model.json").write_text(json.dumps({**INFO, key: value})[:cut])
    with contextlib.suppress(stc.InputError):
        parts = load_parts(folder)
        assert np.isfinite(parts.paper.weights).all() and (parts.pixel_size or 1) > 0
